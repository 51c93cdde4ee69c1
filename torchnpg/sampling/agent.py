"""Entropy-regularized natural policy gradient from rollouts."""

import copy
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import astuple, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
import torchnpg._legacy.formats as legacy
import torchnpg._legacy.names as old_names
from torchnpg._inputs.sampled_settings import Settings, checked_keys
from torchnpg._runtime.modes import untracked
from torchnpg._runtime.undo import undone_on_failure
from torchnpg.checkers.certificate import Certificate
from torchnpg.fisher_matrix.jacobians import flatten
from torchnpg.fisher_matrix.solvers.registry import find_solver
from torchnpg.policies.families import Family
from torchnpg.policies.softmax import trainable
from torchnpg.sampling import advantages, checks, estimators, health, setup
from torchnpg.sampling.advantages import WeightPool
from torchnpg.sampling.behaviour import BehaviourPolicy
from torchnpg.sampling.built_in import Convolutional
from torchnpg.sampling.environments.sources import open_source
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.episodes import Episodes, evaluation_stream, play
from torchnpg.sampling.exact_baseline import ExactBaseline
from torchnpg.sampling.rollouts import Batch, collect, draw_seed
from torchnpg.sampling.rules import NPG, Experience, Update, UpdateRule
from torchnpg.sampling.rules.runner import RuleRunner
from torchnpg.sampling.step import SampledStep

_TRAINING, _EVALUATION = 0, 1  # separate streams of random numbers


