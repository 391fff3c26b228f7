"""One requirement, parsed and split for traces of a given step and length."""

from collections.abc import Mapping

from gpverify.stl.algebra import as_robustness
from gpverify.stl.binding import Binder
from gpverify.stl.clauses import clauses, time_windows
from gpverify.stl.parser import parse
from gpverify.stl.tokens import Text
from gpverify.stl.tree import Node, nodes


class Requirement:
    """A formula and its columns. The arguments are those of `Binder`.

    Attributes:
        formula: Unsplit, with the operators that the user wrote.
        samples: How many of a trace's samples it needs.
        leaves: The signals and parameters that it reads.
        parts: By clause and time window, lowered formulas whose minimum is `formula`.
        truths: For each part, a formula that is positive just where the part holds.
    """

    def __init__(
        self, text: Text, names: Mapping[str, Node], step: float, samples: int, stride: int = 1
    ) -> None:
        self.text, self._names, self._step = text, names, step
        binder = Binder(text, names, step, samples, stride)
        self.formula = binder.bind(parse(text, names))
        self.labels = binder.labels
        self.samples = samples if self.formula.open_ended else self.formula.ahead + 1
        self.leaves = [node for node in nodes(self.formula) if node.name]
        truths = {
            (clause_index, window_index): part
            for clause_index, clause in enumerate(clauses(self.formula))
            for window_index, part in enumerate(time_windows(clause, samples))
        }
        self.truths = list(truths.values())
        self.parts = dict(zip(truths, as_robustness(self.truths), strict=True))

    def thinned(self, stride: int) -> "Requirement":
        """The like of it for every `stride`-th sample."""
        samples = (self.samples - 1) // stride + 1
        return Requirement(self.text, self._names, self._step, samples, stride)
