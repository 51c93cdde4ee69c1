"""The problem, update rule and optimum that a trace's iterates are measured against."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchnpg._horizon import step_fraction
from torchnpg.functional import soft_maximum
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import Evaluation, action_values
from torchnpg.values.optimal import Solution

STATIONARY_TOLERANCE = 1e-9  # on μ P_π* = μ, relative, in every state
_SMALLEST_MASS = 1e-13


@dataclass
class Setting:
    """The arguments of a `Trace`, with the optimum's tables over the reachable states."""

    mdp: MDP
    tau: float
    eta: float | None
    beta: float | None
    delta: float | str
    optimum: Solution

    @property
    def alpha(self) -> float:
        """α = 1 − ητ/(1−γ), eq. (41)."""
        assert self.eta is not None
        return 1 - step_fraction(self.eta, self.tau, self.mdp.gamma)

    @property
    def step_size(self) -> float | None:
        """The step size η. For CPI it is β times the η of soft policy iteration."""
        return self.eta or (self.beta and self.beta * self.mdp.discounting.scale / self.tau)

    def restrict(self, x: Tensor, axis: int) -> Tensor:
        """Select the reachable states of x.

        F† leaves the other states alone, so no claim is about them.
        """
        return x if self._reachable is None else x.index_select(axis, self._reachable)

    @cached_property
    def _reachable(self) -> Tensor | None:
        return None if self.mdp.reachable.all() else self.mdp.reachable.nonzero()[:, 0]

    @cached_property
    def optimal(self) -> Evaluation:
        """The evaluation of π*_τ."""
        return Evaluation(self.mdp, self.optimum.log_pi, self.tau)

    # From here on, tables hold the reachable states only, with 0 where masked.

    @cached_property
    def mask(self) -> Tensor:
        return self.restrict(self.mdp.mask, 0)

    @cached_property
    def unmasked(self) -> bool:
        """Whether every action is allowed in every reachable state."""
        return bool(self.mask.all())

    @cached_property
    def rho(self) -> Tensor:
        return self.restrict(self.mdp.rho, 0)

    @cached_property
    def v_star(self) -> Tensor:
        return self.restrict(self.optimum.v, 0)

    @cached_property
    def q_star(self) -> Tensor:
        return neginf_to_zero(self.restrict(self.optimum.q, 0))

    @cached_property
    def backed_up_q_star(self) -> Tensor:
        backed_up = action_values(self.mdp, soft_maximum(self.optimum.q, self.tau))
        return neginf_to_zero(self.restrict(backed_up, 0))

    @cached_property
    def log_pi_star(self) -> Tensor:
        return neginf_to_zero(self.restrict(self.optimum.log_pi, 0))

    @cached_property
    def pi_star(self) -> Tensor:
        return self.restrict(self.optimal.pi, 0)

    @cached_property
    def d_star(self) -> Tensor:
        return self.restrict(self.optimal.visitation, 0)

    @cached_property
    def mu_star(self) -> Tensor | None:
        """A stationary distribution of π*_τ, eq. (29), if float64 shows one of full support.

        It is found by inverse iteration: visitations with a discount close to 1, each taken from
        the one before.
        """
        if not self.mdp.discounting.is_discounted:
            return None
        mu = self.mdp.reachable.double() / self.mdp.reachable.sum()
        for _ in range(8):
            moved = self.mdp.transitions.push(mu[:, None] * self.optimal.pi)
            if self.restrict(mu, 0).min() < _SMALLEST_MASS:
                return None
            if torch.allclose(moved, mu, rtol=STATIONARY_TOLERANCE, atol=0):
                return self.restrict(mu, 0)
            nearly_undiscounted = self.mdp.replace(gamma=1 - 1e-6, rho=mu)
            mu = Evaluation(nearly_undiscounted, self.optimum.log_pi, 0.0).visitation
        return None
