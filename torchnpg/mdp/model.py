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
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg._legacy.formats as legacy
from torchnpg._horizon import Horizon
from torchnpg._runtime.modes import tracked
from torchnpg.functional.cg import is_differentiated
from torchnpg.mdp import episodes, traps, validation
from torchnpg.mdp.archive import write_archive
from torchnpg.mdp.transitions import SparseTransitions, csr, csr_to_scipy


@dataclass(frozen=True)
class Grid:
    """The layout of a grid world, whose first rows·cols states are its cells, row by row.

    `moves[a]` is the (row, column) step that action a aims for.
    """

    rows: int
    cols: int
    moves: tuple[tuple[int, int], ...]


class MDP:
    """A finite MDP (Section 2.1). Its arrays are validated and copied.

    If P, r or rho require a gradient, the copies keep their history, and `evaluate` and `solve` are
    differentiable in them. After such a tensor has changed, make the model again.

    Args:
        P: P[s, a, s'], or a sparse matrix [S·A, S]. Sparse input stays sparse. A row that sums
            to 1 within 1e-5, or within the rounding of its dtype, is renormalised.
        r: rewards r[s, a], r[s], or one per transition in the shape of P. In the first form -inf
            marks an unavailable action.
        gamma: the discount, in [0, 1]. At γ = 1 the rewards are summed until the episode has
            `ended`.
        rho: the start distribution; uniform by default.
        mask: mask[s, a] is True where the action is allowed. P and r are ignored elsewhere.
        features: features[s, a, k] that come with the problem, as a linear MDP's do.
        device: by default that of P.
    """

    horizon: int | None = None  # the most steps in an episode, if the model was built to have one
    # After `with_horizon`, the original states s whose copies t·S + s end an episode at γ = 1.
    _over: tuple[int, ...] = ()
    _final_gamma: float | None = None  # the discount on a final value, which the last rewards hold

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
        input_eps = validation.epsilon_of(P)
        if not validation.is_sparse(P):
            P = check.as_tensor(P, "P", self.device)
        self.n_states, self.n_actions = shape = validation.dimensions(P)
        validation.require_size(*shape, 0)
        self.given_state_names = validation.checked_names(state_names, shape[0], "state_names")
        self.given_action_names = validation.checked_names(action_names, shape[1], "action_names")

        self.mask = validation.checked_mask(mask, shape, self.device)
        if not validation.is_sparse(r):
            r = check.as_tensor(r, "r", self.device)
            if r.shape == shape:
                self.mask &= r != -math.inf
        if not self.mask.any(1).all():
            (state,) = check.first(~self.mask.any(1))
            raise ValueError(f"state {self.state_names[state]} has no allowed action")
        self.transitions = validation.checked_transitions(
            P, self.mask, self.describe_pair, input_eps
        )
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
        if not self.is_sparse:
            return matrix.view(self.n_states, self.n_actions, -1)
        if not self.transitions.probabilities.requires_grad:
            return matrix
        pairs, next_states, probabilities = self.transitions.entries()
        starts = torch.searchsorted(pairs, torch.arange(len(matrix) + 1, device=self.device))
        return csr(starts, next_states, probabilities, tuple(matrix.shape))

    @property
    def requires_grad(self) -> bool:
        """Whether autograd follows P, r or rho, in reverse or in forward mode."""
        with torch.enable_grad():
            return is_differentiated(self.transitions.probabilities, self.r, self.rho)

    def detach(self) -> Self:
        """Return the same model with no autograd history."""
        if not self.requires_grad:
            return self
        other = self._copy_without("masked_r")
        other.transitions = self.transitions.detach()
        other.r = self.r.detach()
        other.rho = self.rho.detach()
        return other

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

    def whole_state_names(self) -> Iterable[str] | None:
        """Return the given names, of which a subclass may have shortened some."""
        return self.given_state_names

    @cached_property
    def action_names(self) -> list[str]:
        return self.given_action_names or [str(a) for a in range(self.n_actions)]

    @cached_property
    @tracked  # The result is cached, and autograd may need it later.
    def reachable(self) -> Tensor:
        """A mask [S] of the states that have a positive weight d(s) under every softmax policy.

        It is read from the graph, because a computed d(s) can underflow. At γ = 1 a state in which
        the episode has ended has no weight.
        """
        reached = self.rho > 0
        if self.gamma > 0 and not reached.all():
            from_root = scipy.sparse.csr_array(reached.cpu().numpy()[None])
            graph = scipy.sparse.vstack([self.transitions.graph(), from_root], format="csr")
            graph.resize(self.n_states + 1, self.n_states + 1)
            search = scipy.sparse.csgraph.breadth_first_order
            visited = search(graph, self.n_states, return_predecessors=False)[1:]
            reached = reached.index_fill(0, torch.from_numpy(visited).long().to(self.device), True)
        if self.discounting.is_discounted:
            return reached
        if not (reached & ~self.ended).any():
            raise ValueError("at gamma = 1 every episode has ended at its start: check rho")
        return reached & ~self.ended

    @cached_property
    @tracked
    def ended(self) -> Tensor:
        """A mask [S] of the states that lead only to themselves and pay 0.

        At γ = 1 the episode is over in them: they have the value 0, no weight and no entropy. That
        includes their copies under a horizon, which lead to their own next copy if made at γ < 1.
        """
        absorbing = torch.from_numpy(episodes.absorbing_states(self.transitions.graph()))
        pays_nothing = (self.r == 0).all(1)
        ended = absorbing.to(self.device) & pays_nothing
        if self._over and not self.discounting.is_discounted:
            over = list(self._over)
            by_time = ended[:-1].view(self.horizon or 1, -1)
            by_time[:, over] |= pays_nothing[:-1].view_as(by_time)[:, over].all(0)
        return ended

    @cached_property
    def layers(self) -> list[np.ndarray] | None:
        """The indices of the states with at most 1, 2, … steps to go, for one backward pass.

        It is None if a state can be visited twice, and for a discounted model with no `horizon`.
        """
        if self.discounting.is_discounted and self.horizon is None:
            return None
        return episodes.backward_layers(self.transitions.graph(), self.ended.cpu().numpy())

    def replace(self, *, gamma: float | None = None, rho: Any = None) -> Self:
        """Return the same transitions and rewards with another discount or start distribution."""
        other = self._copy_without("reachable", "layers")
        if gamma is not None:
            other.gamma = check.discount(gamma)
            if self._final_gamma not in (None, other.gamma):
                raise ValueError(
                    f"this model's final_value was discounted by gamma = {self._final_gamma:g}. "
                    "Change gamma before calling with_horizon"
                )
            if self._over and (other.gamma == 1) != (self.gamma == 1):
                vars(other).pop("ended", None)
        if rho is not None:
            other.rho = validation.checked_distribution(rho, self.n_states, "rho", self.device)
        return other

    def with_rewards(self, r: Any) -> Self:
        """Return the same transitions and mask with other rewards, which must be finite."""
        other = self._copy_without("masked_r", "reward_scale", "ended", "layers")
        if not self.discounting.is_discounted:
            vars(other).pop("reachable", None)
        if not validation.is_sparse(r):
            r = check.as_tensor(r, "r", self.device)
        other.r = self._expected_rewards(r)
        return other

    def with_bonus(self, bonus: Tensor) -> Self:
        """Return the model with `bonus` [S, A] added to its rewards, and its episodes unchanged."""
        other = self.with_rewards(self.r + bonus)
        if not self.discounting.is_discounted:
            other.ended = self.ended
            other.layers = self.layers
        return other

    def with_horizon(self, horizon: int, final_value: Any = None) -> "MDP":
        """Return the problem that stops after `horizon` steps, with the time as part of the state.

        State s at step t has the index t·S + s, and one last state is terminal. The discount is
        kept, so use γ = 1 for a plain sum of the rewards.

        Args:
            final_value: [S], the value of the state that the last step leads to, by default 0.
        """
        horizon = check.integer(horizon, "horizon")
        check.warn_if_tracked(self.transitions.probabilities, "the P of a model with a horizon")
        P = csr_to_scipy(self.transitions.to_csr())
        validation.require_size(horizon * self.n_states, self.n_actions, horizon * P.nnz)
        ended = torch.zeros_like(self.ended) if self.discounting.is_discounted else self.ended
        is_first_action = self.mask.cumsum(1) == 1
        mask = self.mask & (is_first_action | ~ended[:, None])

        def over_time(table: Tensor) -> Tensor:
            return torch.cat([table] * horizon + [torch.zeros_like(table[:1])])

        rewards = over_time(self.r)
        is_over = self.replace(gamma=1).ended if self._final_gamma is None else ended
        if final_value is not None:
            final_value = check.as_tensor(final_value, "final_value", self.device)
            check.require_shape(final_value, (self.n_states,), "final_value", "[S]")
            check.require_finite(final_value, "final_value")
            rewards[-1 - self.n_states : -1] += self.gamma * self.transitions.expect(final_value)
            ended = ended & (final_value == 0)  # The others wait for their value, with one action.

        mask = over_time(mask)
        mask[-1, 0] = True
        names = [f"{name} at t={t}" for t in range(horizon) for name in self.state_names]
        finite = MDP(
            episodes.time_indexed_kernel(P, horizon, ended.cpu().numpy()),
            rewards,
            self.gamma,
            torch.cat([self.rho, self.rho.new_zeros(len(mask) - self.n_states)]),
            mask,
            state_names=[*names, "terminal"],
            action_names=self.given_action_names,
            features=None if self.features is None else over_time(self.features),
            device=self.device,
        )
        finite.horizon = horizon
        finite._final_gamma = self._final_gamma if final_value is None else self.gamma
        finite._over = tuple(is_over.nonzero()[:, 0].tolist())
        return finite

    def restricted(self, mask: Tensor) -> Self:
        """Return the same model with only those of its actions that `mask` [S, A] allows."""
        if torch.equal(mask & self.mask, self.mask):
            return self
        return self._rebuilt(mask=mask & self.mask, device=self.device)

    def without_traps(self, goals: Tensor | None = None) -> Self:
        """Return the model without the actions that risk an episode which no policy can end.

        The states from which that risk cannot be avoided are made terminal, and nothing leads
        there. At γ = 1 a softmax policy has a finite value only on such a model.

        Args:
            goals: a mask [S] of the states that count as an end. By default it is `ended`.
        """
        goals = self.ended if goals is None else goals
        P = csr_to_scipy(self.transitions.to_csr())
        safe = traps.safe_actions(P, self.mask.cpu().numpy(), goals.cpu().numpy())
        mask = torch.from_numpy(safe).to(self.device)
        is_trap = ~mask.any(1)
        if not is_trap.any():
            return self
        if self.rho[is_trap].any():
            (state,) = check.first(is_trap & (self.rho > 0))
            raise ValueError(f"no policy is sure to end an episode from {self.state_names[state]}")
        check.warn_if_tracked(self.transitions.probabilities, "the P of a model with a trap")
        P = traps.ending_in(P, is_trap.cpu().numpy())
        mask = torch.where(is_trap[:, None], self.mask, mask)
        rewards = self.r * ~(is_trap | self.ended)[:, None]  # A bonus may lie on an ended state.
        return self._rebuilt(P=P, r=rewards, mask=mask, device=self.device)

    def to(self, device: torch.device | str) -> Self:
        """Return the same model on another device."""
        return self if check.device(device) == self.device else self._rebuilt(device=device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `load_mdp` reads back exactly."""
        details = {"steps": self.horizon, "over": self._over, "final_gamma": self._final_gamma}
        horizon = self.horizon and details
        write_archive(Path(path).expanduser(), self.detach()._arguments() | {"horizon": horizon})

    def _copy_without(self, *cached: str) -> Self:
        """Return a shallow copy that will compute these cached properties again."""
        other = copy.copy(self)
        for name in cached:
            vars(other).pop(name, None)
        return other

    def _rebuilt(self, **changes: Any) -> Self:
        """Validate the model again with some arguments changed. A subclass keeps its own data."""
        cached = [name for name, x in vars(MDP).items() if isinstance(x, cached_property)]
        other = self._copy_without(*cached)
        MDP.__init__(other, **(self._arguments() | changes))
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.upgraded_model_state(state))

    def __repr__(self) -> str:
        storage = "sparse" if self.is_sparse else "dense"
        return (
            f"MDP({self.n_states} states, {self.n_actions} actions, gamma={self.gamma}, {storage})"
        )

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments of `MDP` that would build this model again."""
        P = self.P
        return {
            "P": csr_to_scipy(P) if self.is_sparse and not P.requires_grad else P,
            **{
                key: getattr(self, key) for key in ("r", "gamma", "rho", "mask", "grid", "features")
            },
            "state_names": self.given_state_names,
            "action_names": self.given_action_names,
        }

    @cached_property
    @tracked
    def masked_r(self) -> Tensor:
        """The rewards [S, A], with -inf at the masked actions."""
        return self.r + self.mask.double().log()

    @cached_property
    def reward_scale(self) -> float:
        """The largest |r(s, a)|."""
        return float(self.r.detach().abs().max())

    @cached_property
    def most_actions(self) -> int:
        """The paper's |A| in its entropy bounds: the most actions that one state allows."""
        return int(self.mask.sum(1).max())

    def describe_pair(self, row: int) -> str:
        """Return the names of the state and the action of row s·A + a, for a message."""
        state, action = divmod(row, self.n_actions)
        return f"state {self.state_names[state]}, action {self.action_names[action]}"

    def _expected_rewards(self, r: Any) -> Tensor:
        """Return r(s, a) [S, A] from rewards in any form that `MDP` takes, with 0 where masked."""
        S = self.n_states
        A = self.n_actions
        if validation.is_sparse(r) and tuple(r.shape) != (S * A, S):
            check.require_shape(r, (S, A), "a sparse r", "[S*A, S] or [S, A]")
            r = check.as_tensor(r, "r", self.device)
        if validation.is_sparse(r) or r.shape == (S, A, S):  # r(s, a) = Σ P(s'|s,a) r(s, a, s')
            pairs, next_states, probabilities = self.transitions.entries()
            if validation.is_sparse(r):
                check.warn_if_tracked(r, "a sparse r")
                places = tuple(x.cpu().numpy().copy() for x in (pairs, next_states))
                paid = validation.to_scipy(r, "r")[places]
            else:
                paid = r.reshape(S * A, S)[pairs, next_states]
            paid = check.as_tensor(paid, "r", self.device)
            paid = torch.where((probabilities > 0) | paid.isfinite(), paid, 0.0)
            r = paid.new_zeros(S * A).index_add(0, pairs, probabilities * paid).view(S, A)
        elif r.shape == (S,):
            r = r[:, None].expand(S, A)
        check.require_shape(r, (S, A), "r", "[S], [S, A, S] or [S, A]")
        # Nothing is saved for the backward pass here, so one model can serve several of them.
        r = r.to(self.device).clone(memory_format=torch.contiguous_format)
        r.detach().masked_fill_(~self.mask, 0.0)
        if not r.isfinite().all():
            (row,) = check.first(~r.view(-1).isfinite())
            value = check.describe(r.view(-1)[row])
            raise ValueError(
                f"the reward of {self.describe_pair(row)} is {value}; it must be finite"
            )
        return r

    def checked_features(self, features: Any) -> Tensor:
        """Return features [S, A, k] as a finite float64 tensor, with 0 at the masked actions."""
        result = check.constant(features, "features", self.device)
        if result.ndim != 3 or result.shape[:2] != self.mask.shape or result.shape[2] == 0:
            raise ValueError(
                f"features must have shape [S, A, k] = [{self.n_states}, {self.n_actions}, k], "
                f"got {list(result.shape)}"
            )
        result = torch.where(self.mask[:, :, None], result, 0.0).contiguous()
        check.require_finite(result, "features")
        return result


def constant_model(mdp: MDP) -> MDP:
    """Return the model without its autograd history, and warn if that drops a gradient."""
    if not isinstance(mdp, MDP):
        raise ValueError(f"mdp must be an MDP, got {type(mdp).__name__}")
    check.warn_if_tracked(mdp, "the model")
    return mdp.detach()
