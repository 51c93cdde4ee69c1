"""log d(s) to full relative accuracy, also for states that are visited once in e¹⁰⁰⁰ steps.

A computed visitation is accurate in absolute terms only. The rare states' entries are solved for
again, each in units of its likeliest path from the common states, so that nothing underflows.
"""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnpg.mdp.transitions import csr_to_scipy
from torchnpg.values.evaluation import Evaluation

_RARE = 1e-3  # times the mean


def log_visitation(evaluation: Evaluation) -> Tensor:
    """Return log d [S]. It is -inf at unreachable states, and +inf where float64 overflows."""
    mdp = evaluation.mdp
    d = evaluation.visitation.detach()
    rare = (mdp.reachable & (d < _RARE / mdp.n_states)).cpu().numpy()
    if mdp.gamma == 0 or not rare.any():
        return d.log()
    log_d = d.log().cpu().numpy()
    n = int(rare.sum())
    node = np.where(rare, np.cumsum(rare) - 1, n)  # node n stands for ρ and all the other states

    P = csr_to_scipy(mdp.transitions.to_csr()).tocoo()
    state = P.row // mdp.n_actions
    log_pi = evaluation.log_pi.detach().cpu().numpy().ravel()
    flow = math.log(mdp.gamma) + log_pi[P.row] + np.log(P.data) + np.where(rare, 0, log_d)[state]
    start = (mdp.discounting.scale * mdp.rho).log().cpu().numpy()
    flow = np.concatenate([flow, start])
    source = np.concatenate([node[state], np.full(mdp.n_states, n)])
    target = np.concatenate([node[P.col], node])
    used = (target < n) & (flow > -math.inf)

    keys, edge = np.unique(source[used] * (n + 1) + target[used], return_inverse=True)
    log_flow = np.full(len(keys), -math.inf)
    np.logaddexp.at(log_flow, edge, flow[used])
    source, target = (index.astype(np.int32) for index in np.divmod(keys, n + 1))
    shape = (n + 1, n + 1)
    costs = scipy.sparse.csr_array((-log_flow, (source, target)), shape)
    unit = -scipy.sparse.csgraph.dijkstra(costs, indices=n)
    # Exactly, each entry is at most 1 and each solution at least 1. But a collapsed policy has logs
    # such as −1e20, whose rounding alone would overflow an entry or make it 0.
    scaled = np.exp(np.minimum(log_flow + (unit[source] - unit[target]), 0))
    system = scipy.sparse.eye_array(n + 1) - scipy.sparse.csc_array(
        (scaled, (target, source)), shape
    )
    # Without pivoting, elimination on this M-matrix is accurate entry by entry.
    factors = scipy.sparse.linalg.splu(
        system.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    log_d[rare] = (unit + np.log(factors.solve(np.eye(1, n + 1, n)[0]).clip(min=1)))[:n]
    return torch.from_numpy(log_d).to(mdp.device)