@old_names.with_agent_aliases
class SampledNPG:
    """An agent that learns from rollouts, with F and ∇V_τ estimated from them.

    Each step collects a batch, estimates its advantages with a critic, and lets a rule update θ.
    The defaults are like TRPO's: equal weights for the states, damping, a few iterations of CG and
    a line search on the KL. To estimate eq. (15) itself, give an `eta` with weighting="discounted",
    damping=0, cg_iterations=None, max_kl=None and normalize=False.

    Args:
        net: the policy's network, as `Actor` describes it, trained in place; None for a built-in.
        env: an id (made with `env_kwargs`), a function that makes an environment, an environment
            (which is deep-copied), a vector environment, an MDP, bare or from `to_gymnasium`, or
            an `lqr.Problem`.
        reference: penalise τ·KL(π ‖ π_ref) in the place of rewarding entropy, which is also a bonus
            for staying alive. A network, of which a frozen copy is kept; "uniform"; or for a known
            MDP log-probabilities [S, A]. An action to which it gives probability 0 is masked.
        critic: your own network for the value, trained in place. It is fed as `net` would be, and
            returns one number an observation, for a return that is standardised.
        rule: an `UpdateRule`, such as `rules.PPO()`. By default it is `rules.NPG()`.
        wrappers: for each sub-environment, from the inside out: callables, import paths, or dicts
            of such a `_target_` and its arguments.
        info: keys of the environment's `info`, whose means each step reports.
        audit: for a known model, measure each step's `cosine`, at the cost of an exact solve.

    The other arguments are the fields of `Settings`, which docs/config.md explains under `env`.

    Attributes:
        policy: an `Actor`. `policy.act(observation)` gives an action.
        options: the `Settings`, with every default filled in.
        mdp, lqr: the known model with this agent's discount, or None.
        certify: set it, and each step has a `certificate`. The update is the same.
        notes: what it has warned of, by kind.
    """

    _eta_was_set = False

    def __init__(
        self,
        net: nn.Module | None,
        env: Any,
        tau: float | None = None,
        gamma: float | None = None,
        *,
        reference: Any = None,
        critic: nn.Module | None = None,
        rule: UpdateRule | None = None,
        wrappers: Sequence[Any] = (),
        env_kwargs: Mapping[str, Any] | None = None,
        info: Sequence[str] = (),
        audit: bool = True,
        seed: int = Settings.seed,
        n_envs: int = Settings.n_envs,
        batch_size: int | None = Settings.batch_size,
        max_episode_steps: int | None = Settings.max_episode_steps,
        stagger: bool = Settings.stagger,
        seed_bits: int = Settings.seed_bits,
        gae_lambda: float = Settings.gae_lambda,
        weighting: str = Settings.weighting,
        pool_weights: bool = Settings.pool_weights,
        centre: bool = Settings.centre,
        damping: float | None = Settings.damping,
        cg_iterations: int | None = Settings.cg_iterations,
        solver: Any = Settings.solver,
        fisher_share: float = Settings.fisher_share,
        precision: str = Settings.precision,
        max_kl: float | None = Settings.max_kl,
        eta: float | None = Settings.eta,
        max_kl_decay: float = Settings.max_kl_decay,
        decay_transitions: int = Settings.decay_transitions,
        hidden: Sequence[int] | None = Settings.hidden,
        normalize: bool | None = Settings.normalize,
        variance_floor: float = Settings.variance_floor,
        ignore_zeros: bool = Settings.ignore_zeros,
        pixels: bool = Settings.pixels,
        convolutions: bool = Settings.convolutions,
        inputs: str = Settings.inputs,
        output: str = Settings.output,
        rescale: bool | None = Settings.rescale,
        family: Any = Settings.family,
        log_std: float = Settings.log_std,
        infinite_bound: float | None = Settings.infinite_bound,
        learn_constants: bool = Settings.learn_constants,
        initial_gain: Any = Settings.initial_gain,
        critic_hidden: Sequence[int] = Settings.critic_hidden,
        critic_activation: str = Settings.critic_activation,
        critic_lr: float = Settings.critic_lr,
        critic_updates: int | None = Settings.critic_updates,
        critic_batch: int | None = Settings.critic_batch,
        critic_prefits: int = Settings.critic_prefits,
    ) -> None:
        arguments = locals()
        asked = Settings(**{field.name: arguments[field.name] for field in fields(Settings)})
        find_solver(asked.solver)
        if not isinstance(rule, UpdateRule | None):
            raise ValueError(f"rule must be an UpdateRule, such as rules.PPO(); got {rule!r}")
        rule = rule or NPG()
        self.source = source = open_source(env, asked, env_kwargs, wrappers)
        with ExitStack() as unless_built:
            unless_built.callback(source.close)
            self.options = setup.completed_settings(asked, source, has_net=net is not None)
            self.policy = setup.make_actor(net, source, asked, self.options)
            self.critic = setup.make_critic(critic, self.policy, self.options)
            self.behaviour = BehaviourPolicy(self.policy, source, reference)
            setup.warn_of_unused(asked, self.policy, self.critic, rule, net)
            unless_built.pop_all()
        self._runner = RuleRunner(rule, self.policy)
        self.mdp = source.mdp
        self.lqr = source.lqr
        self.exact = ExactBaseline(self.behaviour, source.lqr)
        self.tau = self.options.tau or 0.0
        self.gamma = self.options.gamma or 0.0
        self.batch_size = self.options.batch_size or 0
        self.audit = audit
        self.certify = False
        self.info = checked_keys(info)
        self.notes: dict[str, str] = {}
        self.steps = self.env_steps = 0
        self._stream = Stream(source.training)
        self._pool = WeightPool()
        self._env_kwargs = dict(env_kwargs or {})
        self._closed = False
        self._asked = asked
        self._first_options = self.options
        self._stored_defaults: dict[str, Any] = {}  # those of a loaded state, where ours differ
        self._configure_stream()

    @untracked
    def step(self) -> SampledStep:
        """Collect a batch, and update the policy and the critic. A failure changes nothing."""
        started = time.perf_counter()
        self._require_open()
        moved = [*trainable(self.policy.network), *self.policy.features.buffers()]
        with undone_on_failure(moved, partial(self.load_state_dict, self.state_dict())):
            rng = np.random.default_rng([self.options.seed, _TRAINING, self.steps])
            batch = self._collect(rng)
            reference = self.behaviour.reference_at(batch.obs, batch.mask)  # π_ref, or None
            metrics = self._batch_metrics(batch, reference)
            # A known MDP's batch holds the indices of states, which become the networks' inputs.
            obs = self.behaviour.observations(batch.obs)
            self._warn_about(replace(batch, obs=obs), metrics["entropy"])
            # This updates the running moments. The policy follows them only after its update,
            # except on the first batch, whose step is therefore slightly off-policy.
            self.policy.features.observe(torch.from_numpy(obs).to(self.policy.device))

            values, gae = self._estimate(batch, reference)
            lambda_returns = values + gae
            explained_variance = advantages.explained_variance(values, lambda_returns)
            # The critic is fitted to the λ-returns either here, or once after the policy's update.
            for _ in range(self.options.critic_prefits):
                self.critic.fit(obs, lambda_returns, rng)
                values, gae = self._estimate(batch, reference)
                lambda_returns = values + gae

            experience = self._experience(batch, gae)
            update, cosine = self._update(experience, rng)
            certificate = self._certificate(batch, experience, update)
            if not self.options.critic_prefits:
                self.critic.fit(obs, lambda_returns, rng)
            self.steps += 1
            self.env_steps += len(batch.actions)
        return SampledStep(
            env_steps=self.env_steps,
            kl=update.kl or 0.0,
            cg=update.cg,
            size=update.size,
            backtracks=update.backtracks,
            rejected=update.rejected,
            explained_variance=explained_variance,
            seconds=time.perf_counter() - started,
            cosine=cosine,
            certificate=certificate,
            metrics=update.metrics,
            **metrics,
        )

    def _collect(self, rng: np.random.Generator) -> Batch:
        """Roll out one batch, and tell the actor of the masks and wrapper moments in use."""
        actor = self.policy
        boundary = self.source.training.boundary  # It validates what the environments return.
        self._stream.resume(draw_seed(rng))
        boundary.watched = {key: [] for key in self.info}
        first_obs = torch.from_numpy(self.behaviour.observations(self._stream.obs))
        with actor.features.scaled_by_first(first_obs.to(actor.device)):
            batch = collect(self._stream, self.behaviour, self._steps_per_env, rng)
        # `act` warns if it is not given the masks that came from outside the observation.
        outside = {name for name in boundary.masks_seen if "observation" not in name}
        actor.outside_masks = sorted({*actor.outside_masks, *outside})
        actor.statistics = self._stream.statistics()
        return batch

    def _certificate(
        self, batch: Batch, experience: Experience, update: Update
    ) -> Certificate | None:
        """Return the rule's own checks, and with `certify` a check of the advantages too."""
        if not self.certify:
            return update.certificate
        report = checks.check_advantages(batch, experience, self.behaviour, self.critic)
        return checks.with_advantages(update.certificate, report)

    def _warn_about(self, batch: Batch, entropy: float) -> None:
        """Give each warning that applies to this batch, unless it has been given before."""
        can_last_for_ever = self.mdp is None or self.mdp.layers is None
        has_bonus = can_last_for_ever and not self.behaviour.reference
        entropy_bonus = self.tau * entropy if has_bonus else 0.0
        limit = self.source.training.limit
        for kind, message in health.warnings_of(
            batch, self.policy, self.options, limit, entropy_bonus
        ):
            if kind not in self.notes:
                self.notes[kind] = message
                warnings.warn(message, stacklevel=5)

    def _estimate(self, batch: Batch, reference: Family | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the critic's values, and the advantages of the soft reward by GAE."""
        log_det = self.policy.log_det(batch.actions)  # It is part of log π for squashed actions.
        rewards = advantages.soft_rewards(batch, self.tau, reference, log_det)
        obs, next_obs = map(self.behaviour.observations, (batch.obs, batch.next_obs))
        values, next_values = self.critic.along(batch, obs, next_obs)
        lam = self.options.gae_lambda
        return values, advantages.gae(batch, rewards, values, next_values, self.gamma, lam)

    def _experience(self, batch: Batch, gae: np.ndarray) -> Experience:
        """Return the batch as an update rule takes it, with its advantages and state weights."""
        options = self.options
        # With weighting="discounted", a batch from late in its episodes counts for less in d. This
        # is its sum of γᵗ relative to that of recent batches, and scales both F̂ and ĝ.
        total_weight = 1.0
        if options.weighting == "discounted" and options.pool_weights:
            self._pool, total_weight = self._pool.with_batch(batch, self.gamma)
        obs = batch.obs
        mask = batch.mask
        rows = np.arange(len(gae))  # each transition's row in obs and mask
        if self.mdp is not None or self.policy.layout.is_discrete:  # Equal states are common.
            first, rows = estimators.distinct(obs, mask)
            obs, mask = obs[first], mask[first]
        return Experience(
            actor=self.policy,
            settings=options,
            tau=self.tau,
            old_policy=batch.policy,
            actions=torch.from_numpy(batch.actions),
            advantages=torch.from_numpy(gae),
            weights=torch.from_numpy(
                advantages.state_weights(batch, self.gamma, options.weighting)
            ),
            total_weight=total_weight,
            time=batch.time,
            obs=self.behaviour.observations(obs),
            mask=self.behaviour.allowed(obs, mask),
            rows=rows,
            step=self.steps,
            env_steps=self.env_steps,
            certify=self.certify,
        )

    def _update(
        self, experience: Experience, rng: np.random.Generator
    ) -> tuple[Update, float | None]:
        """Run the rule, and return its update and its cosine with the exact direction, or None."""
        is_known = self.mdp is not None or self.lqr is not None
        exact = self.exact.direction(self.tau) if self.audit and is_known else None
        before = flatten(experience.parameters).double()
        update = self._runner.update(experience, rng)  # by default `NPG.update` in rules/npg.py
        if self._runner.limitation:
            self.notes["unsaved"] = self._runner.limitation
        change = flatten(experience.parameters).double() - before
        if not change.isfinite().all():
            raise ValueError(
                f"{type(self.rule).__name__} gave parameters that are not finite at step "
                f"{self.steps + 1}, so the step was not taken. Lower its step size"
            )
        if not self.rule.moves_normalization:
            self.policy.features.follow()  # From now on, standardise by the new moments.
        if update.kl is None:
            new_policy = self.policy.policy(experience.obs, experience.mask)[experience.rows]
            new_policy = type(new_policy)(new_policy.z.cpu())  # the same, on the CPU
            kl = experience.weights @ experience.old_policy.kl(new_policy).sum(1)
            update = replace(update, kl=float(kl))
        direction = update.cg.direction if update.cg else change
        return update, exact.cosine(direction) if exact else None

    def _batch_metrics(self, batch: Batch, reference: Family | None) -> dict[str, Any]:
        """Return the fields of `SampledStep` that describe the batch and the policy that acted."""
        acted, actor = batch.policy, self.policy
        try:
            entropies = acted.entropy()
        except NotImplementedError:
            entropies = -acted.log_prob(torch.from_numpy(batch.actions))
        watched = self.source.training.boundary.watched
        metrics = {
            "returns": tuple(batch.returns.tolist()),
            "lengths": tuple(batch.lengths.tolist()),
            "entropy": float(entropies.sum(1).mean()) + float(actor.log_det(batch.actions).mean()),
            "kl_to_reference": reference and float(acted.kl(reference).sum(1).mean()),
            "info": {key: float(np.mean(values)) for key, values in watched.items() if values},
        }
        if actor.actions.is_continuous:
            scales = health.action_scales(batch, actor)
            metrics["scale"] = None if scales is None else math.exp(scales.log().mean())
            metrics["clipped"] = actor.actions.clipped(actor.transformed(batch.actions))
        return metrics

    @property
    def _steps_per_env(self) -> int:
        return self.batch_size // self._stream.count

    def _configure_stream(self) -> None:
        self._stream.horizon = self._steps_per_env if self.options.stagger else None
        self.source.training.seed_bits = self.options.seed_bits

    def _follow_defaults(self, defaults: dict[str, Any]) -> None:
        """Use the defaults that a stored run began with, for each setting that was not given."""
        if defaults == self._stored_defaults:
            return
        self._stored_defaults = dict(defaults)
        changes = self._asked.unset_among(defaults)
        self.options = replace(self._first_options, **changes)
        self._configure_stream()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They were given when the networks were built.
            self.policy.configure(self.options)
            self.critic.model.configure(self.options)
            reference = self.behaviour.reference and self.behaviour.reference.network
            if reference:
                reference.configure(replace(reference.settings, **changes))

    @property
    def resumes_exactly(self) -> bool:
        """Whether saving and resuming at any step reproduces this run bit for bit."""
        is_replayable = self.source.seeded and self.source.training.is_replayable
        return is_replayable and self._stream.is_unbroken and not self._runner.unsaved

    @resumes_exactly.setter
    def resumes_exactly(self, value: bool) -> None:
        self.source.seeded = value

    @property
    def rule(self) -> UpdateRule:
        """The update rule."""
        return self._runner.rule

    @property
    def tau(self) -> float:
        """The temperature τ. It may be changed between steps."""
        return self._tau

    @tau.setter
    def tau(self, value: float) -> None:
        self._tau = check.nonnegative(value, "tau")

    @property
    def eta(self) -> float | None:
        """The step size: `eta`, or a rule's attribute `lr` or `eta`. Set it between steps."""
        return (
            self.options.eta
            if self._own_step_size is None
            else getattr(self.rule, self._own_step_size)
        )

    @eta.setter
    def eta(self, value: float) -> None:
        value = check.nonnegative(value, "eta")
        if self._own_step_size:
            setattr(self.rule, self._own_step_size, value)
        elif "eta" in self.rule.settings_used:
            self.options = replace(self.options, eta=value)
        else:
            raise ValueError(f"{type(self.rule).__name__} has no attribute lr or eta to set")
        self._eta_was_set = True

    @property
    def _own_step_size(self) -> str | None:
        return next((name for name in ("lr", "eta") if name in vars(self.rule)), None)

    @property
    def log_reference(self) -> Tensor | None:
        """log π_ref [S, A], if there is a reference and the MDP is known."""
        return self.behaviour.log_reference

    def log_pi(self) -> Tensor:
        """Return log π [S, A] in a known MDP, with -inf at the masked actions."""
        return self.behaviour.log_pi()

    @torch.no_grad()
    def evaluate(
        self, episodes: int = 20, greedy: bool = True, *, max_steps: int = 10_000, seed: int = 0
    ) -> Episodes:
        """Play episodes in new environments, on fixed seeds that are apart from training's.

        An agent that was given a vector environment, or one that cannot be copied, has no others.
        It plays in those, and warns that training's episodes under way are then started afresh.

        Args:
            greedy: take the likeliest action, and otherwise draw one.
            max_steps: stop an episode here, with a warning.
            seed: chooses another set of episodes.
        """
        self._require_open()
        episodes = check.integer(episodes, "episodes")
        max_steps = check.integer(max_steps, "max_steps")
        rng = np.random.default_rng(
            [self.options.seed, _EVALUATION, check.integer(seed, "seed", 0)]
        )
        with evaluation_stream(self.source, self._stream, episodes) as stream:
            return play(stream, self.behaviour, episodes, greedy, max_steps, rng)

    def settings(self) -> dict[str, Any]:
        """Return the hyperparameters, flat and in plain values, with the networks' names."""
        reference = self.behaviour.reference
        values: dict[str, Any] = {
            "env": self.source.name,
            "reference": reference and reference.kind,
        }
        values |= vars(self._first_options) | {"tau": self.tau, "inputs": self.policy.inputs}
        values["solver"] = find_solver(self.options.solver).name
        if not isinstance(self.options.family, str):
            values["family"] = (
                f"{self.options.family.__module__}.{self.options.family.__qualname__}"
            )
        networks = [("net", "hidden", self.policy), ("critic", "critic_hidden", self.critic.model)]
        for key, widths_key, adapter in networks:
            kind = "convolutional" if isinstance(adapter.net, Convolutional) else "perceptron"
            widths = list(values.pop(widths_key))
            values[key] = f"{kind}{widths}" if adapter.is_built_in else type(adapter.net).__name__
        if values.pop("critic_activation") == "relu" and self.critic.model.is_built_in:
            values["critic"] += " with ReLU"
        if type(self.rule) is not NPG:
            values["rule"] = type(self.rule).__name__
            values |= {f"rule.{key}": x for key, x in self.rule.hyperparameters().items()}
        return values | {f"env_kwargs.{key}": _plain(x) for key, x in self._env_kwargs.items()}

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all but `policy.state_dict()`, in tensors and plain values.

        A known model's episodes are stored as they are. Other episodes are stored as a seed and
        the actions since, and are played again by the next step. If that leads elsewhere, the step
        warns and starts new episodes, as it always does in a vector environment of the user's. Of
        what an environment keeps between episodes, only a normalising wrapper's moments are stored.
        """
        return {
            "steps": self.steps,
            "env_steps": self.env_steps,
            "tau": self.tau,
            "critic": self.critic.state_dict(),
            "rule": self._runner.state_dict(),
            "unsaved": list(self._runner.unsaved),
            "environments": copy.deepcopy(self._stream.state_dict()),
            "pool": astuple(self._pool),
            "notes": dict(self.notes),
            "masks": list(self.policy.outside_masks),
            "defaults": dict(self._stored_defaults),
            "unbroken": self._stream.is_unbroken,
            **({"eta": self.eta} if self._eta_was_set else {}),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`, with the settings that its run began with."""
        missing = sorted({"steps", "env_steps", "tau", "critic", "environments"} - set(state))
        if missing:
            raise ValueError(f"this is not the state of a SampledNPG: it has no {missing}")
        state = legacy.upgraded_agent_state(state)
        self.critic.require_fitting(state["critic"])
        self._stream.load_state_dict(copy.deepcopy(state["environments"]))
        self._stream.is_unbroken = state["unbroken"]
        self.critic.load_state_dict(state["critic"])
        self._runner.load_state_dict(state["rule"], state.get("unsaved", []))
        self._follow_defaults(state["defaults"])
        self._pool = WeightPool(*state["pool"])
        self.notes = dict(state["notes"])
        self.policy.outside_masks = list(state["masks"])
        self.policy.statistics = self._stream.statistics()
        self.steps = state["steps"]
        self.env_steps = state["env_steps"]
        self.tau = state["tau"]
        if "eta" in state:
            self.eta = state["eta"]

    def close(self) -> None:
        """Close the environments that the agent made. One that it was given stays open."""
        if not self._closed:
            self.source.close()
        self._closed = True

    def __enter__(self) -> "SampledNPG":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"SampledNPG({self.source.name}, tau={self.tau:g}, gamma={self.gamma:g}, "
            f"env_steps={self.env_steps})"
        )

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the agent is closed")


def _plain(value: Any) -> Any:
    return value if type(value) in (bool, int, float, str, type(None)) else repr(value)
