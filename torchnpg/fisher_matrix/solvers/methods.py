"""What a check or a summary may know of the method that gave a `CGResult`."""

import warnings
from dataclasses import dataclass

from torch import Tensor

from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.functional.errors import ConvergenceWarning


@dataclass(frozen=True)
class Traits:
    """The properties of one method. The defaults are those of a user's own solver.

    Attributes:
        when_formed, otherwise: what it did, in a sentence, if it formed F and if it did not.
        solves_system: whether it aims at the exact solution, and reports its residual truly.
        keeps_rare_pairs: whether it works on the scores or on scaled rows, so that the unequal
            weights do not enter its rounding squared.
        is_textbook: whether it takes F as it stands, and so loses actions that have become rare.
        joins_states: whether it solves all of a table's states as one system.
        has_cutoff: whether it drops the directions in which F is small.
        is_plain_cg: whether its answer is an iterate of conjugate gradients from 0.
    """

    when_formed: str = "F was formed explicitly"
    otherwise: str = "F was left to the solver"
    solves_system: bool = False
    keeps_rare_pairs: bool = False
    is_textbook: bool = False
    joins_states: bool = False
    has_cutoff: bool = False
    is_plain_cg: bool = False


_BY_PRODUCTS = "F was not formed, but used through its products with vectors"
_BY_SCORES = "F was not formed: the advantages were fitted by the scores"
METHODS = {
    "blocks": Traits(
        when_formed="F was formed exactly, as one block for each state",
        otherwise=f"{_BY_SCORES}, in each state",
        solves_system=True,
        keeps_rare_pairs=True,
    ),
    "cg": Traits(otherwise=_BY_PRODUCTS, solves_system=True, is_textbook=True, is_plain_cg=True),
    "cgls": Traits(
        otherwise=_BY_SCORES, solves_system=True, keeps_rare_pairs=True, joins_states=True
    ),
    "graded": Traits(
        otherwise=f"{_BY_SCORES}, from the likeliest actions to the rarest",
        solves_system=True,
        keeps_rare_pairs=True,
    ),
    "nystrom": Traits(otherwise=_BY_PRODUCTS, solves_system=True, keeps_rare_pairs=True),
    "dual": Traits(
        otherwise="The step was solved with one unknown for each state-action pair",
        solves_system=True,
    ),
    "pinv": Traits(solves_system=True, is_textbook=True, has_cutoff=True),
    "kfac": Traits(otherwise="F was approximated by Kronecker factors"),
    "diagonal": Traits(otherwise="F was approximated by its diagonal"),
}


def traits_of(method: str | None) -> Traits:
    """Return the traits of the method that a result's `solver` names."""
    return METHODS.get(method or "", Traits())


def describe(result: CGResult, F: Operator) -> str:
    """Say in a sentence what a solve with F did."""
    traits = traits_of(result.solver)
    what = traits.when_formed if result.formed_fisher else traits.otherwise
    if what in (_BY_PRODUCTS, _BY_SCORES) and F.form == "matrix-free":
        what = "F was matrix-free, used only through its products with vectors"
    return f"{what} (solver {result.solver})"


def known_curvature(result: CGResult, gradient: Tensor, damping: float) -> float | None:
    """Return wᵀF w without a further product, from wᵀ(F + damping·I)w = wᵀg for an iterate of CG.

    It is None for another method, and where the subtraction would lose too many digits.
    """
    if not traits_of(result.solver).is_plain_cg:
        return None
    along_gradient = (result.direction @ gradient).item()
    curvature = along_gradient - damping * result.direction.square().sum().item()
    return curvature if curvature > 0.01 * along_gradient else None


def warn_if_short(result: CGResult) -> CGResult:
    """Warn if a solve that aimed at the exact direction did not reach it."""
    if result.status in ("converged", "approximate"):
        return result
    message = f"conjugate gradients stopped short ({result.status}); see the result's residual"
    if result.status == "unverified":
        message = (
            "this direction cannot be verified: F is too ill-conditioned for float64, so it "
            "may be far from the natural gradient although its residual is small. Set damping"
        )
        if traits_of(result.solver).is_textbook:
            message += ", or use solver='auto'"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
