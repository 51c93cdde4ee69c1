"""Making a Fisher matrix: for a policy in an MDP, or for a bare network and a batch."""

from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import generator_for
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.batches import BatchPolicy
from torchnpg.fisher_matrix.explicit import AccumulatedFisher, ExplicitFisher, LogLinearFisher
from torchnpg.fisher_matrix.jacobians import Logits, NetworkLogits, TableLogits, logits_of
from torchnpg.fisher_matrix.matrix_free import MatrixFreeFisher
from torchnpg.fisher_matrix.pairs import Pairs, PolicyPairs
from torchnpg.fisher_matrix.solvers.plain import DENSE_PARAMETERS
from torchnpg.fisher_matrix.solvers.registry import SolverLike, find_solver
from torchnpg.fisher_matrix.tabular import BlockFisher
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.policies.families import Categorical
from torchnpg.policies.keywords import as_called
from torchnpg.policies.networks import probe_network
from torchnpg.policies.softmax import log_policy, trainable
from torchnpg.values.evaluation import Evaluation

FORMS = ("auto", "explicit", "matrix_free")


@tracked
def fisher(
    mdp: MDP, policy: nn.Module, *, form: str = "auto", samples: int | None = None, seed: int = 0
) -> Fisher:
    """Return F = E_{s∼d_ρ^π, a∼π} [∇log π(a|s) ∇log π(a|s)ᵀ], eq. (14).

    Args:
        form: "explicit", "matrix_free", or "auto" for explicit while that is practical.
        samples: estimate the expectation from this many state-action pairs, drawn with `seed`.
    """
    mdp = constant_model(mdp)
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
    net, observations = as_called(net, observations, mask)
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


def fisher_at(
    evaluation: Evaluation,
    policy: nn.Module,
    form: str,
    samples: int | None,
    generator: torch.Generator,
) -> Fisher:
    """Return the Fisher matrix of a policy that has been evaluated already."""
    pairs: Pairs = PolicyPairs(evaluation)
    if samples is not None:
        frequency = _frequencies(pairs.nu, check.integer(samples, "samples"), generator)
        pairs = Pairs(pairs.family, torch.ones_like(pairs.weights), pairs.visited, frequency)
    return in_form(pairs, logits_of(policy, evaluation.mdp.mask), form)


def in_form(pairs: Pairs, logits: Logits, form: str) -> Fisher:
    """Return F in the form that was asked for. "auto" is explicit wherever that is practical."""
    F: Fisher
    if check.one_of(form, "form", FORMS) == "matrix_free":
        F = MatrixFreeFisher(pairs, logits)
    elif isinstance(logits, TableLogits):
        F = BlockFisher(pairs, logits)
    else:
        F = _with_shared_parameters(pairs, logits, form)
    F.form_is_free = form == "auto"
    return F


def _with_shared_parameters(pairs: Pairs, logits: Logits, form: str) -> Fisher:
    """Return the most explicit form of F that fits in memory, for a policy that is no table."""
    is_small = logits.size <= DENSE_PARAMETERS
    if ExplicitFisher.fits(pairs, logits):
        is_log_linear = logits.features is not None and is_small
        return (LogLinearFisher if is_log_linear else ExplicitFisher)(pairs, logits)
    if form == "auto" and not is_small:
        return MatrixFreeFisher(pairs, logits)
    F = AccumulatedFisher(pairs, logits)
    F.require_dense()
    return F


def _frequencies(nu: Tensor, samples: int, generator: torch.Generator) -> Tensor:
    check.require_memory(24 * samples, f"a sample of {samples:,} pairs")
    cumulative = nu.reshape(-1).cumsum(0)
    draws = torch.rand(samples, dtype=nu.dtype, device=nu.device, generator=generator)
    drawn = torch.searchsorted(cumulative / cumulative[-1], draws, right=True)
    return torch.bincount(drawn, minlength=nu.numel()).view(nu.shape).double() / samples
