"""The soft Bellman optimality operator (Lemma 2). At τ = 0 it is the ordinary one."""

import math
from typing import Any

from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import kernel_of


def soft_bellman(mdp: MDP, q: Any, tau: float) -> Tensor:
    """Return T_τ(Q) = r + γ E_s' [τ log Σ_a' exp(Q(s', a')/τ)], eq. (36).

    It is -inf at the masked actions.
    """
    q = check.as_tensor(q, "q", mdp.device)
    check.require_shape(q, (mdp.n_states, mdp.n_actions), "q", "[S, A]")
    check.require_finite(q.masked_fill(~mdp.mask, 0), "q")
    tau = check.nonnegative(tau, "tau")
    q = q.masked_fill(~mdp.mask, -math.inf)
    return fn.soft_bellman(kernel_of(mdp), mdp.masked_r, q, gamma=mdp.gamma, tau=tau)
