"""∇V_τ, the visitation and F by autograd alone, as an oracle for eqs. (90) and (14).

Nothing here uses a score, an advantage or `Evaluation.visitation`. ∇V comes from differentiating
the Bellman system's solution. So does d, as (1−γ) times the derivative of V(ρ) with respect to
each state's reward. F is the Hessian of E_d KL(π_old ‖ π).
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchnpg._checks import EPS
from torchnpg._random import probe
from torchnpg.fisher.jacobians import Logits, backward, dense, flatten, gradients, unflatten
from torchnpg.fisher.linearization import Autograd
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import is_stock
from torchnpg.theory.hypotheses import visitation_error
from torchnpg.values.evaluation import Evaluation, value_rounding
from torchnpg.values.log_domain import deviation, finite, probabilities

_SUMS = 8


class AutogradRoute:
    """Use it with autograd on.

    Args:
        policy: the module's own log π, at the parameters in question.
        q_hat: an estimate that takes the place of Q in the gradient, eq. (26).
        frequency: [S, A], for a step that averages over sampled pairs in the place of d·π.
        known: an evaluation in this MDP at this τ. It is used if it has the very same log π.
    """

    def __init__(
        self,
        mdp: MDP,
        policy: Logits,
        tau: float,
        q_hat: Tensor | None = None,
        frequency: Tensor | None = None,
        known: Evaluation | None = None,
    ) -> None:
        self.mdp, self.tau, self.policy, self.frequency = mdp, tau, policy, frequency
        self._products, self._sums = Autograd(policy), range(1)
        leaves, log_pi = policy.graph
        at = (
            known if known and known.log_pi.equal(log_pi) else Evaluation(mdp, log_pi.detach(), tau)
        )
        v, pi, bonus = at.v, probabilities(log_pi), torch.zeros_like(mdp.rho, requires_grad=True)
        # V is the backup's fixed point, so a change of the backup moves it by (I − γP_π)⁻¹ that.
        # A level common to all actions has no derivative, and would only add rounding.
        level = v.mean()
        relative = mdp.r.add(mdp.transitions.expect(v - level), alpha=mdp.gamma)
        soft = relative.sub(finite(log_pi), alpha=tau)
        moved = at.discounted_sum((pi * soft).sum(1) + bonus, refined=False)
        *parts, mass = gradients(moved, [*leaves, bonus], mdp.rho)  # of V(ρ) = ρᵀV
        self.gradient, self.d = flatten(parts), (1 - mdp.gamma) * mass * mdp.reachable
        self.log_pi, self.pi, self.v = at.log_pi, at.pi, v
        self.q = torch.where(mdp.mask, relative.add(level, alpha=mdp.gamma), -math.inf)
        self._last: tuple[Tensor, Tensor, Tensor] | None = None  # v, F v and Ψv
        self.support = mdp.mask & mdp.reachable[:, None] if frequency is None else frequency > 0
        self.nu = self.d[:, None] * self.pi if frequency is None else frequency
        if q_hat is not None:
            error, self.q = torch.where(mdp.mask, q_hat - self.q, 0.0), q_hat
            self.gradient = self.gradient + self.pulled(self.nu * error) / (1 - mdp.gamma)
        if frequency is not None:
            self.gradient = self.pulled(frequency * self.target)

    @cached_property
    def target(self) -> Tensor:
        """A_τ/(1−γ), which Lemma 6 compares the direction with."""
        soft = finite(self.q) - self.tau * finite(self.log_pi)
        return deviation(soft, self.pi) * self.mdp.mask / (1 - self.mdp.gamma)

    def moved(self, vector: Tensor) -> Tensor:
        """How log π changes along a vector: Ψv, [S, A]."""
        if self._last and self._last[0] is vector:
            return self._last[2] * self.mdp.mask
        return self._products.forward(vector) * self.mdp.mask

    def pulled(self, weights: Tensor) -> Tensor:
        """∇ Σ weights·log π: Ψᵀu, [P]."""
        return self._products.backward(weights * self.mdp.mask)

    def fisher_times(self, vector: Tensor) -> Tensor:
        if self.frequency is not None:  # a sampled F is the Hessian of nothing
            return self.pulled(self.frequency * self.moved(vector))
        if not (self._last and self._last[0] is vector):
            leaves, (nu, slope) = self.policy.graph[0], self._kl_slope
            parts = unflatten(vector, leaves)
            # The slope is −Ψᵀν, so the pass that gives the Hessian's product gives Ψv too.
            found = backward([*slope.values()], [*leaves, nu], [parts[i] for i in slope])
            *product, against = dense(found, [*leaves, nu])
            self._last = vector, flatten(product), -against
        return self._last[1]

    @cached_property
    def _kl_slope(self) -> tuple[Tensor, dict[int, Tensor]]:
        """ν as a leaf, and ∇ Σ ν (log π_old − log π) for each parameter that it depends on."""
        leaves, log_pi = self.policy.graph
        if not is_stock(self.policy.module):
            self._products.require_twice_differentiable()
        nu = self.nu.detach().requires_grad_()
        kl = (nu * torch.where(self.mdp.mask, self.log_pi - log_pi, 0.0)).sum()
        slope = backward([kl], leaves, [torch.ones_like(kl)], create_graph=True)
        return nu, {i: own.to_dense() for i, own in enumerate(slope) if own is not None}

    # What rounding can explain. By Cauchy and Schwarz, ‖Σ ν ψ·e‖ ≤ score_size·max|e|.

    @cached_property
    def score_size(self) -> float:
        return self.size_of_scores(self.nu.sum(1, keepdim=True).abs().sqrt())

    def look_again(self) -> None:
        """One sum's rounding can be 0 by luck. From now on, take the largest of several."""
        self._sums = range(_SUMS)
        vars(self).pop("score_size", None)

    def size_of_scores(self, weights: Tensor) -> float:
        """About √(Σ weights²·‖ψ‖²), plus the size of the terms that cancel inside the scores.

        The first is read from a random sum of scores, and the second from that sum's rounding.
        """
        sizes = []
        for seed in self._sums:
            signs = probe(self.pi.shape, self.pi.device, seed) * weights
            total = self.pulled(signs)
            rounding = (self.pulled(0.7 * signs) / 0.7 - total).norm().item()
            sizes.append(2 * total.norm().item() + rounding / EPS)
        return max(sizes)

    def target_rounding(self, eps: float = EPS) -> float:
        """A bound on the error of each entry of `target`, for code of this machine epsilon."""
        of_q, of_target, rounding = self._sizes
        own = (16 + 2 * self.mdp.n_actions) * eps * (of_q / (1 - self.mdp.gamma) + of_target)
        return own + 4 * rounding / (1 - self.mdp.gamma)

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        of_q, of_target = (x.abs().max().item() for x in (finite(self.q), self.target))
        return of_q, of_target, value_rounding(self.mdp, self.tau, self.v)

    def gradient_rounding(self, eps: float = EPS) -> float:
        weights = visitation_error(self.mdp) * self._sizes[1]
        return self.score_size * (self.target_rounding(eps) + weights)

    def product_rounding(self, vector: Tensor, eps: float = EPS) -> float:
        relative = visitation_error(self.mdp) + 32 * eps
        return relative * self.score_size**2 * vector.norm().item()
