"""One requirement, parsed and split for traces with given sample times."""

from collections.abc import Mapping

from gpverify.caveat import Caveat, Code
from gpverify.errors import SimulatorError
from gpverify.stl.algebra import as_robustness, as_truth, lower
from gpverify.stl.binding import Binder
from gpverify.stl.clauses import clauses
from gpverify.stl.horizon import assuming, horizon, unchecked_tail
from gpverify.stl.sampling import Even, Sampling, Uneven
from gpverify.stl.syntax.parser import parse
from gpverify.stl.syntax.tokens import Text
from gpverify.stl.tree import Node, make, nodes


class Requirement:
    """A formula and its columns. The first arguments are those of `Binder`.

    Args:
        outlook: 1 or -1 for the best or worst continuation of a trace (see `assuming`).

    Attributes:
        formula: Unsplit, with the operators that the user wrote.
        sampling: As given, with the samples that the formula needs between uneven rows.
        samples: How many of them it needs.
        leaves: The signals and parameters that it reads.
        parts: By clause and time window, lowered formulas whose minimum is `formula`.
        truths: For each part, a formula that is positive just where the part holds.
        warnings: Where the formula checks less than it seems to.
    """

    def __init__(
        self, text: Text, names: Mapping[str, Node], sampling: Sampling, outlook: int = 0
    ) -> None:
        self.text, self._names = text, names
        syntax, binder = parse(text, names), Binder(text, names, sampling)
        if isinstance(sampling, Uneven):
            sampling = Uneven(sampling.timeline.refined(binder.bind(syntax)))
            binder = Binder(text, names, sampling)
        self.formula, self.sampling = binder.bind(syntax), sampling
        self.labels = binder.labels
        whole = self.formula.open_ended or isinstance(sampling, Uneven)
        self.samples = sampling.samples if whole else self.formula.ahead + 1
        truths = {
            (clause_index, window_index): part
            for clause_index, clause in enumerate(clauses(self.formula))
            for window_index, part in enumerate(self._in_time_windows(clause))
        }
        self.truths = assuming(truths.values(), outlook) if outlook else list(truths.values())
        self.parts = dict(zip(truths, as_robustness(self.truths), strict=True))
        self.leaves = [node for node in nodes(self.formula, *self.truths) if node.name]
        gaps = (*binder.warnings, *self._gaps())
        self.warnings = [Caveat(Code.FORMULA_GAP, f"{text.origin}: {gap}") for gap in gaps]

    def _in_time_windows(self, clause: Node) -> list[Node]:
        if clause.op != "always" or clause.window.past:
            return [clause]
        windows = self.sampling.split(clause.window)
        return [make("always", *clause.args, window=window) for window in windows]

    def _gaps(self) -> list[str]:
        sampling, gaps = self.sampling, []
        if horizon(self.formula) > 1:
            seconds = unchecked_tail(lower(as_truth(self.formula))) * sampling.step
            if seconds > 1e-6 * sampling.gap:  # on a timeline, a few ticks are just `next`
                gaps.append(
                    f'"always" without an end stops {seconds:.6g} s before the trace does, to '
                    "leave room for the windows inside it, so a violation that starts later is "
                    "not seen. Give it a window that ends by then, if that is intended."
                )
        if isinstance(sampling, Uneven) and not sampling.timeline.complete:
            gaps.append(
                "its nested windows are evaluated at every row, but not at all the times between "
                "rows that may matter, as there are too many. Split the formula or the trace."
            )
        return gaps

    def disagreement(self, ours: float, theirs: float) -> SimulatorError:
        """The error for two monitors that differ by more than round-off."""
        return SimulatorError(
            f"{self.text.origin}: the torch monitor gives {ours!r} but rtamt gives {theirs!r}. "
            "This is a fault in gpverify: please report it, and meanwhile use --monitor rtamt"
        )

    def thinned(self, stride: int) -> "Requirement":
        """The like of it for every `stride`-th of its even samples."""
        samples = (self.samples - 1) // stride + 1
        return Requirement(self.text, self._names, Even(self.sampling.step, samples, stride))
