"""The config schema, and the checks that need no torch. docs/config.md explains every key."""

from dataclasses import dataclass, field, fields
from typing import Any

import torchnpg._inputs.scalars as check
from torchnpg._inputs.sampled_settings import Settings, checked_keys
from torchnpg._inputs.settings import checked_values, count, setting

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
OF_REPORTS = ("compare.", "plot.")  # A run itself reads no key that starts with one of these.
# The keys under `env` that every option has. The other settings are shared with exact runs.
_SHARED = ("tau", "seed", "damping", "max_kl", "eta", "solver")
ROLLOUTS: dict[str, Any] = {
    "_target_": "torchnpg.SampledNPG",
    **{
        declared.name: list(declared.default)
        if isinstance(declared.default, tuple)
        else declared.default
        for declared in fields(Settings)
        if declared.name not in _SHARED
    },
    "critic": None,
    "wrappers": [],
}


@dataclass
class Log:
    diagnostics: bool = True
    pictures: bool = True
    spectrum_every: int = setting(10, check.integer)
    progress: bool = True
    episodes: int = setting(20, count)
    evaluate_every: int | None = setting(None, check.integer)
    info: Any = field(default_factory=list)  # keys, or one key


@dataclass
class Annealing:
    tau: float | None = setting(None, check.positive)
    steps: int | None = setting(None, check.integer)
    scale_eta: bool = True
    eta: float | None = setting(None, check.nonnegative)
    eta_shape: str | None = None


@dataclass
class Comparing:
    """The arguments of `torchnpg.compare`, for `report=`."""

    tags: Any = None  # tags, or one tag
    x: str = "steps"
    statistic: str = "mean"
    at: Any = "shortest"  # or "end", or a value of x
    names: Any = None  # a list


@dataclass
class Plotting:
    """The arguments of `plot`, for the figure of a report or a study."""

    tags: Any = None  # tags, or one tag
    against: str | None = None
    width: float = setting(3.25, check.positive)
    xscale: str | None = None
    yscale: str | None = None


@dataclass
class Config:
    """The command's settings. A group holds a `_target_` with its arguments."""

    mdp: Any = None
    policy: Any = None
    features: Any = None
    algo: Any = None
    critic: Any = None
    env: Any = None
    experiment: Any = None

    tau: float | None = setting(None, check.nonnegative)
    epsilon: float | None = setting(None, check.positive)
    eta: float | None = setting(None, check.positive)
    damping: Any = 0.0  # a number, "auto", or with `env` None
    max_kl: float | None = setting(None, check.positive)
    reference: str | None = None
    anneal: Annealing = field(default_factory=Annealing)
    steps: int | None = setting(None, count)
    env_steps: int | None = setting(None, count)
    seed: int = setting(0, count)

    device: str = "cpu"
    threads: int | None = setting(None, check.integer)
    checkpoint_every: int = setting(100, check.integer)
    log: Log = field(default_factory=Log)

    init: str | None = None
    resume: str | None = None
    report: str | None = None
    compare: Comparing = field(default_factory=Comparing)
    plot: Plotting = field(default_factory=Plotting)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Config":
        """Build a config from plain values. A missing key takes its default."""
        if not isinstance(values.get("log"), dict):
            raise ValueError("the config has no `log` section")
        sections = {"log": Log, "anneal": Annealing, "compare": Comparing, "plot": Plotting}
        try:
            built = {key: kind(**values.get(key, {})) for key, kind in sections.items()}
            return cls(**values | built)
        except TypeError as error:
            raise ValueError(f"the config has an unknown key: {error}") from None

    def check(self) -> None:
        """Refuse whatever is wrong with the config that shows without building anything."""
        for group in ("policy", "algo", "critic"):
            if not isinstance(getattr(self, group), dict):
                raise ValueError(
                    f"a run needs one option of the group {group}; see torchnpg --help"
                )
        checked_values(self)
        checked_values(self.log, "log.")
        checked_values(self.anneal, "anneal.")
        checked_values(self.plot, "plot.")
        checked_keys(self.log.info)
        if self.damping is not None or not self.env:
            check.damping(self.damping)
        for node in (self.mdp, self.env):
            is_ours = isinstance(node, dict) and str(node.get("_target_")).startswith("torchnpg.")
            if is_ours and node.get("gamma") is not None:
                check.discount(node["gamma"])
        if self.env_steps is not None and not self.env:
            raise ValueError("env_steps is the budget of training from rollouts: add env=...")
        if self.anneal.steps and self.anneal.tau is None and self.anneal.eta is None:
            raise ValueError("anneal.steps needs anneal.tau, the last tau, or anneal.eta")
        if self.anneal.eta_shape and self.anneal.eta is None:
            raise ValueError("anneal.eta_shape needs anneal.eta, the last eta")
        if self.epsilon and (self.reference or self.anneal.tau or self.env):
            raise ValueError(
                "epsilon chooses tau by eq. (25), so it cannot go with reference, anneal or env"
            )


def key_of(override: str) -> str:
    """Return the key of an override, such as "mdp.rows" for "+mdp.rows=4"."""
    return override.partition("=")[0].lstrip("+~")
