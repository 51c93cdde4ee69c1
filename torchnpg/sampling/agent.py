"""Entropy-regularized natural policy gradient from rollouts."""

import copy
import inspect
import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._modes import untracked
from torchnpg.algorithms.trust_region import Move, TrustRegion
from torchnpg.policies.functional import trainable
from torchnpg.sampling import certificate, estimators
from torchnpg.sampling.cautions import cautions
from torchnpg.sampling.environments.sources import open_source
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.episodes import Episodes, evaluation_stream, play
from torchnpg.sampling.estimators import Pool, Sample
from torchnpg.sampling.parts import Parts
from torchnpg.sampling.rollouts import Batch, collect, draw_seed
from torchnpg.sampling.settings import Settings, checked_keys
from torchnpg.sampling.step import SampledStep
from torchnpg.sampling.surrogate import Surrogate

_TRAINING, _EVALUATION = 0, 1  # separate streams of random numbers


class SampledNPG:
    """θ ← θ + size·(F̂ + damping·I)⁻¹ĝ, eq. (15) with F and ∇V_τ estimated from rollouts.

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
        wrappers: for each copy, from the inside out: callables, import paths, or dicts of such a
            `_target_` and its arguments.
        info: keys of the environment's `info`, whose means each step reports.
        audit: for a known model, measure each step's `cosine`, at the cost of an exact solve.
        settings: the fields of `Settings`, which docs/config.md explains under `env`.

    Attributes:
        policy: an `Actor`. `policy.act(observation)` gives an action.
        options: the `Settings`, with every default filled in.
        mdp, lqr: the known model with this agent's discount, or None.
        resumes_exactly: whether a run that is restored by `load_state_dict` is promised to equal
            the unbroken one, bit for bit.
        certify: set it, and each step has a `certificate`. The update is the same.
        notes: what it has warned of, by kind.
    """

    def __init__(
        self,
        net: nn.Module | None,
        env: Any,
        tau: float | None = None,
        gamma: float | None = None,
        *,
        reference: Any = None,
        critic: nn.Module | None = None,
        wrappers: Sequence[Any] = (),
        env_kwargs: Mapping[str, Any] | None = None,
        info: Sequence[str] = (),
        audit: bool = True,
        **settings: Any,
    ) -> None:
        asked = Settings(tau=tau, gamma=gamma, **settings)
        given = asked if asked.rescale is not None else replace(asked, rescale=net is None)
        self.source = source = open_source(env, given, env_kwargs, wrappers)
        with ExitStack() as unless_built:
            unless_built.callback(source.close)
            self.parts = parts = Parts(source, asked, net, critic, reference)
            unless_built.pop_all()
        self.policy, self.options, self.mdp, self.lqr = (
            parts.actor,
            parts.settings,
            source.mdp,
            source.lqr,
        )
        self.tau, self.gamma, self.batch_size = parts.tau, parts.gamma, parts.batch_size
        self.audit, self.info, self.resumes_exactly = audit, checked_keys(info), source.seeded
        self.steps = self.env_steps = 0
        self.certify, self.notes = False, dict[str, str]()
        self._stream = Stream(source.training, parts.horizon if asked.stagger else None)
        self._pool, self._kwargs, self._closed = Pool(), dict(env_kwargs or {}), False

    @untracked
    def step(self) -> SampledStep:
        """Collect a batch and update the policy and the critic. A failure changes nothing."""
        started, parts, actor, options = time.perf_counter(), self.parts, self.policy, self.options
        with self._undone_on_failure():
            rng = np.random.default_rng([options.seed, _TRAINING, self.steps])
            batch = self._collect(rng)

            codes, reference = parts.seen(batch.codes), parts.reference_at(batch)
            actor.features.observe(torch.from_numpy(codes).to(actor.device))
            rewards = estimators.soft_rewards(batch, self.tau, reference)
            v, v_next = parts.critic.along(batch, codes, parts.seen(batch.following))
            gae = estimators.advantages(batch, rewards, v, v_next, self.gamma, options.gae_lambda)
            first, rows = estimators.distinct(batch, parts.states_repeat)
            sample = replace(Sample.of(batch, gae, rows, options), mass=self._mass(batch))

            states, mask = codes[first], parts.allowed(batch.codes[first], batch.mask[first])
            network = actor.linearized(states, parts.solving_dtype)
            policy = actor.checked(network.graph[1].detach(), mask)
            solved = estimators.natural_gradient(network, policy, sample, options, rng)
            check.require_finite(w := solved.cg.direction, "the natural gradient")
            found: dict[str, Any] = {"cosine": parts.cosine(w, self.tau) if self.audit else None}
            if self.certify:
                found["certificate"] = certificate.of(parts, batch, gae, sample, solved, self.steps)

            surrogate = Surrogate(actor, states, mask, policy, sample, self.tau / (1 - self.gamma))
            move = self._search(surrogate, w, solved.F.curvature(w))

            found["explained_variance"] = parts.critic.fit(codes, v, v + gae, rng)
            found |= self._figures(batch, reference, move)
            self.steps, self.env_steps = self.steps + 1, self.env_steps + len(batch.actions)
        seconds = time.perf_counter() - started
        return SampledStep(self.env_steps, cg=solved.cg, seconds=seconds, **found)

    def _collect(self, rng: np.random.Generator) -> Batch:
        backend, parts = self.source.training, self.parts
        self._stream.resume(draw_seed(rng))
        backend.boundary.watched = {key: [] for key in self.info}
        batch = collect(self._stream, parts.behaviour, parts.horizon, rng)
        outside = {name for name in backend.boundary.masks_seen if "observation" not in name}
        self.policy.outside_masks = sorted({*self.policy.outside_masks, *outside})
        self.policy.statistics = self._stream.statistics()
        for kind, message in cautions(batch, self.policy, self.options, backend.limit):
            if kind not in self.notes:
                self.notes[kind] = message
                warnings.warn(message, stacklevel=5)
        return batch

    def _mass(self, batch: Batch) -> float:
        if self.options.weighting != "discounted" or self.parts.released:
            return 1.0
        self._pool, mass = self._pool.with_batch(batch, self.gamma)
        return mass

    def _search(self, surrogate: Surrogate, direction: Tensor, curvature: float) -> Move:
        """A batch of little mass gets a step that is as much shorter. The first try aims below the
        limit, since the quadratic model of the KL is as often under as over."""
        mass, max_kl = surrogate.sample.mass, self.options.max_kl
        limit = max_kl and max_kl * min(mass, 1.0) ** 2
        region = TrustRegion(limit, self.options.eta, aim=0.9, shrink=0.8, backtracks=20)
        return surrogate.search(region, direction, curvature / mass if mass else 0.0)

    def _figures(self, batch: Batch, reference: Any, move: Move) -> dict[str, Any]:
        acted, actions = batch.policy, self.policy.actions
        watched = self.source.training.boundary.watched
        figures = {
            "returns": tuple(batch.returns.tolist()),
            "lengths": tuple(batch.lengths.tolist()),
            "entropy": float(acted.entropy().sum(1).mean()),
            "kl_to_reference": reference and float(acted.kl(reference).sum(1).mean()),
            "info": {key: float(np.mean(seen)) for key, seen in watched.items() if seen},
            **{key: getattr(move, key) for key in ("size", "kl", "backtracks", "rejected")},
        }
        if actions.is_continuous:
            figures["scale"] = math.exp(acted.z[..., 1].mean())
            figures["clipped"] = actions.clipped(batch.actions)
        return figures

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        self._require_open()
        moved = [*trainable(self.policy.network), *self.policy.features.buffers()]
        state, before = self.state_dict(), [tensor.clone() for tensor in moved]
        try:
            yield
        except BaseException:
            self.load_state_dict(state)
            for tensor, old in zip(moved, before, strict=True):
                tensor.copy_(old)
            raise

    @property
    def tau(self) -> float:
        """It may be changed between steps."""
        return self._tau

    @tau.setter
    def tau(self, value: float) -> None:
        self._tau = check.nonnegative(value, "tau")

    @property
    def log_reference(self) -> Tensor | None:
        """log π_ref [S, A], if there is a reference and the MDP is known."""
        return self.parts.log_reference

    def log_pi(self) -> Tensor:
        """log π [S, A] in a known MDP; -inf where the model or the reference masks an action."""
        return self.parts.log_pi()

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
        episodes, max_steps = (
            check.integer(episodes, "episodes"),
            check.integer(max_steps, "max_steps"),
        )
        rng = np.random.default_rng(
            [self.options.seed, _EVALUATION, check.integer(seed, "seed", 0)]
        )
        with evaluation_stream(self.source, self._stream, episodes) as stream:
            return play(stream, self.parts.behaviour, episodes, greedy, max_steps, rng)

    def settings(self) -> dict[str, Any]:
        """The hyperparameters, flat and in plain values."""
        kwargs = {f"env_kwargs.{key}": _plain(value) for key, value in self._kwargs.items()}
        return self.parts.described() | {"tau": self.tau} | kwargs

    def state_dict(self) -> dict[str, Any]:
        """All but `policy.state_dict()`, as a copy in tensors and plain values.

        A known model's episodes are stored as they are. Other episodes are stored as a seed and
        the actions since, and are played again by the next step. If that leads elsewhere, the step
        warns and starts new episodes, as it always does in a vector environment of the user's. Of
        what an environment keeps between episodes, only a normalising wrapper's moments are stored.
        """
        return {
            "steps": self.steps,
            "env_steps": self.env_steps,
            "tau": self.tau,
            "critic": self.parts.critic.state_dict(),
            "environments": copy.deepcopy(self._stream.state_dict()),
            "pool": astuple(self._pool),
            "notes": dict(self.notes),
            "masks": list(self.policy.outside_masks),
            "released": self.parts.released,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A state of format version 2 makes the agent go on as that release would have."""
        if missing := sorted({"steps", "env_steps", "tau", "critic", "environments"} - set(state)):
            raise ValueError(f"this is not the state of a SampledNPG: it has no {missing}")
        episodes = state["environments"] or ({} if state["steps"] else None)
        self.parts.critic.require_own(state["critic"])
        self._stream.load_state_dict(copy.deepcopy(episodes))
        self.parts.critic.load_state_dict(state["critic"])
        self.parts.released = state.get("released", True)
        staggers = self.options.stagger and not self.parts.released
        self._stream.horizon = self.parts.horizon if staggers else None
        self._pool, self.notes = Pool(*state.get("pool", ())), dict(state.get("notes", {}))
        self.policy.outside_masks = list(state.get("masks", []))
        self.policy.statistics = self._stream.statistics()
        self.steps, self.env_steps, self.tau = state["steps"], state["env_steps"], state["tau"]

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


def _spell_out(constructor: Any) -> None:
    """Show each setting in the signature, for `help` and for the command."""
    own = inspect.signature(constructor)
    named = [x for x in own.parameters.values() if x.kind is not x.VAR_KEYWORD]
    named += [
        inspect.Parameter(
            x.name, inspect.Parameter.KEYWORD_ONLY, default=x.default, annotation=x.type
        )
        for x in fields(Settings)
        if x.name not in own.parameters
    ]
    constructor.__signature__ = own.replace(parameters=named)


_spell_out(SampledNPG.__init__)
