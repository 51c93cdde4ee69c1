"""What each practical shortcut costs, measured against the exact natural gradient."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.fisher.forms import log_policy, softmax_fisher
from torchnpg.mdp.model import MDP
from torchnpg.sampling import estimators
from torchnpg.sampling.environments.simulator import Simulator, effective_horizon
from torchnpg.sampling.environments.sources import to_gymnasium
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.learned_critic import LearnedCritic
from torchnpg.sampling.rollouts import Batch, collect, draw_seed
from torchnpg.sampling.yardstick import ExactDirection
from torchnpg.values.log_domain import finite

SHORTCUTS = (
    "damping",
    "truncated CG",
    "sampled F",
    "sampled gradient",
    "learned critic",
    "undiscounted states",
)
_EXPLICIT_STATES = 100  # beyond this, per-state Jacobians of a whole policy cost too much
_CRITIC_ROUNDS = 5


@dataclass(frozen=True, repr=False)
class Audit:
    """Stage k has the first k + 1 of `shortcuts`. With w* exact, and in the exact F's metric:

    Attributes:
        error: ‖w − w*‖/‖w*‖, [stage, batch size, seed].
        cosine: of the angle between w and w*, likewise. A trust region sets the step's length, so
            this is what matters under one. It is 0 where the batch gave no direction.
        transitions: [batch size, seed]. A batch is whole episodes, so only its mean size is set.
    """

    shortcuts: tuple[str, ...]
    batch_sizes: tuple[int, ...]
    seeds: tuple[int, ...]
    error: np.ndarray
    cosine: np.ndarray
    transitions: np.ndarray

    def __repr__(self) -> str:
        lines = [f"{'mean cosine at N =':<22}" + "".join(f"{n:>9}" for n in self.batch_sizes)]
        for name, row in zip(self.shortcuts, self.cosine.mean(2), strict=True):
            lines.append(f"+ {name:<20}" + "".join(f"{value:>9.3f}" for value in row))
        return "\n".join(lines)


@torch.inference_mode(False)
@torch.no_grad()
def audit(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    batch_sizes: Iterable[int] = (256, 1024, 4096, 16384),
    seeds: Iterable[int] | int = 5,
    *,
    shortcuts: Sequence[str] = SHORTCUTS,
    damping: float = 0.01,
    cg_iterations: int = 10,
    gae_lambda: float = 0.95,
    max_episode_steps: int | None = None,
) -> Audit:
    """Start from F†∇V_τ at `policy`, and add the shortcuts of `SampledNPG` one at a time.

    "sampled F" takes the states from rollouts, weighted by γᵗ. "sampled gradient" takes the
    advantages from the same rollouts, by GAE on the true V_τ. With these two alone the estimate is
    consistent, and its error falls as 1/√N. "learned critic" replaces V_τ by a network fitted to
    another batch of the same size, and centres the advantages. "undiscounted states" drops γᵗ.

    Args:
        seeds: the seeds, or their number.
        shortcuts: those to add, in order.
        max_episode_steps: where episodes are truncated; by default where γᵗ = 0.001.
    """
    names = tuple(check.one_of(name, "a shortcut", SHORTCUTS) for name in shortcuts)
    sizes = tuple(check.integer(size, "a batch size") for size in batch_sizes)
    seeds = seeds if isinstance(seeds, Iterable) else range(check.integer(seeds, "seeds"))
    seeds = tuple(check.integer(seed, "a seed", 0) for seed in seeds)
    if not (names and sizes and seeds):
        raise ValueError("an audit needs at least one shortcut, one batch size and one seed")
    for name, needed in (
        ("learned critic", {"sampled gradient"}),
        ("undiscounted states", {"sampled gradient", "sampled F"}),
    ):
        if name in names and not needed & set(names[: names.index(name)]):
            raise ValueError(f"the shortcut {name!r} must come after {min(needed)!r}")
    limit = effective_horizon(mdp.gamma) if max_episode_steps is None else max_episode_steps
    bench = _Bench(
        mdp,
        policy,
        check.nonnegative(tau, "tau"),
        check.nonnegative(damping, "damping"),
        check.integer(cg_iterations, "cg_iterations"),
        check.fraction(gae_lambda, "gae_lambda"),
        check.integer(limit, "max_episode_steps"),
    )
    error, cosine = np.empty((2, len(names), len(sizes), len(seeds)))
    transitions = np.empty((len(sizes), len(seeds)), np.int64)
    for i, j in np.ndindex(transitions.shape):
        sample = _Sample(bench, sizes[i], seeds[j])
        transitions[i, j] = len(sample.batch.actions)
        for k in range(len(names)):
            w = sample.direction(set(names[: k + 1]))
            error[k, i, j], cosine[k, i, j] = bench.exact.error(w), bench.exact.cosine(w)
    return Audit(names, sizes, seeds, error, np.nan_to_num(cosine), transitions)


class _Rows(nn.Module):
    """Any policy of an MDP as a network on the indices of states."""

    def __init__(self, policy: nn.Module) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, states: Tensor) -> Tensor:
        return finite(self.policy()).index_select(0, states)


@dataclass
class _Bench:
    """What all samples share."""

    mdp: MDP
    policy: nn.Module
    tau: float
    damping: float
    cg_iterations: int
    gae_lambda: float
    limit: int

    def __post_init__(self) -> None:
        mdp = self.mdp
        self.log_pi = log_policy(mdp, self.policy)
        self.form = "auto" if mdp.n_states <= _EXPLICIT_STATES else "matrix_free"
        self.network = _Rows(self.policy), torch.arange(mdp.n_states, device=mdp.device)
        self.exact = ExactDirection(mdp, *self.network, self.log_pi, self.tau, form=self.form)
        self.gradient = self.exact.fisher @ self.exact.direction
        if not self.gradient.any():
            raise ValueError("the gradient is 0 at this policy, so there is no direction to audit")
        going_on = torch.from_numpy(~Simulator(mdp).terminal).to(mdp.device)
        mass, self.episode_length = mdp.rho, 0.0
        for _ in range(self.limit):
            self.episode_length += float(mass.sum())
            mass = mdp.transitions.push(mass[:, None] * self.log_pi.exp()) * going_on

    def episodes(self, size: int, rng: np.random.Generator) -> tuple[Batch, Stream]:
        """Whole episodes from ρ, of `size` transitions in expectation."""
        count = math.ceil(size / self.episode_length)
        options: dict[str, Any] = {"max_episode_steps": self.limit, "autoreset_mode": "Disabled"}
        stream = Stream(to_gymnasium(self.mdp, num_envs=count, **options))
        stream.reset(draw_seed(rng))
        table = self.log_pi.cpu().numpy()
        return collect(stream, lambda x, _: table[_states(x)], self.limit, rng, once=True), stream


class _Sample:
    """One batch, on which every stage is tried."""

    def __init__(self, bench: _Bench, size: int, seed: int) -> None:
        self.bench, self.size, self.rng = bench, size, np.random.default_rng([seed, size])
        self.batch, _ = bench.episodes(size, self.rng)

    def direction(self, on: set[str]) -> Tensor:
        bench, batch, gamma = self.bench, self.batch, self.bench.mdp.gamma
        options = estimators.solver_options(
            bench.damping if "damping" in on else 0.0,
            bench.cg_iterations if "truncated CG" in on else None,
            "auto",
        )
        if not on & {"sampled F", "sampled gradient"}:
            return bench.exact.fisher.fit(bench.exact.target, **options).direction

        weighting = "undiscounted" if "undiscounted states" in on else "discounted"
        weights = estimators.state_weights(batch, gamma, weighting)
        learned = "learned critic" in on
        _, advantages = self._advantages(batch, self._critic if learned else self._true_values)
        scaled = estimators.scaled(advantages, weights, gamma, centre=learned)
        # Episodes stop at a terminal state, which has a share of d_ρ but no score.
        share = (1 - gamma) * (gamma**batch.time).sum() / batch.grid.shape[1]
        totals, target = estimators.regression(
            bench.log_pi, _states(batch.codes), batch.actions, share * weights, scaled
        )
        F = softmax_fisher(*bench.network, bench.log_pi, totals, form=bench.form)
        if "sampled gradient" not in on:
            return F.solve(bench.gradient, **options).direction
        if "sampled F" not in on:  # the same ĝ, as a target under the exact weights
            F, d = bench.exact.fisher, bench.exact.weights
            target = target * torch.where(d > 0, totals / d, 0.0)[:, None]
        return F.fit(target, **options).direction

    def _true_values(self, codes: np.ndarray) -> np.ndarray:
        return self.bench.exact.v.cpu().numpy()[_states(codes)]

    @cached_property
    def _critic(self) -> LearnedCritic:
        batch, stream = self.bench.episodes(self.size, self.rng)
        critic = LearnedCritic(stream.layout, seed=draw_seed(self.rng))
        for _ in range(_CRITIC_ROUNDS):
            v, advantages = self._advantages(batch, critic)
            critic.fit(batch.codes, v + advantages, self.rng)
        return critic

    def _advantages(self, batch: Batch, values: Any) -> tuple[np.ndarray, np.ndarray]:
        bench = self.bench
        table = values(np.arange(bench.mdp.n_states, dtype=np.float64)[:, None])
        v, v_next = table[_states(batch.codes)], table[_states(batch.following)]
        rewards = estimators.soft_rewards(batch, bench.tau)
        return v, estimators.advantages(
            batch, rewards, v, v_next, bench.mdp.gamma, bench.gae_lambda
        )


def _states(codes: np.ndarray) -> np.ndarray:
    return codes[:, 0].astype(np.int64)
