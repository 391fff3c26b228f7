"""What happens at a tick, between a solver's steps. The kernel's trajectory.h does the same."""

from collections.abc import Callable

from torch import Tensor

from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.simulation.ode.inputs.declarations import TICK, hidden
from gpverify.simulation.ode.inputs.delays import History
from gpverify.simulation.ode.time_grid import Clock

Update = Callable[[Tensor, Tensors, Tensors, Tensor], tuple[Tensors, Tensor]]
"""`SystemAdapter.update`, or a compiled form of it."""

_DRAWN_AHEAD = 32  # the generator's hundred operations cost little more for this many draws


class Ticks:
    """Draws the noise, records the delayed states, and runs the updates of one batch.

    Attributes:
        p: The parameters, with their hidden entries.
        initial: The states at time 0.
        nonfinite: `(batch,)` NaN where a state has not been finite, and else 0.
    """

    def __init__(
        self, adapter: SystemAdapter, p: Tensors, clock: Clock, update: Update | None = None
    ) -> None:
        self._adapter, self._clock, self._update = adapter, clock, update or adapter.update
        self.p = adapter.inputs.with_lags(p, clock)
        self.initial, self.nonfinite = adapter.start(p)
        self._histories = {
            (hidden(name), delay.source): History(
                self.initial[delay.source], self.p[hidden(name, "whole")]
            )
            for name, delay in adapter.inputs.delays.items()
        }
        self._draws: dict[str, tuple[int, Tensor]] = {}
        self._next: Tensors = {}

    def remember(self, past: Tensors, tick: int) -> None:
        """Take up a trajectory at `tick`, from its states `(ticks, ..., batch)` up to there."""
        longest = max(
            (int(self.p[hidden(n, "whole")].max()) for n in self._adapter.inputs.delays), default=0
        )
        for (_, source), history in self._histories.items():
            for earlier in range(max(0, tick - longest - 1), tick):
                history.close(earlier, past[source][earlier] if earlier else self.initial[source])
                history.recall(earlier, past[source][earlier])

    def enter(self, tick: int, t: Tensor, x: Tensors, *, updated: bool = False) -> Tensors:
        """The states and hidden entries from `tick` on, given the states that arrive there.

        Args:
            updated: `x` already holds this tick's update.
        """
        clock, discrete = self._clock, self._adapter.discrete
        x = x | {hidden(name): self._noise(name, tick) for name in self._adapter.inputs.noises}
        for (_, source), history in self._histories.items():
            history.close(tick, x[source])
        if clock.updates(tick) and not updated:
            if discrete:
                x |= self._next
            else:
                new, self.nonfinite = self._update(
                    t, self._recalled(tick, t, x), self.p, self.nonfinite
                )
                x |= new
        x = self._recalled(tick, t, x)
        # In discrete time, an update gives the states of a period later.
        if discrete and clock.updates(tick) and tick + clock.stride * clock.split <= clock.last:
            self._next, self.nonfinite = self._update(t, x, self.p, self.nonfinite)
        return x

    def _recalled(self, tick: int, t: Tensor, x: Tensors) -> Tensors:
        windows = {
            key: past.recall(tick, x[source]) for (key, source), past in self._histories.items()
        }
        return x | windows | {TICK: t.expand_as(self.nonfinite)} if windows else x

    def _noise(self, name: str, tick: int) -> Tensor:
        inputs, clock = self._adapter.inputs, self._clock
        noise = inputs.noises[name]
        count = tick // clock.split // (1 if noise.kind == "white" else clock.stride or 1)
        if name not in self._draws or count >= self._draws[name][0] + _DRAWN_AHEAD:
            self._draws[name] = count, noise.draws(self.p[inputs.seed], count, _DRAWN_AHEAD)
        first, draws = self._draws[name]
        return draws[count - first]
