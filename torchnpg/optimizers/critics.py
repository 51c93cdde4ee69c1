"""Critics: the estimates Q̂ of eq. (26).

A critic is any callable (evaluation, generator) → Estimate. It draws from that generator alone.
"""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.solvers.graded import weighted_fit
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.transitions import SparseTransitions, csr
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.rare_states import log_visitation
from torchnpg.values.undiscounted import EndlessEpisodeError

__all__ = ["Critic", "Estimate", "Exact", "Generative", "Linear", "MonteCarlo", "Noisy"]

_LONGEST_SIMULATED = 1e5  # At γ = 1, episodes with more expected steps than this are refused.
_ROLLOUTS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Estimate:
    """A critic's estimate Q̂ [S, A], with the number of transitions that it sampled."""

    q: Tensor
    samples: int = 0


Critic = Callable[[Evaluation, torch.Generator], Estimate]


@dataclass(frozen=True)
class Exact:
    """The exact critic, Q̂ = Q."""

    def __call__(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        return Estimate(evaluation.q)


@dataclass(frozen=True)
class Noisy:
    """A critic that adds noise to Q, uniform on [−δ, δ].

    With `worst_case` the noise is −δ on each state's best action and +δ on the others.
    """

    delta: float
    worst_case: bool = False

    def __post_init__(self) -> None:
        check.nonnegative(self.delta, "delta")

    def __call__(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        return Estimate(evaluation.q + self.noise(evaluation.q, generator))

    def noise(self, q: Tensor, generator: torch.Generator) -> Tensor:
        """Return Q̂ − Q for Q [..., S, A]. One random draw [S, A] serves the whole batch."""
        if self.worst_case:
            highest = q.amax(-1, keepdim=True)
            is_best = q >= highest - 1e-12 * highest.abs()  # Rounding must not decide a tie.
            first = is_best.byte().argmax(-1, keepdim=True)
            return self.delta * torch.ones_like(q).scatter_(-1, first, -1.0)
        return self.delta * q.new_empty(q.shape[-2:]).uniform_(-1, 1, generator=generator)


@dataclass(frozen=True, eq=False)
class Linear:
    """Q̂ = features @ w, the least-squares fit of Q over the allowed pairs of reachable states.

    With a log-linear policy in the same features, NPG is then Q-NPG:
    θ ← (1 − ητ/(1−γ))·θ + η/(1−γ)·w. Under a reference it fits Q + τ log π_ref.

    Args:
        features: [S, A, P].
        weights: how the fit weights the pairs: "uniform", or "policy" for d·π. That fit stays
            accurate however rare a pair has become.
    """

    features: Any = field(repr=False)
    weights: str = "uniform"

    def __post_init__(self) -> None:
        check.one_of(self.weights, "weights", ("uniform", "policy"))
        features = check.constant(self.features, "the critic's features")
        if features.ndim != 3:
            raise ValueError(
                f"the critic's features must have shape [S, A, P], got {list(features.shape)}. "
                "features.per_action makes them from observations"
            )
        object.__setattr__(self, "features", features)

    def __call__(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        mdp = evaluation.mdp
        features = mdp.checked_features(self.features)
        pairs = mdp.mask & mdp.reachable[:, None]
        rows = features[pairs]
        q = evaluation.q[pairs]
        if self.weights == "uniform":
            w = torch.linalg.lstsq(rows.cpu(), q.cpu()[:, None], driver="gelsd").solution[:, 0]
        else:
            log_nu = log_visitation(evaluation)[:, None] + evaluation.log_pi
            fit = weighted_fit(rows, log_nu[pairs], q)
            if not fit.converged:
                warnings.warn(
                    "the critic's fit cannot be verified: its features are nearly dependent "
                    "where the policy goes. Use critic.weights=uniform, or other features",
                    stacklevel=1,
                )
            w = fit.direction
        return Estimate(torch.where(mdp.mask, features @ w.to(q.device), -math.inf))


@dataclass(frozen=True)
class Generative:
    """A critic that evaluates exactly in a model estimated from new samples (Remark 1).

    It draws `samples` next states for each state-action pair.
    """

    samples: int

    def __post_init__(self) -> None:
        check.integer(self.samples, "samples")

    def __call__(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        P = evaluation.mdp.transitions.to_csr()
        starts = P.crow_indices().long()
        p = P.values()
        # Multinomial counts as a chain of binomials, whose cost does not grow with `samples`.
        counts = torch.zeros_like(p)
        rows = starts.diff().nonzero()[:, 0]
        entry = starts[rows]
        end = starts[rows + 1]
        samples_left = torch.full_like(p[entry], self.samples)
        mass_left = torch.ones_like(p[entry])
        while len(entry):
            has_next = entry + 1 < end
            share = torch.where(has_next & (mass_left > p[entry]), p[entry] / mass_left, 1.0)
            counts[entry] = drawn = torch.binomial(samples_left, share, generator=generator)
            samples_left = (samples_left - drawn)[has_next]
            mass_left = (mass_left - p[entry])[has_next]
            entry = entry[has_next] + 1
            end = end[has_next]

        model = copy.copy(evaluation.mdp)
        estimated = csr(P.crow_indices(), P.col_indices(), counts / self.samples, tuple(P.shape))
        if not model.discounting.is_discounted:
            model.ended = evaluation.mdp.ended  # a sample of self-loops does not end an episode
        model.transitions = SparseTransitions(estimated)
        try:
            q = Evaluation(model, evaluation.log_pi, evaluation.tau).q
        except EndlessEpisodeError as error:
            raise ValueError(
                f"the critic's samples show no way to end the episode from state "
                f"{model.state_names[error.state]}. Give it more (critic.samples=...)"
            ) from None
        return Estimate(q, int(self.samples) * len(rows))


@dataclass(frozen=True)
class MonteCarlo:
    """A critic that averages the soft returns of `rollouts` trajectories from each pair.

    Each is `horizon` transitions long; by default, long enough for γ^horizon to fall below 1e-4.
    At γ = 1 it runs by default until its episode ends.
    """

    rollouts: int
    horizon: int | None = None

    def __post_init__(self) -> None:
        check.integer(self.rollouts, "rollouts")
        if self.horizon is not None:
            check.integer(self.horizon, "horizon")

    def __call__(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        mdp = evaluation.mdp
        pi = evaluation.pi
        horizon = self._most_steps(evaluation)
        P = mdp.transitions.to_csr()
        draw_successor = _Sampler(P.crow_indices().long(), P.values(), generator)
        possible = pi.reshape(-1).nonzero()[:, 0]
        starts = torch.cat([possible.new_zeros(1), pi.count_nonzero(1).cumsum(0)])
        draw_action = _Sampler(starts, pi.reshape(-1)[possible], generator)
        soft_reward = (mdp.r - evaluation.tau * neginf_to_zero(evaluation.log_pi)).reshape(-1)
        next_states = P.col_indices().long()

        pairs = mdp.mask.reshape(-1).nonzero()[:, 0]
        total = torch.zeros_like(soft_reward)
        count = len(pairs) * int(self.rollouts)
        transitions = 0
        for start in range(0, count, _ROLLOUTS_AT_ONCE):
            rollouts = torch.arange(start, min(start + _ROLLOUTS_AT_ONCE, count), device=mdp.device)
            pair = first_pair = pairs[rollouts % len(pairs)]
            returns = torch.zeros_like(soft_reward[pair])
            for t in range(1, horizon + 1):
                state = next_states[draw_successor(pair)]
                transitions += len(state)
                if not mdp.discounting.is_discounted:  # keep only the episodes that go on
                    continues = ~mdp.ended[state]
                    total.index_add_(0, first_pair[~continues], returns[~continues])
                    state = state[continues]
                    first_pair = first_pair[continues]
                    returns = returns[continues]
                    if len(state) == 0:
                        break
                pair = possible[draw_action(state)]
                returns.add_(soft_reward[pair], alpha=mdp.gamma**t)
            total.index_add_(0, first_pair, returns)
        return Estimate(mdp.masked_r + total.view(pi.shape) / self.rollouts, transitions)

    def _most_steps(self, evaluation: Evaluation) -> int:
        """Return the number of transitions after which a rollout is cut off."""
        gamma = evaluation.mdp.gamma
        if self.horizon is not None:
            return int(self.horizon)
        if gamma < 1:
            return math.ceil(math.log(1e-4, gamma)) if gamma else 0
        if evaluation.effective_horizon > _LONGEST_SIMULATED:
            raise ValueError(
                f"this policy's episodes last {evaluation.effective_horizon:.1e} steps on average, "
                "which is too long to simulate. Give the critic a horizon (critic.horizon=...)"
            )
        return math.ceil(100 * evaluation.effective_horizon)  # a longer one has a chance below e⁻³⁶


class _Sampler:
    """Draws an entry from given rows of a ragged table of probabilities, by its cumulative sum."""

    def __init__(self, starts: Tensor, p: Tensor, generator: torch.Generator) -> None:
        self.first = starts[:-1]
        self.last = starts[1:] - 1
        self.generator = generator
        self.cumulative = torch.cat([p.new_zeros(1), p.cumsum(0)])

    def __call__(self, rows: Tensor) -> Tensor:
        first = self.first[rows]
        base = self.cumulative[first]
        draws = torch.empty_like(base).uniform_(generator=self.generator).add_(base)
        entry = torch.searchsorted(self.cumulative, draws, right=True) - 1
        return entry.clamp_(first, self.last[rows])
