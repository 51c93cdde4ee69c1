"""The config schema, and the checks that need no torch. docs/config.md explains every key."""

from dataclasses import dataclass, field, fields
from typing import Any

import torchnpg._scalars as check
from torchnpg.sampling.settings import Settings, checked_keys

DEFAULT_TAU = 0.01
DEFAULT_STEPS = 100
# The keys that a resumed run may change: none of them alters the iterates or the columns.
# A file may move, but its contents are checked.
ADJUSTABLE = (
    "steps",
    "env_steps",
    "checkpoint_every",
    "threads",
    "log.progress",
    "log.pictures",
    "log.episodes",
    "mdp.path",
    "features.path",
)
# The keys under `env` that every option has. The other settings are shared with exact runs.
_SHARED = ("tau", "seed", "damping", "max_kl", "eta", "solver")
ROLLOUTS: dict[str, Any] = {
    "_target_": "torchnpg.SampledNPG",
    **{
        own.name: list(own.default) if isinstance(own.default, tuple) else own.default
        for own in fields(Settings)
        if own.name not in _SHARED
    },
    "critic": None,
    "wrappers": [],
}


@dataclass
class Log:
    diagnostics: bool = True
    pictures: bool = True
    spectrum_every: int = 10
    progress: bool = True
    episodes: int = 20
    evaluate_every: int | None = None
    info: Any = field(default_factory=list)  # keys, or one key


@dataclass
class Annealing:
    tau: float | None = None
    steps: int | None = None
    scale_eta: bool = True


@dataclass
class Config:
    """A group holds a `_target_` and its arguments, which that function checks."""

    mdp: Any = None
    policy: Any = None
    features: Any = None
    algo: Any = None
    critic: Any = None
    env: Any = None
    experiment: Any = None

    tau: float | None = None
    epsilon: float | None = None
    eta: float | None = None
    damping: Any = 0.0  # a number, "auto", or with `env` None
    max_kl: float | None = None
    reference: str | None = None
    anneal: Annealing = field(default_factory=Annealing)
    steps: int | None = None
    env_steps: int | None = None
    seed: int = 0

    device: str = "cpu"
    threads: int | None = None
    checkpoint_every: int = 100
    log: Log = field(default_factory=Log)

    init: str | None = None
    resume: str | None = None
    report: str | None = None

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Config":
        """A key that an older release did not have takes its default."""
        try:
            log, anneal = Log(**values["log"]), Annealing(**values.get("anneal", {}))
            values = values | {"log": log, "anneal": anneal}
            return cls(**values)
        except TypeError as error:
            raise ValueError(f"the config has an unknown key: {error}") from None

    def check(self) -> None:
        """What can be refused without building anything."""
        for group in ("policy", "algo", "critic"):
            if not isinstance(getattr(self, group), dict):
                raise ValueError(
                    f"a run needs one option of the group {group}; see torchnpg --help"
                )
        numbers = {
            "tau": (check.nonnegative, self.tau),
            "epsilon": (check.positive, self.epsilon),
            "eta": (check.positive, self.eta),
            "max_kl": (check.positive, self.max_kl),
            "anneal.tau": (check.positive, self.anneal.tau),
        }
        for name, (rule, value) in numbers.items():
            if value is not None:
                rule(value, name)
        counts = {
            "steps": (self.steps, 0),
            "env_steps": (self.env_steps, 0),
            "seed": (self.seed, 0),
            "threads": (self.threads, 1),
            "checkpoint_every": (self.checkpoint_every, 1),
            "anneal.steps": (self.anneal.steps, 1),
            "log.spectrum_every": (self.log.spectrum_every, 1),
            "log.episodes": (self.log.episodes, 0),
            "log.evaluate_every": (self.log.evaluate_every, 1),
        }
        for name, (count, least) in counts.items():
            if count is not None:
                check.integer(count, name, least)
        checked_keys(self.log.info)
        if self.damping is not None or not self.env:
            check.damping(self.damping)
        for node in (self.mdp, self.env):
            own = isinstance(node, dict) and str(node.get("_target_")).startswith("torchnpg.")
            if own and node.get("gamma") is not None:
                check.discount(node["gamma"])
        if self.env_steps is not None and not self.env:
            raise ValueError("env_steps is the budget of training from rollouts: add env=...")
        if self.anneal.steps and self.anneal.tau is None:
            raise ValueError("anneal.steps needs anneal.tau, the last tau")
        if self.epsilon and (self.reference or self.anneal.tau or self.env):
            raise ValueError(
                "epsilon chooses tau by eq. (25), so it cannot go with reference, anneal or env"
            )


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
