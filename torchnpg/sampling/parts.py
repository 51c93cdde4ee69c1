"""An agent's actor, critic and reference, made to fit its environment."""

import math
import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
import torchnpg.lqr as lqr
from torchnpg.policies.families import Samplable
from torchnpg.policies.functional import trainable
from torchnpg.sampling.actor import HIDDEN, Actor
from torchnpg.sampling.built_in import Convolutional
from torchnpg.sampling.environments.boundary import MASK, SEED_BITS
from torchnpg.sampling.environments.codes import Layout
from torchnpg.sampling.environments.sources import Source
from torchnpg.sampling.learned_critic import LearnedCritic
from torchnpg.sampling.reference import Reference
from torchnpg.sampling.rollouts import Batch
from torchnpg.sampling.settings import IMAGE_BATCH, Settings
from torchnpg.sampling.yardstick import ExactDirection, cosine_in


class Parts:
    """
    Attributes:
        horizon: the steps that each copy takes in a batch.
        states_repeat: whether equal states are common enough to be worth sharing a row of F.
    """

    def __init__(
        self, source: Source, asked: Settings, net: nn.Module | None, critic: Any, reference: Any
    ) -> None:
        self.source, model, count = source, source.mdp or source.lqr, source.training.count
        actions, own = source.training.boundary.actions, net is None
        _warn_of_unused(asked, source, net, critic)
        self.gamma = model.gamma if model else 0.99 if asked.gamma is None else asked.gamma
        if own and source.lqr and asked.hidden is None:
            net = nn.utils.skip_init(
                nn.Linear, *source.lqr.B.shape, bias=False, dtype=torch.float64
            )
            nn.init.zeros_(net.weight)  # type: ignore[arg-type]
        defaults = {"hidden": HIDDEN, "normalize": own and not model, "rescale": own}
        self._plain_critic_batch = asked.completed(False).critic_batch
        if asked.convolutions and Convolutional.suits(source.training.boundary.layout):
            defaults["critic_batch"] = IMAGE_BATCH
        settings: Any = asked.completed(actions.is_continuous, **defaults)
        # Two steps at least, since a copy may spend one on a reset.
        self.horizon = max(2, math.ceil(settings.batch_size / count))
        self.tau, self.batch_size = settings.tau, self.horizon * count
        limit = source.training.limit if model else settings.max_episode_steps
        self.settings: Settings = replace(
            settings,
            gamma=self.gamma,
            n_envs=count,
            batch_size=self.batch_size,
            max_episode_steps=limit,
        )

        self.actor = Actor(net, source.observation_space, actions.space, **asdict(self.settings))
        trainable(self.actor.network)
        layout = self.actor.layout
        each = 12 if layout.parts == layout.images else 48
        check.require_memory(each * self.batch_size * layout.size, "a batch of observations")
        if critic is not None and {*map(id, self.actor.parameters())} & {
            *map(id, getattr(critic, "parameters", list)())
        }:
            raise ValueError(
                "the critic shares parameters with the policy, so fitting it would move the policy "
                "outside the trust region. Give it a copy"
            )
        self.critic = LearnedCritic(layout, self.settings, critic)
        self.states_repeat = source.mdp is not None or layout.is_discrete

        self._table: np.ndarray | None = None  # the codes of a known MDP's states
        if source.mdp is not None:
            states = np.arange(source.mdp.n_states)
            self._table = layout.codes(
                states if source.observations is None else source.observations
            )
        self.reference = None
        if reference is not None:
            self.reference = Reference(reference, self.actor, source.mdp, self._table)
        if self._table is not None and source.observations is None:
            self.actor.allowed = MaskTable(self._allowed_in_model())
        elif self.reference and self._table is None:
            self.actor.allowed = self.reference.allowed
        if source.observations is not None and not self._allowed_in_model().all():
            self.actor.outside_masks = [f'info["{MASK}"]']
        self._released = False

    @property
    def released(self) -> bool:
        """Whether to compute as format version 2 did, for a run that it stored."""
        return self._released

    @released.setter
    def released(self, value: bool) -> None:
        if value != self._released:
            self.source.training.seed_bits = 32 if value else SEED_BITS
            self.critic.rows = self._plain_critic_batch if value else self.settings.critic_batch
            for actor in (self.actor, self.reference and self.reference.network):
                if actor:
                    actor.as_released(value)
        self._released = value

    @property
    def cuts_short(self) -> bool:
        return bool(self.settings.cg_iterations) and self.settings.solver in ("auto", "cg")

    @property
    def solving_dtype(self) -> torch.dtype:
        """A solve that runs to its tolerance, or that factorizes, needs float64."""
        return self.actor.dtype if self.cuts_short else torch.float64

    def seen(self, codes: np.ndarray) -> np.ndarray:
        """The policy's codes from the stream's, which in a known MDP are states."""
        return codes if self._table is None else self._table[codes[:, 0].astype(np.int64)]

    def allowed(self, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return self.reference.allowed(codes, mask) if self.reference else mask

    def behaviour(self, codes: np.ndarray, mask: np.ndarray) -> Samplable:
        return self.actor.policy(self.seen(codes), self.allowed(codes, mask))

    def reference_at(self, batch: Batch) -> Samplable | None:
        return self.reference(batch.codes, batch.mask) if self.reference else None

    @property
    def log_reference(self) -> Tensor | None:
        table, mdp = self.reference.table if self.reference else None, self.source.mdp
        return None if table is None or mdp is None else table.to(mdp.device, copy=True)

    @torch.no_grad()
    def log_pi(self) -> Tensor:
        if self.source.mdp is None or self._table is None:
            raise ValueError("log_pi needs a known MDP; call agent.policy(observations) for logits")
        policy = self.actor.policy(self._table, self._allowed_in_model(), torch.float64)
        return policy.z[:, 0].to(self.source.mdp.device)

    @property
    def has_exact_lqr(self) -> bool:
        """Whether the policy is N(K x, diag σ²) in an LQR problem, with entropy as its bonus."""
        net, actor = self.actor.net, self.actor
        linear = type(net) is nn.Linear and net.bias is None and net.weight.requires_grad
        plain = actor.features.moments is None and self.reference is None
        return bool(self.source.lqr and linear and plain and actor.head.log_std is not None)

    def lqr_evaluation(self, tau: float) -> lqr.Evaluation | None:
        """None unless `has_exact_lqr`, and while the gain is unstable."""
        if not (self.source.lqr and self.has_exact_lqr):
            return None
        gain, log_std = (p.detach().cpu().clone() for p in self.actor.network.parameters())
        stable = self.source.lqr.radius(gain) < 1
        return lqr.evaluate(self.source.lqr, gain, log_std, tau) if stable else None

    def cosine(self, direction: Tensor, tau: float) -> float | None:
        """With the exact natural gradient, where there is one."""
        if now := self.lqr_evaluation(tau):
            return cosine_in(now.fisher, direction.cpu(), now.direction)
        if self.source.mdp is None:
            return None
        actor = self.actor
        features = actor.features(torch.as_tensor(self._table, device=actor.device))
        at = self.source.mdp, actor.network, features, self.log_pi().to(actor.device), tau
        return ExactDirection(*at, reference=self.log_reference, output=actor.output).cosine(
            direction
        )

    def described(self) -> dict[str, Any]:
        """The settings in plain values, with the networks in the place of their widths."""
        found = asdict(self.settings) | {"inputs": self.actor.inputs}
        for key, widths, built_in, net in (
            ("net", found.pop("hidden"), self.actor.is_built_in, self.actor.net),
            ("critic", found.pop("critic_hidden"), self.critic.is_built_in, self.critic.net),
        ):
            kind = "convolutional" if isinstance(net, Convolutional) else "perceptron"
            found[key] = f"{kind}{list(widths)}" if built_in else type(net).__name__
        return {
            "env": self.source.name,
            "reference": self.reference and self.reference.kind,
        } | found

    @torch.no_grad()
    def outputs(self) -> dict[str, Tensor]:
        """What each network computes, on fixed observations and in float64."""
        codes = self.actor.layout.example(5)
        found = {"policy network": self.actor.parameters_at(codes, torch.float64)}
        if self.reference and self.reference.network:
            found["reference network"] = self.reference.network.parameters_at(codes, torch.float64)
        return found | (
            {} if self.critic.is_built_in else {"critic network": self.critic.at(codes)}
        )

    def _allowed_in_model(self) -> np.ndarray:
        assert self.source.mdp is not None
        reference = self.log_reference
        return (self.source.mdp.mask if reference is None else reference > -math.inf).cpu().numpy()


def _warn_of_unused(asked: Settings, source: Source, net: Any, critic: Any) -> None:
    boundary, is_built_in = source.training.boundary, net is None or critic is None
    is_box = boundary.actions.is_continuous
    uses = {
        "rescale": (is_box, "Box actions"),
        "log_std": (is_box, "Box actions"),
        "hidden": (net is None or asked.hidden == HIDDEN, "the built-in network"),
        "critic_hidden": (critic is None, "the built-in critic"),
        "convolutions": (is_built_in and boundary.layout.images, "built-in networks on images"),
        "pixels": (Layout(boundary.layout.space).images, "uint8 observations"),
        "inputs": (net is not None or critic is not None, "a network of your own"),
    }
    for key, (applies, what) in uses.items():
        if not applies and getattr(asked, key) != getattr(Settings, key):
            warnings.warn(f"{key} is ignored: it is for {what}", stacklevel=4)


class MaskTable:
    """The allowed actions [S, A] of a policy that sees the index of a known MDP's state."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table

    def __call__(self, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return mask & self.table[codes[:, 0].astype(np.int64)]
