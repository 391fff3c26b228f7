"""Concurrent-learning model-reference adaptive control of an uncertain second-order plant.

The plant's states x1 and x2 should follow the reference model's, m1 and m2. The weights w1 and w2
estimate the unknown theta1 and theta2, from the tracking error and from a stack of past states.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

import gpverify

Named = Mapping[str, Tensor]

KP, KD = 1.5, 1.3
PB1, PB2 = 1 / 3, 25 / 39  # P B, where P solves the Lyapunov equation of the error dynamics
TRACKING_GAIN, STACK_GAIN = 2.0, 0.2
STACK_SIZE = 20
PULSES = ((0, 2, 1.0), (10, 12, 1.5), (20, 22, -1.5))  # the command: start, end and level


class Mrac(gpverify.System):
    """Parameters: theta1, theta2 and, if the problem has it, the starting position x1_0."""

    period = 0.1

    def initial(self, p: Named) -> dict[str, Tensor | float | list[float]]:
        return {
            "x1": p.get("x1_0", 0.0),
            **dict.fromkeys(("x2", "m1", "m2", "w1", "w2", "command"), 0.0),
            # The stacked states, how many there are, and S, the sum of their outer products.
            **{name: [0.0] * STACK_SIZE for name in ("stack1", "stack2")},
            **dict.fromkeys(("stored", "s11", "s12", "s22"), 0.0),
        }

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        x1, x2 = x["x1"], x["x2"]
        e1, e2 = x["m1"] - x1, x["m2"] - x2
        reference = x["command"] - x["m1"] - x["m2"]
        control = reference + KP * e1 + KD * e2 - x["w1"] * x1 - x["w2"] * x2
        tracking = -TRACKING_GAIN * (PB1 * e1 + PB2 * e2)
        # Each stacked state comes with its measured model error, so that the stack's
        # prediction error is S (w - theta).
        miss1, miss2 = x["w1"] - p["theta1"], x["w2"] - p["theta2"]
        return {
            "x1": x2,
            "x2": (p["theta1"] - 0.2) * x1 + (p["theta2"] - 0.2) * x2 + control,
            "m1": x["m2"],
            "m2": reference,
            "w1": tracking * x1 - STACK_GAIN * (x["s11"] * miss1 + x["s12"] * miss2),
            "w2": tracking * x2 - STACK_GAIN * (x["s12"] * miss1 + x["s22"] * miss2),
        }

    def update(self, t: Tensor, x: Named, p: Named) -> Named:
        command = torch.zeros_like(t)
        for start, end, level in PULSES:
            command = command.masked_fill((start <= t) & (t < end), level)
        return {"command": command, **offer(x)}

    def outputs(self, t: Tensor, x: Named, p: Named) -> Named:
        return {"e1": x["m1"] - x["x1"], "e2": x["m2"] - x["x2"]}


def offer(x: Named) -> Named:
    """The stack once it has been offered the present state."""
    x1, x2, old1, old2 = x["x1"][:, None], x["x2"][:, None], x["stack1"], x["stack2"]
    # For each slot, the least eigenvalue that S would have with the present state there.
    swapped = least_eigenvalue(
        x["s11"][:, None] + x1 * x1 - old1 * old1,
        x["s12"][:, None] + x1 * x2 - old1 * old2,
        x["s22"][:, None] + x2 * x2 - old2 * old2,
    )
    best = swapped.amax(1)
    slots = torch.arange(STACK_SIZE, dtype=x1.dtype, device=x1.device)
    best_slot = slots.where(swapped >= best[:, None], STACK_SIZE).amin(1)

    has_room = x["stored"] < STACK_SIZE
    improves = best > least_eigenvalue(x["s11"], x["s12"], x["s22"])
    accepted = (x["x1"] ** 2 + x["x2"] ** 2 > 0.001**2) & (has_room | improves)
    slot = x["stored"].where(has_room, best_slot).where(accepted, -1)
    new1, new2 = old1.where(slots != slot[:, None], x1), old2.where(slots != slot[:, None], x2)
    return {
        "stack1": new1,
        "stack2": new2,
        "stored": (x["stored"] + 1).where(accepted & has_room, x["stored"]),
        "s11": (new1 * new1).sum(1),
        "s12": (new1 * new2).sum(1),
        "s22": (new2 * new2).sum(1),
    }


def least_eigenvalue(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Of the symmetric matrix [[a, b], [b, c]]."""
    return 0.5 * (a + c) - (0.25 * (a - c) ** 2 + b * b).sqrt()
