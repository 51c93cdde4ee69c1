"""Calling an update rule so that its run can be resumed exactly, or is known not to be."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg.optimizers.attributes as attributes
from torchnpg._runtime.random import all_seeded
from torchnpg.sampling.experience import Experience
from torchnpg.sampling.rules.base import Update, UpdateRule
from torchnpg.sampling.rules.npg import NPG
from torchnpg.sampling.rules.ppo import PPO

_GLOBAL_GENERATORS = 2  # The agent's own streams of random numbers are 0 and 1.


class RuleRunner:
    """Runs a rule on the parameters of `network`, and stores the rule's state.

    Attributes:
        unsaved: the attributes that the rule has changed outside its `state`.
    """

    def __init__(self, rule: UpdateRule, network: nn.Module) -> None:
        self.rule = rule
        self.network = network
        self.unsaved: list[str] = []

    def update(self, experience: Experience, rng: np.random.Generator) -> Update:
        seeds = [experience.settings.seed, _GLOBAL_GENERATORS, experience.step]
        update = self.rule.update if type(self.rule) in (NPG, PPO) else self._users_update
        with torch.enable_grad(), all_seeded(seeds):
            return update(experience, rng) or Update()

    def _users_update(self, experience: Experience, rng: np.random.Generator) -> Update | None:
        """Give the rule a copy of the batch, and note the attributes that it changes."""
        before = self._attributes()
        update = self.rule.update(experience.copy(), rng)
        if not isinstance(update, Update) and (hasattr(update, "shape") or update):
            raise ValueError(
                f"{type(self.rule).__name__}.update must return None or an Update, not a "
                f"{type(update).__name__}. Numbers to log go in Update(metrics=...)"
            )
        self.unsaved = sorted({*self.unsaved, *attributes.changed(before, self._attributes())})
        return update

    def state_dict(self) -> dict[Any, Any]:
        """Return the rule's state, with a parameter's name for each key that is a parameter."""
        names = {id(p): name for name, p in self._by_key().items()}
        return {names.get(id(key), key): x for key, x in self.rule.state_dict().items()}

    def load_state_dict(self, state: dict[Any, Any], unsaved: list[str]) -> None:
        parameters = self._by_key()
        self.rule.load_state_dict({parameters.get(key, key): x for key, x in state.items()})
        has_lost_attributes = bool(set(unsaved) - set(self.unsaved))
        self.unsaved = list(unsaved)
        if has_lost_attributes:
            warnings.warn(self.limitation, stacklevel=3)

    @property
    def limitation(self) -> str:
        """Why a resumed run of this rule differs from an unbroken one, or "" if it does not."""
        if not self.unsaved:
            return ""
        return (
            f"{type(self.rule).__name__} changes self.{self.unsaved[0]} at its steps, which no "
            "checkpoint holds, so it starts anew in a resumed run. Keep its tensors in self.state"
        )

    def _by_key(self) -> dict[str, Tensor]:
        return {f"parameter {name}": p for name, p in self.network.named_parameters()}

    def _attributes(self) -> dict[str, Any]:
        if type(self.rule).state_dict is not UpdateRule.state_dict:  # It saves its own attributes.
            return {}
        return attributes.digests(self.rule, ["state"], self.network.parameters())
