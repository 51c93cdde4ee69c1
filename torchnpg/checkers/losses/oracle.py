"""The true gradients, by dynamic programming on the tree's MDP. No group or loss is involved."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg.checkers.losses.tree import IN_PROMPT, Scenario, Tree
from torchnpg.functional.softmax import entropy, log_softmax, neginf_to_zero
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import evaluate

_CANCELLED = 1e-5  # A sum that is this small beside its largest term is rounding.
ENTROPIES = ("token_entropy", "entropy")


def model_of(tree: Tree, scenario: Scenario) -> MDP:
    """Return the tree's MDP with the scenario's rewards."""
    rewards = torch.zeros_like(tree.mdp.r)
    for index, completion in enumerate(tree.completions):
        rewards[tree.last_row(index), completion[-1]] = scenario.rewards[index]
    return tree.mdp.with_rewards(rewards)


def log_policy(tree: Tree, logits: Tensor) -> Tensor:
    """Return the MDP's log π [S, A] for a table of logits [R, V]."""
    return log_softmax(logits[:IN_PROMPT].masked_fill(~tree.mdp.mask, -torch.inf))


@tracked
def term_gradients(tree: Tree, scenario: Scenario) -> dict[str, Tensor]:
    """Return the gradient [R, V] of the expected reward, three kinds of KL and two of entropy.

    "kl" is KL(π ‖ π_ref) over whole completions. "token_kl" is the sum of each prefix's own KL,
    weighted by visits that are held fixed. "forward_kl" is that sum with KL(π_ref ‖ π). "entropy"
    and "token_entropy" differ as the first two do.
    """
    logits = scenario.policy.clone().requires_grad_()
    log_pi = log_policy(tree, logits)
    log_reference = log_policy(tree, scenario.reference)
    rewarded = Evaluation(model_of(tree, scenario), log_pi, 0.0)
    visits = rewarded.visitation.detach()
    log_ratio = neginf_to_zero(log_pi) - neginf_to_zero(log_reference)
    objectives = {
        "reward": rewarded.value,
        "kl": -evaluate(tree.mdp, log_pi, 1.0, reference=log_reference).value,
        "token_kl": visits @ (rewarded.pi * log_ratio).sum(1),
        "forward_kl": visits @ (log_reference.exp() * -log_ratio).sum(1),
        "entropy": Evaluation(tree.mdp, log_pi, 1.0).value,
        "token_entropy": visits @ entropy(log_pi),
    }
    return {
        name: torch.autograd.grad(objective, logits, retain_graph=True)[0]
        for name, objective in objectives.items()
    }


@dataclass(frozen=True)
class Fit:
    """A gradient as a sum of the terms, and the share of its length that is left over."""

    terms: dict[str, float]
    unexplained: float

    @property
    def kl_weight(self) -> float:
        """The weight with which the three KL terms together are penalised."""
        weights = [self.terms[name] for name in ("kl", "token_kl", "forward_kl")]
        has_cancelled = abs(sum(weights)) <= _CANCELLED * max(map(abs, weights))
        return 0.0 if has_cancelled else -sum(weights)

    @property
    def entropy_weight(self) -> float:
        return sum(self.terms.get(name, 0.0) for name in ENTROPIES)


def fit_terms(gradient: Tensor, terms: dict[str, Tensor], precision: float) -> Fit:
    """Regress a gradient on the terms. An entropy is among them only if the fit is then exact."""
    plain = {name: x for name, x in terms.items() if name not in ENTROPIES}
    fits = [
        _fit(gradient, plain | {x: terms[x] for x in extra}, precision)
        for extra in ((), ENTROPIES[:1], ENTROPIES[1:])
    ]
    return next((fit for fit in fits if fit.unexplained <= precision), fits[0])


def _fit(gradient: Tensor, terms: dict[str, Tensor], precision: float) -> Fit:
    """Regress a gradient on the terms. A term that adds less than `precision` of it counts as 0."""
    basis = torch.stack([term.flatten() for term in terms.values()], 1)
    target = gradient.flatten()
    coefficients = torch.linalg.pinv(basis) @ target
    size = target.norm().item()
    residual = (basis @ coefficients - target).norm().item()
    is_negligible = coefficients.abs() * basis.norm(dim=0) <= precision * size
    coefficients = coefficients.masked_fill(is_negligible, 0.0)
    return Fit(dict(zip(terms, coefficients.tolist(), strict=True)), residual / (size or 1.0))
