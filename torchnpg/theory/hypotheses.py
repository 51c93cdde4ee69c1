"""The hypotheses that claims share. An unmet one makes its claim not applicable."""

from torch import Tensor

from torchnpg.theory.columns import Column
from torchnpg.theory.report import require
from torchnpg.theory.trace import Trace


def require_step(trace: Trace) -> None:
    require(len(trace) > 1, "no step was taken")


def require_discounted(trace: Trace) -> None:
    require(trace.mdp.discounting.is_discounted, "the paper's bound needs gamma < 1")


def require_softmax(trace: Trace) -> None:
    require(Column.ZEROS not in trace, "an iterate gives an allowed action probability 0")


def require_exact(trace: Trace) -> None:
    require_step(trace)
    exact = trace.setting.delta != "effective" and trace[Column.DELTA][1:].max() == 0
    require(exact, "the steps are inexact: they are not the exact tabular update")


def require_npg(trace: Trace, regularized: bool = True) -> float:
    """Require NPG's iterates with η ≤ (1−γ)/τ, and return η."""
    require(trace.eta is not None, "the update is not NPG")
    require(trace.tau > 0 or not regularized, "tau is 0")
    require(trace.setting.alpha >= 0, f"eta is above {trace.mdp.discounting.scale_text}/tau")
    require_step(trace)
    return trace.eta or 0.0


def require_exact_npg(trace: Trace, regularized: bool = True) -> float:
    """Require NPG's iterates with the exact Q, and return η."""
    eta = require_npg(trace, regularized)
    require_exact(trace)
    return eta


def require_exact_cpi(trace: Trace) -> float:
    """Require CPI's iterates with the exact Q, and return β."""
    require(trace.beta is not None, "the update is not CPI or soft policy iteration")
    require_exact(trace)
    return trace.beta or 0.0


def require_exact_spi(trace: Trace) -> None:
    eta = f"{trace.mdp.discounting.scale_text}/tau"
    require(trace.beta == 1, f"the update is not soft policy iteration, eta = {eta}")
    require_exact(trace)


def require_stationary(trace: Trace) -> Tensor:
    """Require that π* has a stationary distribution μ* of full support, and return it."""
    mu = trace.setting.mu_star
    require(mu is not None, "mu* has no full support, or mixes too slowly to find")
    assert mu is not None
    return mu
