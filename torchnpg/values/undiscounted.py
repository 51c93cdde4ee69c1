"""Linear systems in I − P_π at γ = 1, over the states in which the episode has not ended.

The system is singular wherever the policy can loop for ever. Such loops are found in the graph
first, so that an infinite value is reported as infinite and not as a large number.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.mdp import episodes
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import csr_to_scipy
from torchnpg.mdp.validation import sum_rounding
from torchnpg.values.implicit import ImplicitSolver
from torchnpg.values.resolvent import QUICK_TO_FACTORIZE, bicgstab

LONGEST_EPISODE = 1e12  # expected steps, beyond which float64 leaves the values under four digits
WHAT_HELPS = "Use gamma < 1 or a finite horizon (mdp.with_horizon(H), or mdp.horizon=H)"


class EndlessEpisodeError(ValueError):
    """A value or an expected number of visits is infinite.

    `state` is the index of a state on the loop.
    """

    def __init__(self, message: str, state: int = 0) -> None:
        super().__init__(message)
        self.state = state


class EpisodeSolver(ImplicitSolver):
    """Sums a quantity over the steps of one policy's episodes."""

    def __init__(self, mdp: MDP, pi: Tensor) -> None:
        super().__init__(mdp.transitions, pi, 1.0)
        self.mdp = mdp
        self._factors: Any = None

    def values(self, reward: Tensor) -> Tensor:
        """Return the expected total [S] of a reward [S] that is paid at each step."""
        paid_for_ever = self.looping & (reward.detach() != 0)
        if paid_for_ever.any():
            (state,) = check.first(paid_for_ever)
            raise self._endless(state, "it collects reward or entropy for ever, so its value")
        if self.looping.any():  # A reward there would be paid for ever, so its slope is infinite.
            check.warn_if_tracked(self.mdp.r, "the reward on a loop that this policy never leaves")
        self.require_short_episodes()
        return super().values(reward)

    def visits(self, rho: Tensor) -> Tensor:
        """Return the expected visits [S] to each state in an episode that starts from ρ."""
        self.require_short_episodes()
        visits = super().visits(rho)
        if self.looping.any():
            arrivals = rho + self.mdp.transitions.push(visits[:, None] * self.pi)
            entered = self.looping & (arrivals > 0)
            if entered.any():
                raise self._endless(check.first(entered)[0], "the expected number of its visits")
        return visits

    @cached_property
    def remaining_steps(self) -> Tensor:
        """The expected number of steps [S] until the episode ends or enters a loop of no reward."""
        return self.solve(torch.ones_like(self.mdp.rho), False)

    @cached_property
    def looping(self) -> Tensor:
        """A mask [S] of the states that have not ended and that the policy revisits for ever."""
        mdp = self.mdp
        if mdp.layers is not None:
            return torch.zeros_like(mdp.ended)
        recurrent = torch.from_numpy(episodes.recurrent_states(self._chain))
        return recurrent.to(mdp.device) & ~mdp.ended

    def require_short_episodes(self) -> None:
        """Refuse a policy that leaves a loop so rarely that float64 rounds it to never."""
        if self.mdp.layers is not None:
            return
        steps = self.remaining_steps
        if steps.min() > -0.5 and steps.max() < LONGEST_EPISODE:
            return
        nearly_singular = self._system + scipy.sparse.eye_array(len(self._transient)) * 1e-9
        visits = scipy.sparse.linalg.spsolve(nearly_singular.T, np.ones(len(self._transient)))
        state = int(self._transient[visits.argmax()])
        raise EndlessEpisodeError(
            f"at gamma = 1 the policy stays on a loop through state {self.mdp.state_names[state]} "
            f"for more than {LONGEST_EPISODE:.0e} steps on average, so its values are as good as "
            f"infinite. {WHAT_HELPS}",
            state,
        )

    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        """Solve x = b + P_π x, or its transpose, with x = 0 outside the transient states."""
        x = np.zeros(len(b))
        if len(self._transient):
            x[self._transient] = self._solve(b.detach().cpu().numpy()[self._transient], transpose)
        return torch.from_numpy(x).to(b.device)

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        system = self._system.T if transpose else self._system
        if self.mdp.layers is not None:  # the states are in the order of one backward pass
            return scipy.sparse.linalg.spsolve_triangular(system, b, lower=not transpose)
        if self._factors is None and len(b) > QUICK_TO_FACTORIZE:
            x = self._iterate(system, b, transpose)
            if x is not None:
                return x
        if self._factors is None:
            try:  # an M-matrix needs no pivoting
                self._factors = scipy.sparse.linalg.splu(
                    self._system.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True}
                )
            except RuntimeError:  # it is singular in float64
                return np.full_like(b, np.inf)
        return self._factors.solve(b, "T" if transpose else "N")

    def _iterate(self, system: Any, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        """Solve to rounding by restarted BiCGSTAB, or return None if that is slow."""
        kernel = self.mdp.transitions
        terms = kernel.longest_column if transpose else kernel.longest_row
        rounding = sum_rounding(terms + kernel.n_actions)
        norm = 1 if transpose else np.inf
        x = np.zeros_like(b)
        previous = np.inf
        while True:
            residual = b - system @ x
            size = float(np.linalg.norm(residual, norm))
            if size <= rounding * np.linalg.norm(x, norm):
                return x
            if not size < previous / 2:
                return None
            previous = size
            correction = bicgstab(
                lambda v: torch.from_numpy(system @ v.numpy()), torch.from_numpy(residual), 1e-6
            )
            x = x + correction.numpy()

    @cached_property
    def _chain(self) -> scipy.sparse.csr_array:
        """P_π [S, S], without the entries that are 0."""
        pi = self.pi.detach().cpu().numpy()
        starts = np.arange(0, pi.size + 1, pi.shape[1])
        choice = scipy.sparse.csr_array((pi.ravel(), np.arange(pi.size), starts))
        chain = choice @ csr_to_scipy(self.mdp.transitions.to_csr())
        chain.eliminate_zeros()
        return chain

    @cached_property
    def _transient(self) -> np.ndarray:
        if self.mdp.layers:
            return np.concatenate(self.mdp.layers)
        return np.flatnonzero((~self.mdp.ended & ~self.looping).cpu().numpy())

    @cached_property
    def _system(self) -> scipy.sparse.csr_array:
        among_transient = self._chain[self._transient][:, self._transient]
        system = (scipy.sparse.eye_array(len(self._transient)) - among_transient).tocsr()
        # Before SciPy 1.17 the triangular solve takes no other indices.
        system.indices, system.indptr = (x.astype(np.intc) for x in (system.indices, system.indptr))
        return system

    def _endless(self, state: int, quantity: str) -> EndlessEpisodeError:
        distance = episodes.steps_to(self.mdp.transitions.graph(), self.mdp.ended.cpu().numpy())
        is_trap = np.isinf(distance[state]) and self.mdp.ended.any()
        trap = (
            "No policy leaves it. If it can be avoided, use mdp.without_traps(). "
            if is_trap
            else ""
        )
        return EndlessEpisodeError(
            "at gamma = 1 the policy never leaves a loop through state "
            f"{self.mdp.state_names[state]}: {quantity} is infinite. An episode ends in a state "
            f"that leads only to itself and pays 0. {trap}{WHAT_HELPS}",
            state,
        )
