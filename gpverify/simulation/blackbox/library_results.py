"""The results of scipy's `solve_ivp` and of python-control, as a function's dict would hold them.

They are known by their attributes, so that neither library has to be imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpverify.errors import InputError

_ENDED_BY_EVENT = 1  # solve_ivp's status; 0 is the end of its time span, and -1 a failure


def is_ivp_solution(value: object) -> bool:
    """Whether `value` is what `solve_ivp` returns, or a dict of it."""
    return isinstance(value, Mapping) and {"t", "y", "status", "t_events"} <= value.keys()


def ended_by_event(solution: Mapping[str, Any]) -> bool:
    """Whether a terminal event stopped the solver."""
    return bool(solution["status"] == _ENDED_BY_EVENT)


def ivp_trace(solution: Mapping[str, Any]) -> dict[str, Any]:
    """The states as "y[0]", "y[1]" and so on. A single state is "y" as well."""
    time, states = np.asarray(solution["t"]), np.asarray(solution["y"])
    if solution["status"] < 0 and not len(time):
        return {"time": time, "success": False}
    if ended_by_event(solution):
        events = zip(solution["t_events"], solution["y_events"], strict=True)
        end, state = max(((t[-1], y[-1]) for t, y in events if len(t)), key=lambda pair: pair[0])
        if not len(time) or end > time[-1]:  # `t_eval` leaves out the instant that ended it
            time, states = np.r_[time, end], np.c_[states.reshape(len(state), -1), state]
    signals = {f"y[{index}]": row for index, row in enumerate(states)}
    alone = {"y": states[0]} if len(states) == 1 else {}
    return {"time": time, **signals, **alone, "success": bool(solution["status"] >= 0)}


def is_control_response(value: object) -> bool:
    """Whether `value` is python-control's `TimeResponseData`."""
    return all(hasattr(value, name) for name in ("t", "y", "ntraces", "output_labels"))


def control_trace(response: Any) -> dict[str, Any]:
    """Inputs, states and outputs, by their labels and as "u[0]", "x[0]", "y[0]".

    Where there is just one of a kind, it is also "u", "x" or "y".
    """
    if response.ntraces > 1:
        raise InputError(
            f"the function returned a response of {response.ntraces} traces, one for each input: "
            "choose one with input=, or use forced_response"
        )
    numbered, labelled = dict[str, Any](), dict[str, Any]()
    for letter, kind in (("u", "input"), ("x", "state"), ("y", "output")):
        if (values := getattr(response, letter)) is None or not np.size(values):
            continue
        rows = np.reshape(values, (-1, len(response.t)))
        numbered |= {f"{letter}[{index}]": row for index, row in enumerate(rows)}
        numbered |= {letter: rows[0]} if len(rows) == 1 else {}
        labelled |= dict(zip(getattr(response, f"{kind}_labels") or (), rows, strict=False))
    success = bool(getattr(response, "success", True))
    return {**numbered, **labelled, "time": response.t, "success": success}
