"""The exact natural gradient of a known model, as the baseline for a sampled direction."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg.lqr as lqr
from torchnpg.fisher_matrix.forms import softmax_fisher
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.mdp.model import MDP
from torchnpg.policies.families.normal import NormalHead
from torchnpg.sampling.behaviour import BehaviourPolicy
from torchnpg.values.objective import evaluate


class ExactDirection:
    """The direction w* = F†∇V_τ(ρ) for the policy `log_pi` = log softmax(net(inputs)), by states.

    Lengths and angles are in F's metric, so they compare changes of the policy, not of θ.
    """

    def __init__(
        self,
        mdp: MDP,
        net: nn.Module,
        inputs: Any,
        log_pi: Tensor,
        tau: float,
        *,
        reference: Tensor | None = None,
        form: str = "auto",
        output: str = "logits",
    ) -> None:
        evaluation = evaluate(mdp, log_pi, tau, reference=reference)
        self.v = evaluation.v.detach()
        self.weights = evaluation.visitation.detach().to(log_pi.device)
        self.target = evaluation.advantage.detach().to(log_pi.device) / mdp.discounting.scale
        self.fisher = softmax_fisher(net, inputs, log_pi, self.weights, form, output)
        result = self.fisher.fit(self.target)
        if not result.converged:
            message = f"the exact direction is not certain ({result.status}), so nor are cosines"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.direction = result.direction
        self._root = (self.weights[:, None] * log_pi.exp()).sqrt()
        self._moved = self._image(self.direction)

    def cosine(self, direction: Tensor) -> float:
        """Return the cosine with w*, or NaN if either direction leaves the policy as it is."""
        moved = self._image(direction)
        return float((moved @ self._moved / (moved.norm() * self._moved.norm())).clamp(-1, 1))

    def error(self, direction: Tensor) -> float:
        """Return the relative error ‖w − w*‖/‖w*‖."""
        return float((self._image(direction) - self._moved).norm() / self._moved.norm())

    def _image(self, direction: Tensor) -> Tensor:
        """Return √ν·Ψ w, whose Euclidean length is that of w in F's metric."""
        return (self._root * self.fisher.scores_times(direction)).reshape(-1)


class ExactLQRDirection:
    """The natural gradient of a linear Gaussian policy in an LQR problem, with no dense F."""

    def __init__(self, evaluation: lqr.Evaluation) -> None:
        self.evaluation = evaluation

    def cosine(self, direction: Tensor) -> float:
        times = self.evaluation.fisher_times
        exact = self.evaluation.direction
        sampled = direction.cpu()
        lengths = (sampled @ times(sampled) * (exact @ times(exact))).sqrt()
        return float((sampled @ times(exact) / lengths).clamp(-1, 1))


class ExactBaseline:
    """The exact quantities of an agent's present policy, where its model is known."""

    def __init__(self, behaviour: BehaviourPolicy, problem: lqr.Problem | None) -> None:
        self.behaviour = behaviour
        self.problem = problem

    @property
    def has_exact_lqr(self) -> bool:
        """Whether the policy is N(K x, diag σ²) in an LQR problem, with entropy as its bonus."""
        actor = self.behaviour.actor
        net = actor.net
        is_linear = type(net) is nn.Linear and net.bias is None and net.weight.requires_grad
        is_plain = actor.features.moments is None and self.behaviour.reference is None
        return bool(self.problem and is_linear and is_plain and type(actor.head) is NormalHead)

    def lqr_evaluation(self, tau: float) -> lqr.Evaluation | None:
        """Return the exact values if `has_exact_lqr` and the gain is stable, or else None."""
        if not (self.problem and self.has_exact_lqr):
            return None
        gain, log_std = (
            p.detach().cpu().clone() for p in self.behaviour.actor.network.parameters()
        )
        if self.problem.radius(gain) >= 1:
            return None
        return lqr.evaluate(self.problem, gain, log_std, tau)

    def direction(self, tau: float) -> ExactDirection | ExactLQRDirection | None:
        """Return the exact natural gradient, if there is one. It stays valid when θ moves."""
        behaviour = self.behaviour
        actor = self.behaviour.actor
        if behaviour.mdp is None:
            evaluation = self.lqr_evaluation(tau)
            return ExactLQRDirection(evaluation) if evaluation else None
        return ExactDirection(
            behaviour.mdp,
            actor.network,
            actor.features(torch.as_tensor(behaviour.state_obs, device=actor.device)),
            behaviour.log_pi().to(actor.device),
            tau,
            reference=behaviour.log_reference,
            output=actor.output,
        )
