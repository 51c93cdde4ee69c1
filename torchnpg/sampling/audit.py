"""What each practical shortcut costs, measured against the exact natural gradient."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._inputs.sampled_settings import Settings
from torchnpg._runtime.modes import untracked
from torchnpg.fisher_matrix.forms import in_form, log_policy
from torchnpg.fisher_matrix.jacobians import NetworkLogits
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.policies.families import Categorical
from torchnpg.policies.networks import call_network
from torchnpg.policies.neural import NeuralPolicy
from torchnpg.policies.observations import each
from torchnpg.policies.pure_call import own_dtype
from torchnpg.policies.softmax import LogLinearPolicy, trainable
from torchnpg.sampling import advantages, estimators
from torchnpg.sampling.critic import Critic
from torchnpg.sampling.environments.simulator import Simulator, effective_horizon
from torchnpg.sampling.environments.sources import to_gymnasium, vector_backend
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.estimators import Sample
from torchnpg.sampling.exact_baseline import ExactDirection
from torchnpg.sampling.rollouts import Batch, collect, draw_seed

SHORTCUTS = (
    "damping",
    "truncated CG",
    "sampled F",
    "sampled gradient",
    "learned critic",
    "undiscounted states",
)
OPTIONAL = ("float32", "subsampled F")  # those that an agent takes only if it is asked to
_EXPLICIT_STATES = 100  # beyond this, per-state Jacobians of a whole policy cost too much
_CRITIC_ROUNDS = 5


@dataclass(frozen=True, repr=False)
class Audit:
    """The errors of the directions at each stage, where stage k has the first k + 1 of `shortcuts`.

    Lengths and angles are in the exact F's metric, and w* is the exact natural gradient.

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


@untracked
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
    fisher_share: float = 0.25,
) -> Audit:
    """Start from F†∇V_τ at `policy`, and add the shortcuts of `SampledNPG` one at a time.

    "sampled F" takes the states from rollouts, weighted by γᵗ. "sampled gradient" takes the
    advantages from the same rollouts, by GAE on the true V_τ. With these two alone the estimate is
    consistent, and its error falls as 1/√N. "learned critic" replaces V_τ by a network fitted to
    another batch of the same size, and centres the advantages. "undiscounted states" drops γᵗ.
    With all six, the direction is the one that the agent computes from such a batch. Two more may
    follow: "float32" products, and a "subsampled F" on `fisher_share` of the transitions.

    Args:
        seeds: the seeds, or their number.
        shortcuts: those to add, in order.
        max_episode_steps: where episodes are truncated; by default where γᵗ = 0.001.
    """
    mdp = constant_model(mdp)
    names = tuple(check.one_of(name, "a shortcut", SHORTCUTS + OPTIONAL) for name in shortcuts)
    sizes = tuple(check.integer(size, "a batch size") for size in batch_sizes)
    seeds = seeds if isinstance(seeds, Iterable) else range(check.integer(seeds, "seeds"))
    seeds = tuple(check.integer(seed, "a seed", 0) for seed in seeds)
    if not (names and sizes and seeds):
        raise ValueError("an audit needs at least one shortcut, one batch size and one seed")
    for name, needed in (
        ("learned critic", {"sampled gradient"}),
        ("undiscounted states", {"sampled gradient", "sampled F"}),
        *((name, {"undiscounted states"}) for name in OPTIONAL),
    ):
        if name in names and not needed & set(names[: names.index(name)]):
            raise ValueError(f"the shortcut {name!r} must come after {min(needed)!r}")
    limit = effective_horizon(mdp.gamma) if max_episode_steps is None else max_episode_steps
    settings = Settings(
        tau=check.nonnegative(tau, "tau"),
        gamma=mdp.gamma,
        damping=check.nonnegative(damping, "damping"),
        cg_iterations=check.integer(cg_iterations, "cg_iterations"),
        gae_lambda=gae_lambda,
        max_episode_steps=limit,
        fisher_share=fisher_share,
    )
    problem = _Problem(mdp, policy, tau, settings.completed(False), int(limit))
    error, cosine = np.empty((2, len(names), len(sizes), len(seeds)))
    transitions = np.empty((len(sizes), len(seeds)), np.int64)
    for i, j in np.ndindex(transitions.shape):
        trial = _Trial(problem, sizes[i], seeds[j])
        transitions[i, j] = len(trial.batch.actions)
        for k in range(len(names)):
            w = trial.direction(set(names[: k + 1]))
            error[k, i, j] = problem.exact.error(w)
            cosine[k, i, j] = problem.exact.cosine(w)
    return Audit(names, sizes, seeds, error, np.nan_to_num(cosine), transitions)


class _Rows(nn.Module):
    """Any policy of an MDP, as a network on the indices of states."""

    def __init__(self, policy: nn.Module) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, states: Tensor) -> Tensor:
        policy = self.policy
        if own_dtype(policy) == torch.float64:
            return neginf_to_zero(policy()).index_select(0, states)
        # Called as it is, a policy of an MDP would compute in float64.
        if type(policy) is NeuralPolicy:
            inputs = each(lambda x: x.float() if x.is_floating_point() else x, policy.observations)
            logits = call_network(policy.net, inputs, (), policy.output, torch.float32)
        elif type(policy) is LogLinearPolicy:
            logits = policy.features.float() @ policy.theta
        else:
            logits = neginf_to_zero(policy()).float()
        return logits.index_select(0, states)


