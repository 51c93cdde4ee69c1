"""The oracle for a known model: ∇V_τ of eq. (90) and F of eq. (14), by autograd alone.

Nothing here uses a score, an advantage or `Evaluation.visitation`. ∇V comes from differentiating
the Bellman system's solution. So does d, as (1−γ) times the derivative of V(ρ) with respect to
each state's reward. F is the Hessian of E_d KL(π_old ‖ π).
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchnpg._inputs.checks import EPS
from torchnpg._runtime.random import probe
from torchnpg.checkers.gradients.oracle import Oracle, Product
from torchnpg.fisher_matrix.jacobians import Logits, backward, dense, flatten, gradients, unflatten
from torchnpg.fisher_matrix.linearization import Autograd
from torchnpg.functional.softmax import minus_mean, neginf_to_zero, probabilities
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import is_stock
from torchnpg.theory.rounding import relative_visitation_error
from torchnpg.values.evaluation import Evaluation

_REFINED_SUMS = 8


class ExactOracle(Oracle):
    """Use it with autograd on.

    Args:
        policy: the module's own log π, at the parameters in question.
        q_hat: an estimate that takes the place of Q in the gradient, eq. (26).
        frequency: [S, A], for a step that averages over sampled pairs in the place of d·π.
        known: an evaluation in this MDP at this τ. It is used if it has the very same log π.
    """

    gradient_source = "autograd through V"
    resemblance = 1e-4  # it admits float32

    def __init__(
        self,
        mdp: MDP,
        policy: Logits,
        tau: float,
        q_hat: Tensor | None = None,
        frequency: Tensor | None = None,
        known: Evaluation | None = None,
    ) -> None:
        self.mdp = mdp
        self.tau = tau
        self.policy = policy
        self.frequency = frequency
        # Written out here, so that a mistake in `Horizon` would fail the checks.
        self.scale = 1 - mdp.gamma if mdp.gamma < 1 else 1.0
        self._products = Autograd(policy)
        self._rounding_seeds = range(1)
        self._last_product: tuple[Tensor, Tensor, Tensor] | None = None  # v, F v and Ψv
        leaves, log_pi = policy.graph
        if not (known and known.log_pi.equal(log_pi)):
            known = Evaluation(mdp, log_pi.detach(), tau)
        self._evaluation = known
        self.log_pi = known.log_pi
        self.pi = known.pi

        # V is the backup's fixed point, so a change Δ of the backup moves V by (I − γP_π)⁻¹ Δ.
        # A level common to all actions has no derivative, and would only add rounding.
        level = known.v.mean()
        relative_q = mdp.r.add(mdp.transitions.expect(known.v - level), alpha=mdp.gamma)
        backup = (probabilities(log_pi) * relative_q.sub(neginf_to_zero(log_pi), alpha=tau)).sum(1)
        bonus = torch.zeros_like(mdp.rho, requires_grad=True)  # an extra reward in each state
        v = known.discounted_sum(backup + bonus, refined=False)
        *by_parameter, visits = gradients(v, [*leaves, bonus], mdp.rho)  # of V(ρ) = ρᵀV
        self._gradient = flatten(by_parameter)
        self.d = self.scale * visits * mdp.reachable
        self.q = torch.where(mdp.mask, relative_q.add(level, alpha=mdp.gamma), -math.inf)

        self.support = mdp.mask & mdp.reachable[:, None] if frequency is None else frequency > 0
        self.nu = self.d[:, None] * self.pi if frequency is None else frequency
        if q_hat is not None:
            error = torch.where(mdp.mask, q_hat - self.q, 0.0)
            self._gradient = self._gradient + self.times_scores(self.nu * error) / self.scale
            self.q = q_hat
        if frequency is not None:
            self._gradient = self.times_scores(frequency * self.target)

    @property
    def leaves(self) -> Sequence[Tensor]:
        return self.policy.graph[0]

    @property
    def gradient(self) -> Tensor:
        return self._gradient

    @cached_property
    def target(self) -> Tensor:
        """A_τ/(1−γ), which Lemma 6 compares the direction with."""
        soft = neginf_to_zero(self.q) - self.tau * neginf_to_zero(self.log_pi)
        return minus_mean(soft, self.pi) * self.mdp.mask / self.scale

    def scores_times(self, vector: Tensor) -> Tensor:
        """Return Ψv [S, A], the change of log π along a vector."""
        if self._last_product and self._last_product[0] is vector:
            return self._last_product[2] * self.mdp.mask
        return self._products.forward(vector) * self.mdp.mask

    def times_scores(self, weights: Tensor) -> Tensor:
        """Return Ψᵀu [P], the gradient of Σ weights·log π."""
        return self._products.backward(weights * self.mdp.mask)

    def fisher_times(self, vector: Tensor) -> Tensor:
        if self.frequency is not None:  # a sampled F is not the Hessian of any KL
            return self._weighted_product(self.frequency, vector)
        if not (self._last_product and self._last_product[0] is vector):
            leaves = self.leaves
            nu, kl_gradient = self._kl_gradient
            pieces = unflatten(vector, leaves)
            # The KL's gradient is −Ψᵀν, so the pass that gives F v gives Ψv too.
            derivatives = backward(
                [*kl_gradient.values()], [*leaves, nu], [pieces[i] for i in kl_gradient]
            )
            *product, by_weight = dense(derivatives, [*leaves, nu])
            self._last_product = vector, flatten(product), -by_weight
        return self._last_product[1]

    @cached_property
    def _kl_gradient(self) -> tuple[Tensor, dict[int, Tensor]]:
        """ν as a leaf, and ∇ Σ ν (log π_old − log π) for each parameter that it depends on."""
        leaves, log_pi = self.policy.graph
        if not is_stock(self.policy.module):
            self._products.require_twice_differentiable()
        nu = self.nu.detach().requires_grad_()
        kl = (nu * torch.where(self.mdp.mask, self.log_pi - log_pi, 0.0)).sum()
        pieces = backward([kl], leaves, [torch.ones_like(kl)], create_graph=True)
        return nu, {i: piece.to_dense() for i, piece in enumerate(pieces) if piece is not None}

    def wrong_factors(self) -> Iterator[tuple[str, float]]:
        yield "a factor 1/(1-gamma) is missing", self.scale
        yield "it has a factor 1/(1-gamma) too many", 1 / self.scale
        if self.mdp.gamma == 1:
            yield "it is a mean over an episode's steps, not their sum", 1 / self.d.sum().item()

    def wrong_gradients(self, g: Tensor) -> Iterator[tuple[str, Tensor]]:
        if self.tau:
            for q in (self.q, Evaluation(self.mdp, self.log_pi, 0.0).q):
                advantage = minus_mean(neginf_to_zero(q), self.pi) / self.scale
                yield "the entropy term is left out", self.times_scores(self.nu * advantage)
        for name, nu in self._wrong_weights():
            yield name, self.times_scores(nu * self.target)

    def wrong_fishers(self) -> Iterator[tuple[str, Product]]:
        for name, nu in self._wrong_weights():
            yield name, partial(self._weighted_product, nu)
        if sum(self.sizes) == self.pi.numel():
            yield "the scores lack their -pi term", lambda v: self.nu.reshape(-1) * v

    def _wrong_weights(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each common mistake in the weights d·π, with the weights [S, A] that it gives."""
        mdp = self.mdp
        pi = self.pi
        uniform = "the states are weighted uniformly, not by the visitation d"
        yield uniform, pi / mdp.n_states
        yield uniform, pi * mdp.reachable[:, None] / mdp.reachable.sum()
        yield "the states are weighted by rho, not by the visitation d", pi * mdp.rho[:, None]
        equal = self.d[:, None] * mdp.mask / mdp.mask.sum(1, keepdim=True)
        yield "the actions are weighted uniformly, not by pi", equal

    def _weighted_product(self, nu: Tensor, vector: Tensor) -> Tensor:
        return self.times_scores(nu * self.scores_times(vector))

    # The rest bounds the rounding. By Cauchy and Schwarz, ‖Σ ν ψ·e‖ ≤ score_size·√(Σ ν)·max|e|.

    @cached_property
    def score_size(self) -> float:
        return self.size_of_scores(self.nu.sum(1, keepdim=True).abs().sqrt())

    def refine_rounding(self) -> None:
        """From now on, take the largest rounding of several sums, since one can be 0 by luck."""
        self._rounding_seeds = range(_REFINED_SUMS)
        vars(self).pop("score_size", None)

    def size_of_scores(self, weights: Tensor) -> float:
        """Estimate √(Σ weights²·‖ψ‖²), plus the size of the terms that cancel in the scores.

        The first is read from a random sum of scores, and the second from that sum's rounding.
        """
        sizes = []
        for seed in self._rounding_seeds:
            signs = probe(self.pi.shape, self.pi.device, seed) * weights
            total = self.times_scores(signs)
            rounding = (self.times_scores(0.7 * signs) / 0.7 - total).norm().item()
            sizes.append(2 * total.norm().item() + rounding / EPS)
        return max(sizes)

    def target_rounding(self, eps: float = EPS) -> float:
        """Return a bound on the error of each entry of `target`, at this machine epsilon."""
        largest_q, largest_target, value_error = self._sizes
        magnitude = largest_q / self.scale + largest_target
        return (16 + 2 * self.mdp.n_actions) * eps * magnitude + 4 * value_error / self.scale

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        """The largest |Q|, the largest entry of `target`, and the rounding error of the values."""
        largest_q, largest_target = (
            x.abs().max().item() for x in (neginf_to_zero(self.q), self.target)
        )
        return largest_q, largest_target, self._evaluation.error_bound

    @cached_property
    def _weight_error(self) -> float:
        return relative_visitation_error(self.mdp, self._evaluation.effective_horizon)

    def gradient_rounding(self, eps: float = EPS) -> float:
        """Return a bound on the rounding error of ∇V."""
        total_weight = 1.0 if self.mdp.gamma < 1 else self.nu.sum().item()
        each_term = self.target_rounding(eps) + self._weight_error * self._sizes[1]
        return self.score_size * math.sqrt(total_weight) * each_term

    def product_rounding(self, vector: Tensor, eps: float = EPS) -> float:
        """Return a bound on the rounding error of F v."""
        relative = self._weight_error + 32 * eps
        return relative * self.score_size**2 * vector.norm().item()
