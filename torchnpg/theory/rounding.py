"""The slack that the claims allow for rounding.

Rounding makes every computed step an inexact one, eq. (26), with a tiny δ. So a claim's slack is
what the paper's own perturbation results give for that δ, plus the error of the measurements.
A function of a trace returns one entry for each iterate, which covers all earlier ones too.
"""

import numpy as np
import torch
from torch import Tensor

from torchnpg.mdp.model import MDP
from torchnpg.mdp.validation import sum_rounding
from torchnpg.theory.columns import Column
from torchnpg.theory.trace import Trace


def effective_horizon(trace: Trace) -> Tensor:
    """Return 1/(1−γ), or at γ = 1 the most steps that an iterate or π* expects from any state."""
    if trace.mdp.discounting.is_discounted:
        return torch.full((len(trace),), 1 / trace.mdp.discounting.scale, dtype=torch.float64)
    longest_so_far = trace[Column.HORIZON].cummax(0).values
    return longest_so_far.clamp(min=trace.setting.optimal.effective_horizon)


def total_weight(trace: Trace) -> Tensor:
    """Return a bound on the sum of a visitation: 1, or at γ = 1 the length of an episode."""
    return effective_horizon(trace) * trace.mdp.discounting.scale


def value_error(trace: Trace) -> Tensor:
    """Return ε, the most by which a measured distance to V* or Q* can be off."""
    return trace[Column.ROUNDING].cummax(0).values + trace.setting.optimum.error_bound


def step_error(trace: Trace) -> Tensor:
    """Return δ₀, the δ of eq. (26) that rounding accounts for.

    That is ε, and the rounding of logits, which are as large as any log π so far, in units of Q.
    """
    unit = trace.mdp.discounting.scale / trace.eta if trace.eta else trace.tau
    logit_size = 1 + trace[Column.LOG_PI_SCALE].cummax(0).values
    return value_error(trace) + 8 * relative_rounding(trace) * max(unit, trace.tau) * logit_size


def relative_rounding(trace: Trace) -> float:
    """Return the relative error of a sum over actions, in the precision of the iterates."""
    return sum_rounding(trace.mdp.n_actions) / np.finfo(float).eps * (trace.eps or 0.0)


def relative_visitation_error(mdp: MDP, horizon: float) -> float:
    """Return a bound on the ℓ₁ error of a visitation, relative to its sum.

    It is twice the rounding of the residual, times the effective horizon.
    """
    return 4 * sum_rounding(mdp.transitions.longest_column + mdp.n_actions) * horizon


def visitation_error(trace: Trace) -> Tensor:
    """Return a bound on the ℓ₁ error of a visitation."""
    per_step = relative_visitation_error(trace.mdp, 1.0)
    return per_step * effective_horizon(trace) * total_weight(trace)


def powers(base: float, count: int) -> Tensor:
    """Return base⁰, base¹, …, by NumPy, whose rounding of an entry does not depend on `count`."""
    return torch.from_numpy(np.power(max(base, 0.0), np.arange(count, dtype=float)))
