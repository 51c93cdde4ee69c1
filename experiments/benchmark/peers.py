"""Other libraries, each set up as its own documentation does it.

Each function imports its library, does the set-up that is not timed, and returns the call to time.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

import torchnpg as npg

from .contest import Call


def sparse_transitions(mdp: npg.MDP) -> scipy.sparse.csr_matrix:
    parts = mdp.P.values(), mdp.P.col_indices(), mdp.P.crow_indices()
    return scipy.sparse.csr_matrix(tuple(part.numpy() for part in parts), shape=mdp.P.shape)


def quantecon(mdp: npg.MDP, tol: float) -> Call:
    from quantecon.markov import DiscreteDP

    states, actions = np.divmod(np.arange(mdp.r.numel()), mdp.n_actions)
    P = sparse_transitions(mdp)
    problem = DiscreteDP(mdp.r.numpy().ravel(), P, mdp.gamma, states, actions)
    # Its values are within epsilon/2.
    return lambda: problem.solve("modified_policy_iteration", epsilon=2 * tol, max_iter=10_000).v


def mdpsolver(mdp: npg.MDP, tol: float) -> Call:
    import mdpsolver

    P = sparse_transitions(mdp)
    A = mdp.n_actions

    def nested(values: np.ndarray) -> list[Any]:
        flat = values.tolist()
        ends = P.indptr.tolist()
        rows = [flat[start:end] for start, end in itertools.pairwise(ends)]
        return [rows[start : start + A] for start in range(0, len(rows), A)]

    model = mdpsolver.model()
    model.mdp(
        mdp.gamma, mdp.r.tolist(), tranMatProbs=nested(P.data), tranMatColumns=nested(P.indices)
    )
    zeros = [0.0] * mdp.n_states

    def solve() -> Any:
        # Given no start, it would go on from its last answer.
        model.solve(tolerance=tol, initValueVector=zeros, initPolicy=[0] * mdp.n_states)
        return model.getValueVector()

    return solve


def msdm(mdp: npg.MDP, tau: float) -> Call:
    from msdm.algorithms.entregpolicyiteration import (
        entropy_regularized_policy_iteration as iterate,
    )

    weight = torch.tensor([tau], dtype=torch.float64)
    # It penalises the KL to a uniform policy, which is the entropy less log|A|.
    offset = tau * math.log(mdp.n_actions) / mdp.discounting.scale
    return lambda: iterate(mdp.P, mdp.r[:, :, None], mdp.gamma, weight, 1000).state_values + offset


def nngeometry(net: nn.Module, observations: Tensor) -> Call:
    from nngeometry.metrics import FIM
    from nngeometry.object import PMatDense

    batch = torch.utils.data.TensorDataset(observations)
    loader = torch.utils.data.DataLoader(batch, len(batch), collate_fn=lambda _: (observations,))

    def form() -> Tensor:
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)  # it makes its constants in the default dtype
        try:
            return FIM(net, loader, PMatDense, variant="classif_logits").to_torch()
        finally:
            torch.set_default_dtype(default)

    return form


def double_backprop(net: nn.Module, observations: Tensor, vector: Tensor) -> Call:
    """Multiply by F as TRPO libraries do. The KL's gradient is built once, outside the timing."""
    theta = list(net.parameters())
    log_pi = net(observations).log_softmax(1)
    kl = (log_pi.detach().exp() * (log_pi.detach() - log_pi)).sum(1).mean()
    gradient = torch.cat([g.reshape(-1) for g in torch.autograd.grad(kl, theta, create_graph=True)])
    return lambda: torch.cat(
        [g.reshape(-1) for g in torch.autograd.grad(gradient @ vector, theta, retain_graph=True)]
    )


def curvlinops(net: nn.Module, observations: Tensor, vector: Tensor) -> Call:
    from curvlinops import GGNLinearOperator

    # For the cross-entropy, the Gauss-Newton matrix is the Fisher matrix, whatever the labels.
    data = [(observations, torch.zeros(len(observations), dtype=torch.long))]
    operator = GGNLinearOperator(
        net, nn.CrossEntropyLoss(), list(net.parameters()), data, check_deterministic=False
    )
    return lambda: operator @ vector


def dense_dual(mdp: npg.MDP, policy: npg.NeuralPolicy, tau: float, damping: float) -> Call:
    """Compute every score by `torch.func`, and then solve once over the pairs."""
    theta = {name: p.detach() for name, p in policy.net.named_parameters()}

    def log_pi(theta: dict[str, Tensor], x: Tensor, allowed: Tensor) -> Tensor:
        logits = torch.func.functional_call(policy.net, theta, (x,))
        return logits.masked_fill(~allowed, -math.inf).log_softmax(0)

    jacobian = torch.func.vmap(torch.func.jacrev(log_pi), (None, 0, 0))

    @torch.no_grad()
    def solve() -> Tensor:
        at = npg.evaluate(mdp, policy(), tau)
        parts = jacobian(theta, policy.observations, mdp.mask)
        root = (at.visitation[:, None] * at.pi).sqrt().view(-1)
        B = torch.cat([part.reshape(len(root), -1) for part in parts.values()], 1)
        B.mul_(root[:, None])
        b = root * at.advantage.nan_to_num(0, 0, 0).view(-1) / mdp.discounting.scale
        return torch.linalg.solve(B @ B.T + damping * torch.eye(len(B), dtype=B.dtype), b) @ B

    return solve
