"""Entropy-regularized natural policy gradient from rollouts."""

import copy
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.fisher.forms import softmax_fisher
from torchnpg.fisher.solvers.choice import SOLVERS
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import trainable
from torchnpg.sampling import estimators
from torchnpg.sampling.actor import Actor, checked_widths
from torchnpg.sampling.environments.sources import open_source
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.learned_critic import LearnedCritic, explained_variance
from torchnpg.sampling.reference import Reference
from torchnpg.sampling.rollouts import Batch, Episodes, collect, draw_seed, play
from torchnpg.sampling.step import SampledStep
from torchnpg.sampling.trust_region import Surrogate, first_size, line_search
from torchnpg.sampling.yardstick import ExactDirection
from torchnpg.values.log_domain import entropy, kl, log_softmax

_TRAINING, _EVALUATION = 0, 1  # separate streams of random numbers
_EVALUATION_COPIES = 32


class SampledNPG:
    """θ ← θ + size·(F̂ + damping·I)⁻¹ĝ, eq. (15) with F and ∇V_τ estimated from rollouts.

    Args:
        net: maps observations to logits, and is trained in place; None for a perceptron with
            `hidden` layers. `Actor` describes its `inputs` and `output`.
        env: an id (made with `env_kwargs`), a function that makes an environment, an environment
            (which is deep-copied), a vector environment, or an MDP, bare or from `to_gymnasium`.
        gamma: by default a known MDP's own, and otherwise 0.99.
        reference: penalise τ·KL(π ‖ π_ref) in the place of rewarding entropy, which is also a bonus
            for staying alive. A network, of which a frozen copy is kept; "uniform"; or for a known
            MDP log-probabilities [S, A]. An action to which it gives probability 0 is masked.
        n_envs, batch_size: each step takes `batch_size` transitions, rounded up to a multiple of
            the `n_envs` copies. A vector environment has its own number of copies.
        max_kl, eta: the trust region, and a cap on the size in the units of eq. (15). Either may be
            None; without `max_kl` there is no line search.
        weighting: of states in F̂ and ĝ: "undiscounted", or "discounted" by γᵗ as in eq. (14).
        centre: subtract the batch's mean advantage. It lowers the variance, at a bias of O(1/N).
        normalize: standardise Box observations; by default only for the built-in perceptron in an
            unknown model. The first batch sets the moments, which changes what a trained net does.
            Later changes to them are kept inside the trust region.
        critic_updates, critic_batch: Adam's steps on each batch, and the rows in each.
        max_episode_steps: a time limit. A known MDP always has one, by default where γᵗ = 0.001.
        audit: for a known MDP, measure each step's `cosine`, at the cost of an exact solve.

    Attributes:
        policy: an `Actor`, from raw observations to logits.
        mdp: the known model with this agent's discount, or None.
        resumes_exactly: whether a run that is restored by `load_state_dict` is promised to equal
            the unbroken one, bit for bit.
    """

    def __init__(
        self,
        net: nn.Module | None,
        env: Any,
        tau: float = 0.01,
        gamma: float | None = None,
        *,
        reference: Any = None,
        n_envs: int = 16,
        batch_size: int = 1024,
        max_kl: float | None = 0.01,
        eta: float | None = None,
        damping: float = 0.01,
        cg_iterations: int | None = 10,
        solver: str = "auto",
        gae_lambda: float = 0.95,
        weighting: str = "undiscounted",
        centre: bool = True,
        normalize: bool | None = None,
        inputs: str = "auto",
        output: str = "logits",
        hidden: Sequence[int] = (64, 64),
        critic_hidden: Sequence[int] = (64, 64),
        critic_lr: float = 1e-3,
        critic_updates: int = 40,
        critic_batch: int = 256,
        max_episode_steps: int | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        audit: bool = True,
        seed: int = 0,
    ) -> None:
        if max_kl is None and eta is None:
            raise ValueError("give max_kl or eta, or both: without either a step has no size")
        self.tau, self.audit = tau, audit
        self.steps = self.env_steps = 0
        self._options: dict[str, Any] = {
            "max_kl": _optional(check.positive, max_kl, "max_kl"),
            "eta": _optional(check.positive, eta, "eta"),
            "damping": check.nonnegative(damping, "damping"),
            "cg_iterations": _optional(check.integer, cg_iterations, "cg_iterations"),
            "solver": check.one_of(solver, "solver", SOLVERS),
            "gae_lambda": check.fraction(gae_lambda, "gae_lambda"),
            "weighting": check.one_of(weighting, "weighting", estimators.WEIGHTINGS),
            "centre": _flag(centre, "centre"),
            "net": f"perceptron{list(checked_widths(hidden))}"
            if net is None
            else type(net).__name__,
            "critic": f"perceptron{list(checked_widths(critic_hidden))}",
            "critic_lr": check.positive(critic_lr, "critic_lr"),
            "critic_updates": check.integer(critic_updates, "critic_updates"),
            "critic_batch": check.integer(critic_batch, "critic_batch"),
            "max_episode_steps": _optional(check.integer, max_episode_steps, "max_episode_steps"),
            "seed": check.integer(seed, "seed", 0),
        }
        options, batch_size = self._options, check.integer(batch_size, "batch_size")
        gamma = None if gamma is None else check.discount(gamma)
        self._source = source = open_source(
            env, check.integer(n_envs, "n_envs"), gamma, options["max_episode_steps"], env_kwargs
        )
        self.mdp, self.resumes_exactly = source.mdp, source.seeded
        self.gamma = source.mdp.gamma if source.mdp else 0.99 if gamma is None else gamma
        self._stream = Stream(source.training)
        # Two steps at least, since a copy may spend one on a reset.
        self._horizon = max(2, math.ceil(batch_size / source.training.num_envs))
        self.batch_size = self._horizon * source.training.num_envs

        by_default = net is None and source.mdp is None
        normalize = by_default if normalize is None else _flag(normalize, "normalize")
        spaces = source.observation_space, source.training.single_action_space
        self.policy = Actor(
            net,
            *spaces,
            normalize=normalize,
            inputs=inputs,
            output=output,
            hidden=hidden,
            seed=seed,
        )
        trainable(self.policy.net)
        layout = self.policy.layout
        check.require_memory(48 * self.batch_size * layout.size, "a batch of observations")
        self._critic = LearnedCritic(
            layout,
            critic_hidden,
            *(options[key] for key in ("critic_lr", "critic_updates", "critic_batch")),
            seed=options["seed"] + 1,
        )
        self._table: np.ndarray | None = None  # the codes of a known model's states
        if source.mdp is not None:
            states = np.arange(source.mdp.n_states)
            self._table = layout.codes(
                states if source.observations is None else source.observations
            )
            options["max_episode_steps"] = source.training.max_episode_steps
        table = None if self._table is None else torch.from_numpy(self._table)
        self._reference = (
            None if reference is None else Reference(reference, source, self.policy, table)
        )
        options |= {"normalize": normalize, "inputs": self.policy.inputs, "output": output}
        options |= {f"env_kwargs.{key}": _plain(value) for key, value in (env_kwargs or {}).items()}
        self._closed = self._warned = False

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
        table = self._reference.table if self._reference else None
        return None if table is None or self.mdp is None else table.to(self.mdp.device, copy=True)

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> SampledStep:
        """Collect a batch and update the policy and the critic. A failure changes nothing."""
        self._require_open()
        started, state = time.perf_counter(), self.state_dict()
        moved = [*trainable(self.policy.net), *self.policy.features.buffers()]
        before = [tensor.clone() for tensor in moved]
        try:
            rng = np.random.default_rng([self._options["seed"], _TRAINING, self.steps])
            self._stream.resume(draw_seed(rng))
            batch = collect(self._stream, self._act, self._horizon, rng)
            figures = self._learn(batch, rng)
            self.steps, self.env_steps = self.steps + 1, self.env_steps + len(batch.actions)
        except BaseException:
            self.load_state_dict(state)
            for tensor, old in zip(moved, before, strict=True):
                tensor.copy_(old)
            raise
        return SampledStep(
            env_steps=self.env_steps,
            returns=tuple(batch.returns.tolist()),
            lengths=tuple(batch.lengths.tolist()),
            seconds=time.perf_counter() - started,
            **figures,
        )

    def _learn(self, batch: Batch, rng: np.random.Generator) -> dict[str, Any]:
        options, actor, gamma = self._options, self.policy, self.gamma
        codes = self._seen(batch.codes)
        actor.features.observe(torch.from_numpy(codes).to(actor.device))
        log_ref = self._reference(batch.codes, batch.log_pi > -np.inf) if self._reference else None

        rewards = estimators.soft_rewards(batch, self.tau, log_ref)
        v, v_next = self._critic(codes), self._critic(self._seen(batch.following))
        advantages = estimators.advantages(batch, rewards, v, v_next, gamma, options["gae_lambda"])
        weights = self._weights(batch)
        scaled = estimators.scaled(advantages, weights, gamma, options["centre"])

        distinct, rows = estimators.distinct(
            batch, self.mdp is not None or actor.layout.is_discrete
        )
        states = torch.from_numpy(codes[distinct]).to(actor.device)
        log_pi = self._log_policy(codes[distinct], batch.log_pi[distinct] > -np.inf)
        totals, target = estimators.regression(log_pi, rows, batch.actions, weights, scaled)
        form = "matrix_free" if options["solver"] in ("auto", "cg") else "auto"
        inputs = actor.features(states)
        F = softmax_fisher(actor.network, inputs, log_pi, totals, form=form, output=actor.output)
        solving = (options[key] for key in ("damping", "cg_iterations", "solver"))
        cg = F.fit(target, **estimators.solver_options(*solving))
        check.require_finite(cg.direction, "the natural gradient")
        cosine = self._exact(self.mdp).cosine(cg.direction) if self.mdp and self.audit else None

        size = first_size(
            float(cg.direction @ (F @ cg.direction)), options["max_kl"], options["eta"]
        )
        surrogate = Surrogate(states, log_pi, totals, target, self.tau / (1 - gamma))
        move = line_search(actor, surrogate, cg.direction, size, options["max_kl"])
        self._critic.fit(codes, v + advantages, rng)

        acted = torch.from_numpy(batch.log_pi)
        return vars(move) | {
            "entropy": float(entropy(acted).mean()),
            "kl_to_reference": (
                None if log_ref is None else float(kl(acted, torch.from_numpy(log_ref)).mean())
            ),
            "cg": cg,
            "explained_variance": explained_variance(v, v + advantages),
            "cosine": cosine,
        }

    @torch.no_grad()
    def log_pi(self) -> Tensor:
        """log π [S, A] in a known MDP; -inf where the model or the reference masks an action."""
        if self.mdp is None or self._table is None:
            raise ValueError("log_pi needs a known MDP; call agent.policy(observations) for logits")
        reference = self.log_reference
        mask = self.mdp.mask if reference is None else reference > -math.inf
        return self._log_policy(self._table, mask.cpu().numpy()).to(self.mdp.device)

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
        key = [self._options["seed"], _EVALUATION, check.integer(seed, "seed", 0)]
        rng, fresh = np.random.default_rng(key), self._source.fresh
        if fresh is None:
            if self.steps:
                warnings.warn(
                    "evaluating in the training environment, whose episodes under way are dropped. "
                    "Pass an id or a function as env to keep them apart",
                    stacklevel=3,
                )
            stream = self._stream
        else:
            stream = Stream(fresh(episodes if self.mdp else min(episodes, _EVALUATION_COPIES)))
        try:
            return play(stream, self._act, episodes, greedy, max_steps, rng)
        finally:
            if fresh is None:
                stream.load_state_dict(None)
            else:
                stream.env.close()

    def settings(self) -> dict[str, Any]:
        """The hyperparameters, flat and in plain values."""
        return {
            "env": self._source.name,
            "tau": self.tau,
            "gamma": self.gamma,
            "reference": self._reference.kind if self._reference else None,
            "n_envs": self._stream.shape[0],
            "batch_size": self.batch_size,
            **self._options,
        }

    def state_dict(self) -> dict[str, Any]:
        """All but `policy.state_dict()`, as a copy in tensors and plain values.

        A known model's episodes are stored as they are. Other episodes are stored as a seed and
        the actions since, and are played again by the next step. If that leads to other
        observations, the step warns and starts new episodes, as it always does in a vector
        environment of the user's. What an environment keeps between episodes is not stored.
        """
        return {
            "steps": self.steps,
            "env_steps": self.env_steps,
            "tau": self.tau,
            "critic": self._critic.state_dict(),
            "environments": copy.deepcopy(self._stream.state_dict()),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if missing := sorted({"steps", "env_steps", "tau", "critic", "environments"} - set(state)):
            raise ValueError(f"this is not the state of a SampledNPG: it has no {missing}")
        self._stream.load_state_dict(copy.deepcopy(state["environments"]))
        self._critic.load_state_dict(state["critic"])
        self.steps, self.env_steps, self.tau = state["steps"], state["env_steps"], state["tau"]

    def close(self) -> None:
        """Close the environments that the agent made. One that it was given stays open."""
        if not self._closed and not self._source.borrowed:
            self._source.training.close()
        self._closed = True

    def __enter__(self) -> "SampledNPG":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"SampledNPG({self._source.name}, tau={self.tau:g}, gamma={self.gamma:g}, "
            f"env_steps={self.env_steps})"
        )

    def _seen(self, codes: np.ndarray) -> np.ndarray:
        """The policy's codes from the stream's, which in a known model are states."""
        return codes if self._table is None else self._table[codes[:, 0].astype(np.int64)]

    def _act(self, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        if not mask.any(1).all():
            raise ValueError('info["action_mask"] allows no action, though the episode is not over')
        if self._reference and self._reference.kind != "uniform":
            mask = self._reference(codes, mask) > -np.inf
        return self._log_policy(self._seen(codes), mask).cpu().numpy()

    def _log_policy(self, codes: np.ndarray, mask: np.ndarray) -> Tensor:
        logits = self.policy.logits(torch.from_numpy(codes))
        logits = torch.where(torch.from_numpy(mask).to(logits.device), logits, -math.inf)
        if not math.isfinite(logits.amax(1).sum()):
            (row,) = check.first(~logits.amax(1).isfinite())
            raise ValueError(f"net gives the logits {logits[row].tolist()}, which are no policy")
        return log_softmax(logits)

    def _weights(self, batch: Batch) -> np.ndarray:
        earliest = int(batch.time.min())
        discounted = self._options["weighting"] == "discounted"
        if discounted and self.gamma**earliest < 1e-3 and not self._warned:
            self._warned = True
            warnings.warn(
                f"every state of this batch is {earliest} or more steps into its episode, so "
                'weighting="discounted" cannot give it the distribution of eq. (14). Set '
                "max_episode_steps, or raise batch_size",
                stacklevel=6,
            )
        return estimators.state_weights(batch, self.gamma, self._options["weighting"])

    def _exact(self, mdp: MDP) -> ExactDirection:
        actor = self.policy
        features = actor.features(torch.as_tensor(self._table, device=actor.device))
        log_pi, reference = self.log_pi().to(actor.device), self.log_reference
        return ExactDirection(
            mdp, actor.network, features, log_pi, self.tau, reference=reference, output=actor.output
        )

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the agent is closed")


def _optional(checked: Any, value: Any, name: str) -> Any:
    return None if value is None else checked(value, name)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _plain(value: Any) -> Any:
    return value if type(value) in (bool, int, float, str, type(None)) else repr(value)
