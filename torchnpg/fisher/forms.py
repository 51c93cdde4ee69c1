"""Making a Fisher matrix: for a policy in an MDP, or for a bare network and a batch."""

import math
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._modes import tracked, untracked
from torchnpg._random import generator_for
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.batches import BatchPolicy
from torchnpg.fisher.explicit import AccumulatedFisher, ExplicitFisher
from torchnpg.fisher.jacobians import Logits, NetworkLogits, TableLogits, logits_of
from torchnpg.fisher.matrix_free import MatrixFreeFisher
from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.registry import SolverLike, find_solver
from torchnpg.fisher.tabular import BlockFisher
from torchnpg.mdp.model import MDP
from torchnpg.policies.families import Categorical
from torchnpg.policies.functional import trainable
from torchnpg.policies.networks import probe_network
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.rare_states import log_visitation

FORMS = ("auto", "explicit", "matrix_free")
_ACCUMULATED_PARAMETERS = 2048  # up to here, forming F costs no more than a few hundred products


@tracked
def fisher(
    mdp: MDP, policy: nn.Module, *, form: str = "auto", samples: int | None = None, seed: int = 0
) -> Fisher:
    """Return F = E_{s∼d_ρ^π, a∼π} [∇log π(a|s) ∇log π(a|s)ᵀ], eq. (14).

    Args:
        form: "explicit", "matrix_free", or "auto" for explicit while that is practical.
        samples: estimate the expectation from this many state-action pairs, drawn with `seed`.
    """
    evaluation = Evaluation(mdp, log_policy(mdp, policy), 0.0)
    return fisher_at(evaluation, policy, form, samples, generator_for(mdp.device, seed))


@tracked
def module_fisher(
    net: nn.Module,
    observations: Any,
    *,
    weights: Any = None,
    actions: Any = None,
    mask: Any = None,
    form: str = "auto",
    solver: SolverLike = "auto",
    output: str = "logits",
) -> Fisher:
    """Return the Fisher matrix of a network's action distributions on a batch, with no MDP.

    Args:
        net: returns logits, or a torch distribution of a known `Family`, which may be under a fixed
            bijection. Its batch dimensions past the first are independent parts of one action,
            such as the tokens of a sequence.
        weights: [N], summing to 1, the weight of each observation; uniform by default. Or [N, T],
            any numbers >= 0, the weight of each token.
        actions: [N, ...], the actions taken. Without them the expectation over actions is exact.
            With per-token weights or a padding mask, each token then has a score of its own.
        mask: in the shape of the logits, True where an action is allowed. Or [N, T], True where a
            token is not padding.
        solver: what its `solve` and `fit` use by default, as for `natural_gradient`.
        output: as for `NeuralPolicy`.
    """
    find_solver(solver)
    is_discrete = mask is not None
    if actions is not None:
        is_discrete |= not check.as_tensor(actions, "actions").frac().any()
    device = trainable(net)[0].device
    probe = probe_network(net, observations, device, output, is_discrete=is_discrete)
    pairs = BatchPolicy(probe.family, probe.z, weights, mask).pairs(actions, probe.bijection)
    F = in_form(pairs, NetworkLogits(net, probe.observations, output), form)
    F.solver = solver
    return F


def softmax_fisher(
    net: nn.Module, inputs: Any, log_pi: Tensor, weights: Tensor, form: str, output: str = "logits"
) -> Fisher:
    """Return the Fisher matrix of a net whose log π [N, A] at these checked inputs is known."""
    pairs = Pairs(Categorical(log_pi[:, None]), weights, weights > 0)
    return in_form(pairs, NetworkLogits(net, inputs, output), form)


@untracked
def log_policy(mdp: MDP, policy: nn.Module, allow_zeros: bool = False) -> Tensor:
    """Return `policy()`, after checking that it is log π [S, A] of a softmax policy of this MDP.

    With `allow_zeros`, an allowed action may have probability 0.
    """
    if not isinstance(policy, nn.Module):
        raise ValueError(f"policy must be a torch module, got {type(policy).__name__}")
    log_pi = policy().double().contiguous()
    check.require_shape(log_pi, tuple(mdp.mask.shape), "policy()", "[S, A]")
    if torch.equal(log_pi > -math.inf, mdp.mask):
        return log_pi
    wrong = (log_pi > -math.inf) != mdp.mask
    if allow_zeros:
        wrong &= log_pi != -math.inf
    if wrong.any():
        (row,) = check.first(wrong.view(-1))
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
    """Return the Fisher matrix of a policy that has been evaluated already."""
    mdp = evaluation.mdp
    family = Categorical(evaluation.log_pi.unsqueeze(1))
    family.shares = evaluation.pi.unsqueeze(1)  # The rows of its F have the weights π.
    d = evaluation.visitation
    pairs = Pairs(family, d, mdp.reachable, exact_log_weights=lambda: log_visitation(evaluation))
    if samples is not None:
        frequency = _frequencies(pairs.nu, check.integer(samples, "samples"), generator)
        pairs = Pairs(family, torch.ones_like(d), mdp.reachable, frequency)
    return in_form(pairs, logits_of(policy, mdp.mask), form)


def in_form(pairs: Pairs, logits: Logits, form: str) -> Fisher:
    """Return F in the form that was asked for. "auto" is explicit wherever that is practical."""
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
