"""The hypotheses that claims share, and the rounding slack that they allow.

Rounding makes every computed step an inexact one, eq. (26), with a tiny δ. So a claim's slack is
what the paper's own perturbation results give for that δ, plus the error of the measurements.
"""

import numpy as np
import torch
from torch import Tensor

from torchnpg.mdp.model import MDP
from torchnpg.theory.columns import Column
from torchnpg.theory.report import require
from torchnpg.theory.trace import Trace
from torchnpg.values.resolvent import sum_rounding


def require_step(trace: Trace) -> None:
    require(len(trace) > 1, "no step was taken")


def require_exact(trace: Trace) -> None:
    require_step(trace)
    exact = trace.setting.delta != "effective" and trace[Column.DELTA][1:].max() == 0
    require(exact, "the steps are inexact")


def require_npg(trace: Trace, regularized: bool = True) -> float:
    """η, if the iterates are NPG's with an admissible η."""
    require(trace.eta is not None, "the update is not NPG")
    require(trace.tau > 0 or not regularized, "tau is 0")
    require(trace.setting.alpha >= 0, "eta is above (1 - gamma)/tau")
    require_step(trace)
    return trace.eta or 0.0


def require_exact_npg(trace: Trace, regularized: bool = True) -> float:
    eta = require_npg(trace, regularized)
    require_exact(trace)
    return eta


def require_exact_cpi(trace: Trace) -> float:
    require(trace.beta is not None, "the update is not CPI or soft policy iteration")
    require_exact(trace)
    return trace.beta or 0.0


def require_exact_spi(trace: Trace) -> None:
    require(trace.beta == 1, "the update is not soft policy iteration, eta = (1 - gamma)/tau")
    require_exact(trace)


def require_stationary(trace: Trace) -> Tensor:
    require(
        trace.setting.mu_star is not None, "mu* has no full support, or mixes too slowly to find"
    )
    return trace.setting.mu_star  # type: ignore[return-value]


def value_error(trace: Trace) -> Tensor:
    """ε: the most by which a measured distance to V* or Q* can be off, up to each iterate."""
    return trace[Column.ROUNDING].cummax(0).values + trace.setting.optimum.error_bound


def step_error(trace: Trace) -> Tensor:
    """δ₀: the δ of eq. (26) that rounding accounts for, up to each iterate.

    That is ε, and the rounding of logits, which are as large as any log π so far, in units of Q.
    """
    unit = (1 - trace.mdp.gamma) / trace.eta if trace.eta else trace.tau
    scale = 1 + trace[Column.LOG_PI_SCALE].cummax(0).values
    return value_error(trace) + 8 * relative_rounding(trace) * max(unit, trace.tau) * scale


def relative_rounding(trace: Trace) -> float:
    return sum_rounding(trace.mdp.n_actions) / np.finfo(float).eps * (trace.eps or 0.0)


def visitation_error(mdp: MDP, horizon: float = 0) -> float:
    """A bound on the ℓ₁ error of a visitation: twice its residual's rounding, over 1 − γ."""
    return 4 * sum_rounding(mdp.transitions.longest_column + mdp.n_actions) / (1 - mdp.gamma)


def powers(base: float, count: int) -> Tensor:
    """base⁰, base¹, …. By NumPy, whose rounding of an entry does not depend on `count`."""
    return torch.from_numpy(np.power(max(base, 0.0), np.arange(count, dtype=float)))
