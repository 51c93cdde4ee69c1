"""The Markov decision process.

Notation, used throughout the package: S states and A actions. Tables are indexed [s, a], and the
kernel P[s, a, s']. Where pairs are flattened, (s, a) is row s·A + a.
"""

import copy
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._horizon import Horizon
from torchnpg._modes import tracked
from torchnpg.mdp import validation
from torchnpg.mdp.archive import write_archive
from torchnpg.mdp.transitions import SparseTransitions, csr_to_scipy


@dataclass(frozen=True)
class Grid:
    """Says that the first rows·cols states are cells, row by row, for pictures and features.

    `moves[a]` is the (row, column) step that action a aims for.
    """

    rows: int
    cols: int
    moves: tuple[tuple[int, int], ...]


class MDP:
    """A finite discounted MDP (Section 2.1), validated and copied on entry.

    Args:
        P: P[s, a, s'], or a sparse matrix [S·A, S]. Sparse input stays sparse. Rows within 1e-5
            of summing to 1 are renormalised.
        r: rewards r[s, a], r[s], or one per transition in the shape of P. In the first form -inf
            marks an unavailable action.
        gamma: the discount, in [0, 1).
        rho: the start distribution; uniform by default.
        mask: mask[s, a] is True where the action is allowed. P and r are ignored elsewhere.
        features: features[s, a, k] that come with the problem, as a linear MDP's do.
        device: by default that of P.
    """

    def __init__(
        self,
        P: Any,
        r: Any,
        gamma: float,
        rho: Any = None,
        mask: Any = None,
        *,
        state_names: Iterable[Any] | None = None,
        action_names: Iterable[Any] | None = None,
        grid: Grid | None = None,
        features: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.gamma = check.discount(gamma)
        self.device = check.device(device or (P.device if isinstance(P, Tensor) else "cpu"))
        if not validation.is_sparse(P):
            P = check.as_tensor(P, "P", self.device)
        self.n_states, self.n_actions = shape = validation.dimensions(P)
        validation.require_size(*shape, 0)
        self.given_state_names = validation.checked_names(state_names, shape[0], "state_names")
        self.given_action_names = validation.checked_names(action_names, shape[1], "action_names")

        self.mask = validation.checked_mask(mask, shape, self.device)
        if not validation.is_sparse(r):
            r = check.as_tensor(r, "r", self.device).detach()
            if r.shape == shape:
                self.mask &= r != -math.inf
        if not self.mask.any(1).all():
            (state,) = check.first(~self.mask.any(1))
            raise ValueError(f"state {self.state_names[state]} has no allowed action")
        self.transitions = validation.checked_transitions(P, self.mask, self.describe_pair)
        self.r = self._expected_rewards(r)
        self.rho = validation.checked_distribution(rho, self.n_states, "rho", self.device)

        if grid and (grid.rows * grid.cols > shape[0] or len(grid.moves) != shape[1]):
            raise ValueError(f"{grid} does not fit {shape[0]} states and {shape[1]} actions")
        self.grid = grid
        self.features = None if features is None else self.checked_features(features)

    @property
    def P(self) -> Tensor:
        """The kernel: dense [S, A, S], or a CSR tensor [S·A, S]."""
        matrix = self.transitions.matrix
        return matrix if self.is_sparse else matrix.view(self.n_states, self.n_actions, -1)

    @property
    def discounting(self) -> Horizon:
        """How time is weighted. Its `scale` is the paper's 1 − γ."""
        return Horizon(self.gamma)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.transitions, SparseTransitions)

    @cached_property
    def state_names(self) -> list[str]:
        return self.given_state_names or [str(s) for s in range(self.n_states)]

    @cached_property
    def action_names(self) -> list[str]:
        return self.given_action_names or [str(a) for a in range(self.n_actions)]

    @cached_property
    @tracked  # it is kept, and autograd may need it later
    def reachable(self) -> Tensor:
        """[S], True where d_ρ^π(s) > 0 for every softmax policy.

        It is read from the graph, because a computed d_ρ^π(s) can underflow.
        """
        starts = self.rho > 0
        if self.gamma == 0 or starts.all():
            return starts
        from_root = scipy.sparse.csr_array(starts.cpu().numpy()[None])
        graph = scipy.sparse.vstack([self.transitions.graph(), from_root], format="csr")
        graph.resize(self.n_states + 1, self.n_states + 1)
        search = scipy.sparse.csgraph.breadth_first_order
        found = search(graph, self.n_states, return_predecessors=False)[1:]
        return starts.index_fill(0, torch.from_numpy(found).long().to(self.device), True)

    def replace(self, *, gamma: float | None = None, rho: Any = None) -> "MDP":
        """The same transitions and rewards with another discount or start distribution."""
        other = copy.copy(self)
        vars(other).pop("reachable", None)
        if gamma is not None:
            other.gamma = check.discount(gamma)
        if rho is not None:
            other.rho = validation.checked_distribution(rho, self.n_states, "rho", self.device)
        return other

    def with_rewards(self, r: Any) -> "MDP":
        """The same transitions with other rewards, in any form that the constructor takes."""
        other = copy.copy(self)
        for derived in ("masked_r", "reward_scale"):
            vars(other).pop(derived, None)
        given = r if validation.is_sparse(r) else check.as_tensor(r, "r", self.device).detach()
        other.r = self._expected_rewards(given)
        return other

    def restricted(self, mask: Tensor) -> "MDP":
        """The same model with only those of its actions that `mask` [S, A] allows."""
        if torch.equal(mask & self.mask, self.mask):
            return self
        arguments: dict[str, Any] = self._arguments() | {"mask": mask & self.mask}
        return MDP(**arguments, device=self.device)

    def to(self, device: torch.device | str) -> "MDP":
        if check.device(device) == self.device:
            return self
        return MDP(**self._arguments(), device=device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `load_mdp` reads back exactly."""
        write_archive(Path(path).expanduser(), self._arguments())

    def __repr__(self) -> str:
        storage = "sparse" if self.is_sparse else "dense"
        return (
            f"MDP({self.n_states} states, {self.n_actions} actions, gamma={self.gamma}, {storage})"
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "P": csr_to_scipy(self.P) if self.is_sparse else self.P,
            **{
                key: getattr(self, key) for key in ("r", "gamma", "rho", "mask", "grid", "features")
            },
            "state_names": self.given_state_names,
            "action_names": self.given_action_names,
        }

    @cached_property
    def masked_r(self) -> Tensor:
        return self.r.masked_fill(~self.mask, -math.inf)

    @cached_property
    def reward_scale(self) -> float:
        return float(self.r.abs().max())

    @cached_property
    def most_actions(self) -> int:
        """The paper's |A| in its entropy bounds: the most actions that one state allows."""
        return int(self.mask.sum(1).max())

    def describe_pair(self, row: int) -> str:
        state, action = divmod(row, self.n_actions)
        return f"state {self.state_names[state]}, action {self.action_names[action]}"

    def _expected_rewards(self, r: Any) -> Tensor:
        S, A = self.n_states, self.n_actions
        if validation.is_sparse(r) and tuple(r.shape) != (S * A, S):
            check.require_shape(r, (S, A), "a sparse r", "[S*A, S] or [S, A]")
            r = check.as_tensor(r, "r", self.device)
        if validation.is_sparse(r) or r.shape == (S, A, S):  # r(s, a) = Σ P(s'|s,a) r(s, a, s')
            kernel = csr_to_scipy(self.transitions.to_csr()).tocoo()
            each = validation.to_scipy(r, "r") if validation.is_sparse(r) else r.cpu().numpy()
            paid = each.reshape(S * A, S)[kernel.row, kernel.col]
            r = check.as_tensor(np.bincount(kernel.row, kernel.data * paid, S * A), "r").view(S, A)
        elif r.shape == (S,):
            r = r[:, None].expand(S, A)
        check.require_shape(r, (S, A), "r", "[S], [S, A, S] or [S, A]")
        r = torch.where(self.mask, r.to(self.device), 0.0).contiguous()
        if not r.isfinite().all():
            (row,) = check.first(~r.view(-1).isfinite())
            value = check.describe(r.view(-1)[row])
            raise ValueError(
                f"the reward of {self.describe_pair(row)} is {value}; it must be finite"
            )
        return r

    def checked_features(self, features: Any) -> Tensor:
        result = check.as_tensor(features, "features", self.device).detach()
        if result.ndim != 3 or result.shape[:2] != self.mask.shape or result.shape[2] == 0:
            raise ValueError(
                f"features must have shape [S, A, k] = [{self.n_states}, {self.n_actions}, k], "
                f"got {list(result.shape)}"
            )
        result = torch.where(self.mask[:, :, None], result, 0.0).contiguous()
        check.require_finite(result, "features")
        return result