@dataclass
class _Problem:
    """The model, the policy and its exact direction, which all batches share."""

    mdp: MDP
    policy: nn.Module
    tau: float
    settings: Settings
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
        alive = mdp.rho
        self.episode_length = 0.0
        for _ in range(self.limit):
            self.episode_length += float(alive.sum())
            alive = mdp.transitions.push(alive[:, None] * self.log_pi.exp()) * going_on
            if not alive.any():
                break

    def episodes(self, size: int, rng: np.random.Generator) -> tuple[Batch, Stream]:
        """Collect whole episodes from ρ, of `size` transitions in expectation."""
        count = math.ceil(size / self.episode_length)
        options: dict[str, Any] = {"max_episode_steps": self.limit, "autoreset_mode": "Disabled"}
        stream = Stream(
            vector_backend(to_gymnasium(self.mdp, num_envs=count, **options), self.settings)
        )
        stream.reset(draw_seed(rng))
        return collect(stream, TableBehaviour(self.log_pi), self.limit, rng, once=True), stream


class TableBehaviour:
    """A table of log π [S, A], as the behaviour policy in a known model's stream."""

    def __init__(self, log_pi: Tensor) -> None:
        self.table = Categorical(log_pi.cpu()[:, None])

    def __call__(self, obs: np.ndarray, mask: np.ndarray) -> Categorical:
        return self.table[_states(obs)]

    def for_env(self, samples: np.ndarray) -> np.ndarray:
        return samples[:, 0]


class _Trial:
    """One batch, on which every stage is tried."""

    def __init__(self, problem: _Problem, size: int, seed: int) -> None:
        self.problem = problem
        self.size = size
        self.rng = np.random.default_rng([seed, size])
        self.batch, _ = problem.episodes(size, self.rng)

    def direction(self, on: set[str]) -> Tensor:
        """Return the direction that this batch gives with the shortcuts that are `on`."""
        problem = self.problem
        batch = self.batch
        gamma = self.problem.mdp.gamma
        full = problem.settings
        settings = replace(
            full,
            damping=full.damping if "damping" in on else 0.0,
            cg_iterations=full.cg_iterations if "truncated CG" in on else None,
            weighting="undiscounted" if "undiscounted states" in on else "discounted",
            centre="learned critic" in on,
            fisher_share=full.fisher_share if "subsampled F" in on else 1.0,
        )
        options: dict[str, Any] = {
            "damping": settings.damping,
            "max_iterations": settings.cg_iterations,
        }
        if not on & {"sampled F", "sampled gradient"}:
            return problem.exact.fisher.fit(problem.exact.target, **options).direction

        _, gae = self._advantages(batch, self._critic if settings.centre else self._true_values)
        weights = advantages.state_weights(batch, gamma, settings.weighting)
        sample = Sample.of(_states(batch.obs), batch.actions, weights, gae, settings)
        policy = Categorical(problem.log_pi[:, None])
        rows, states = problem.network
        dtype = torch.float32 if "float32" in on else torch.float64
        network = NetworkLogits(rows, states, theta=[p.detach().to(dtype) for p in trainable(rows)])
        if on >= {"undiscounted states", "sampled F", "sampled gradient"}:
            step = NaturalStep(settings.solver, settings.cg_iterations)
            solved = estimators.natural_gradient(step, network, policy, sample, settings, self.rng)
            return solved.cg.direction

        # Episodes stop at a terminal state, which has a share of d_ρ but no score.
        horizon = problem.mdp.discounting
        episodes = batch.grid.shape[1]
        total_weight = horizon.scale * horizon.weights(batch.time).sum() / episodes
        sample = replace(sample, total_weight=total_weight)
        F = in_form(estimators.pairs_of(policy, sample), network, problem.form)
        target = sample.target(policy)
        if "sampled gradient" not in on:
            return F.solve(problem.gradient, **options).direction
        if "sampled F" not in on:  # the same ĝ, as a target under the exact weights
            d = problem.exact.weights
            target = target * torch.where(d > 0, F.pairs.weights / d, 0.0)[:, None]
            F = problem.exact.fisher
        return F.fit(target, **options).direction

    def _true_values(self, obs: np.ndarray) -> np.ndarray:
        return self.problem.exact.v.cpu().numpy()[_states(obs)]

    @cached_property
    def _critic(self) -> Critic:
        batch, stream = self.problem.episodes(self.size, self.rng)
        critic = Critic(stream.layout, replace(self.problem.settings, seed=draw_seed(self.rng)))
        for _ in range(_CRITIC_ROUNDS):
            v, gae = self._advantages(batch, critic)
            critic.fit(batch.obs, v + gae, self.rng)
        return critic

    def _advantages(self, batch: Batch, values: Any) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        table = values(np.arange(problem.mdp.n_states, dtype=np.float64)[:, None])
        v = table[_states(batch.obs)]
        v_next = table[_states(batch.next_obs)]
        rewards = advantages.soft_rewards(batch, problem.tau)
        return v, advantages.gae(
            batch, rewards, v, v_next, problem.mdp.gamma, problem.settings.gae_lambda
        )


def _states(obs: np.ndarray) -> np.ndarray:
    return obs[:, 0].astype(np.int64)
