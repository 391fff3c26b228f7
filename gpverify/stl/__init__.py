"""Signal temporal logic: formulas, their clauses, and two monitors that score them."""

from gpverify.stl.plot_bounds import Bound
from gpverify.stl.specification import Specification, check_syntax

__all__ = ["Bound", "Specification", "check_syntax"]
