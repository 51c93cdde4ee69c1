"""The base of the update rules, and what one returns."""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import torchnpg.optimizers.attributes as attributes
from torchnpg.checkers.certificate import Certificate
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.sampling.experience import Experience


@dataclass(frozen=True)
class Update:
    """What a rule reports of one update. Every field is optional.

    Attributes:
        kl: the weighted mean of KL(before ‖ after). If it is None, the agent measures it.
        cg, size, backtracks, rejected: the solve and the line search of a natural gradient step.
        metrics: further numbers to log, each under the tag "rule/<its key>".
    """

    kl: float | None = None
    cg: CGResult | None = None
    size: float | None = None
    backtracks: int = 0
    rejected: bool = False
    certificate: Certificate | None = None
    metrics: dict[str, float] = field(default_factory=dict)


class UpdateRule(ABC):
    """A way to change the policy's parameters, given a batch with advantages.

    A subclass writes `update`. What it keeps in the dict `self.state`, as tensors and plain values,
    is checkpointed, resumed, and put back if a step fails. As in a torch optimizer, a parameter may
    be a key, and a missing key gets an empty dict.

    Attributes:
        settings_used: the `Settings` of the natural gradient step that this rule follows too. The
            agent warns if one of the others is set.
        moves_normalization: whether `update` moves the standardisation of the observations itself.
            Otherwise the agent moves it to the running moments after each update.
    """

    settings_used: tuple[str, ...] = ()
    moves_normalization = False

    @abstractmethod
    def update(self, experience: Experience, rng: np.random.Generator) -> Update | None:
        """Change `experience.parameters` in place. Autograd is on.

        `rng` and the global generators are seeded for this step, so that a run resumes exactly.
        """

    @cached_property
    def state(self) -> dict[Any, Any]:
        return defaultdict(dict)

    def state_dict(self) -> dict[Any, Any]:
        return {key: copy.deepcopy(value) for key, value in self.state.items()}

    def load_state_dict(self, state: dict[Any, Any]) -> None:
        self.state = defaultdict(dict, {key: copy.deepcopy(x) for key, x in state.items()})

    def hyperparameters(self) -> dict[str, Any]:
        """Return the attributes that are plain values. A resumed run must have the same."""
        return attributes.hyperparameters(self)
