"""The paper's updates in policy space, for any input. Each checks it and calls the core.

Each takes tables [..., A] and returns the next log π. An action whose log π is -inf is unavailable.
The core needs an axis of states, so a leading axis is added: a single state may be given as [A].
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg._errors import TheoryWarning
from torchnpg._horizon import Horizon, step_fraction
from torchnpg.functional.softmax import neginf_to_zero


def closed_form_update(log_pi: Any, q: Any, *, tau: float, eta: float, gamma: float) -> Tensor:
    """Return log π' for π'(a|s) ∝ π(a|s)^(1 − ητ/(1−γ)) · exp(η Q(s, a)/(1−γ)), eq. (16)."""
    log_pi, q = _checked_tables(log_pi, q)
    tau = check.nonnegative(tau, "tau")
    eta = check.positive(eta, "eta")
    gamma = check.discount(gamma)
    return fn.closed_form_update(log_pi[None], q[None], gamma=gamma, tau=tau, eta=eta)[0]


def spi_update(q: Any, *, tau: float) -> Tensor:
    """Return log π' of soft policy iteration, π' ∝ exp(Q/τ), eq. (17). Q is -inf where masked."""
    q = check.as_tensor(q, "q")
    _, q = _checked_tables(torch.where(q == -math.inf, q, 0.0), q)
    return fn.spi_update(q, tau=check.positive(tau, "tau"))


def cpi_update(log_pi: Any, q: Any, *, tau: float, beta: float) -> Tensor:
    """Return log π' of conservative policy iteration, π' = (1 − β) π + β softmax(Q/τ), eq. (93)."""
    log_pi, q = _checked_tables(log_pi, q)
    tau = check.positive(tau, "tau")
    return fn.cpi_update(log_pi[None], q[None], tau=tau, beta=check.share(beta, "beta"))[0]


def warn_if_inadmissible(eta: float, tau: float, gamma: float) -> None:
    if step_fraction(eta, tau, gamma) > 1:
        horizon = Horizon(gamma)
        warnings.warn(
            f"eta = {eta:g} is above {horizon.scale_text}/tau = {horizon.scale / tau:g}. The "
            "paper's theorems do not cover it, and the iterates may diverge",
            TheoryWarning,
            stacklevel=3,
        )


def _checked_tables(log_pi: Any, q: Any) -> tuple[Tensor, Tensor]:
    log_pi = check.as_tensor(log_pi, "log_pi")
    q = check.as_tensor(q, "q", log_pi.device)
    check.require_shape(q, tuple(log_pi.shape), "q", "that of log_pi")
    allowed = log_pi != -math.inf
    if log_pi.ndim == 0 or not allowed.any(-1).all():
        raise ValueError("every state must have an available action")
    q = torch.where(allowed, q, 0.0)
    if not (q.sum() + neginf_to_zero(log_pi).sum()).isfinite():
        check.require_finite(q, "q")
        check.require_finite(neginf_to_zero(log_pi), "log_pi")
    return log_pi, torch.where(allowed, q, -math.inf)
