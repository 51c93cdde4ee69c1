"""Making a Fisher matrix: for a policy in an MDP, or for a bare network and a batch."""

import math
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._random import generator_for
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.explicit import AccumulatedFisher, ExplicitFisher
from torchnpg.fisher.jacobians import Logits, NetworkLogits, TableLogits, logits_of
from torchnpg.fisher.matrix_free import MatrixFreeFisher
from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.choice import SOLVERS
from torchnpg.fisher.tabular import BlockFisher
from torchnpg.mdp.model import MDP
from torchnpg.mdp.validation import checked_distribution, checked_mask
from torchnpg.policies.functional import trainable
from torchnpg.policies.networks import checked_network
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import log_softmax, probabilities
from torchnpg.values.rare_states import log_visitation

FORMS = ("auto", "explicit", "matrix_free")
_ACCUMULATED_PARAMETERS = 2048  # up to here, forming F costs no more than a few hundred products


@torch.inference_mode(False)
def fisher(
    mdp: MDP, policy: nn.Module, *, form: str = "auto", samples: int | None = None, seed: int = 0
) -> Fisher:
    """F = E_{s∼d_ρ^π, a∼π} [∇log π(a|s) ∇log π(a|s)ᵀ], eq. (14).

    Args:
        form: "explicit", "matrix_free", or "auto" for explicit while that is practical.
        samples: estimate the expectation from this many state-action pairs, drawn with `seed`.
    """
    evaluation = Evaluation(mdp, log_policy(mdp, policy), 0.0)
    return fisher_at(evaluation, policy, form, samples, generator_for(mdp.device, seed))


@torch.inference_mode(False)
def module_fisher(
    net: nn.Module,
    observations: Any,
    *,
    weights: Any = None,
    actions: Any = None,
    mask: Any = None,
    form: str = "auto",
    solver: str = "auto",
    output: str = "logits",
) -> Fisher:
    """The Fisher matrix of softmax(net(observations)), with no MDP.

    Args:
        weights: [N], summing to 1: the weight of each observation. Uniform by default.
        actions: [N]: the actions taken. Without them the expectation over actions is exact.
        mask: [N, A], True where an action is allowed.
        solver: what its `solve` and `fit` use by default, as for `natural_gradient`.
        output: as for `NeuralPolicy`.
    """
    device = trainable(net)[0].device
    observations, logits = checked_network(net, observations, device, output)
    N, A = logits.shape
    mask = checked_mask(mask, (N, A), device)
    log_pi = log_softmax(logits.masked_fill(~mask, -math.inf))
    check.require_finite(probabilities(log_pi), "softmax(net(observations))")
    weights, chosen = checked_distribution(weights, N, "weights", device), None
    if actions is not None:
        actions = check.as_tensor(actions, "actions", device)
        check.require_shape(actions, (N,), "actions", "[N]")
        taken = (log_pi > -math.inf) & (actions[:, None] == torch.arange(A, device=device))
        if not taken.any(1).all():
            raise ValueError(f"actions{list(check.first(~taken.any(1)))} is not an allowed action")
        chosen = taken.double()
    F = batch_fisher(net, observations, log_pi, weights, chosen, form, output)
    F.solver = check.one_of(solver, "solver", SOLVERS)
    return F


def batch_fisher(
    net: nn.Module,
    observations: Any,
    log_pi: Tensor,
    weights: Tensor,
    chosen: Tensor | None = None,
    form: str = "auto",
    output: str = "logits",
) -> Fisher:
    """`module_fisher` for inputs that are already checked.

    `log_pi` [N, A] is the net's own, in float64 and -inf where masked. `chosen` [N, A] is the
    frequency of each action in each row; without it the expectation over actions is exact.
    """
    pi, mask = probabilities(log_pi), log_pi > -math.inf
    taken = (mask if chosen is None else chosen > 0) & (weights[:, None] > 0)
    pairs = Pairs(log_pi, pi, mask, taken, weights, chosen)
    return _in_form(pairs, NetworkLogits(net, observations, output), form)


@torch.no_grad()
def log_policy(mdp: MDP, policy: nn.Module) -> Tensor:
    """policy(), if it is a softmax policy of this MDP."""
    if not isinstance(policy, nn.Module):
        raise ValueError(f"policy must be a torch module, got {type(policy).__name__}")
    log_pi = policy().double().contiguous()
    check.require_shape(log_pi, tuple(mdp.mask.shape), "policy()", "[S, A]")
    if not torch.equal(log_pi > -math.inf, mdp.mask):
        (row,) = check.first(((log_pi > -math.inf) != mdp.mask).view(-1))
        raise ValueError(
            f"policy() is {check.describe(log_pi.reshape(-1)[row])} at {mdp.describe_pair(row)}. "
            "It must be finite where the action is allowed, and -inf where it is masked"
        )
    return log_pi


def fisher_at(
    evaluation: Evaluation,
    policy: nn.Module,
    form: str,
    samples: int | None,
    generator: torch.Generator,
) -> Fisher:
    mdp = evaluation.mdp
    pairs = Pairs(
        evaluation.log_pi,
        evaluation.pi,
        mdp.mask,
        mdp.mask & mdp.reachable[:, None],
        evaluation.visitation,
        exact_log_weights=lambda: log_visitation(evaluation),
    )
    if samples is not None:
        frequency = _frequencies(pairs.nu, check.integer(samples, "samples"), generator)
        ones = torch.ones_like(mdp.rho)
        pairs = Pairs(pairs.log_pi, pairs.pi, mdp.mask, frequency > 0, ones, frequency)
    return _in_form(pairs, logits_of(policy, mdp.mask), form)


def _in_form(pairs: Pairs, logits: Logits, form: str) -> Fisher:
    F: Fisher = MatrixFreeFisher(pairs, logits)
    if check.one_of(form, "form", FORMS) != "matrix_free":
        if isinstance(logits, TableLogits):
            F = BlockFisher(pairs, logits)
        elif ExplicitFisher.fits(pairs, logits):
            F = ExplicitFisher(pairs, logits)
        elif form == "explicit" or logits.size <= _ACCUMULATED_PARAMETERS:
            F = AccumulatedFisher(pairs, logits)
            F.require_dense()
    F.form_is_free = form == "auto"
    return F


def _frequencies(nu: Tensor, samples: int, generator: torch.Generator) -> Tensor:
    check.require_memory(24 * samples, f"a sample of {samples:,} pairs")
    cumulative = nu.reshape(-1).cumsum(0)
    draws = torch.rand(samples, dtype=nu.dtype, device=nu.device, generator=generator)
    drawn = torch.searchsorted(cumulative / cumulative[-1], draws, right=True)
    return torch.bincount(drawn, minlength=nu.numel()).view(nu.shape).double() / samples
