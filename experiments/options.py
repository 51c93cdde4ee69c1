"""Reading the config keys that all experiments share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torchnpg.command import Config

BASIC = ("mdp", "tau", "steps", "seed", "device")
# As a plain run reads them.
TRAINING = (*BASIC, "eta", "policy", "features", "algo", "damping", "max_kl")
# What `torchnpg.study` calls each algorithm that it has.
UPDATES = {
    "torchnpg.NPG": "npg",
    "torchnpg.ClosedFormNPG": "closed_form",
    "torchnpg.SoftPolicyIteration": "spi",
    "torchnpg.PolicyGradient": "pg",
}
Experiment = TypeVar("Experiment", bound=Callable[..., Any])


def uses(*keys: str, resumes: bool = False) -> Callable[[Experiment], Experiment]:
    """Say which config keys an experiment reads. The command warns of an override of any other.

    With `resumes`, `resume=` may run the experiment again in its folder.
    """

    def mark(run: Experiment) -> Experiment:
        run.uses = keys  # type: ignore[attr-defined]
        run.resumes = resumes  # type: ignore[attr-defined]
        return run

    return mark


def require_npg(config: Config, *targets: str) -> None:
    if config.algo["_target_"] not in ("torchnpg.NPG", *targets) or "tau" in config.algo:
        raise ValueError("this experiment is about regularized NPG, so leave algo out")


def has_plain_update(config: Config) -> bool:
    """Return whether `algo` is one that a study has, with none of its options set."""
    plain = {"solver": "auto", "form": "auto", "damping": 0.0, "tau": 0.0}
    changed = [key for key, x in config.algo.items() if x not in (None, plain.get(key))]
    return changed == ["_target_"] and config.algo["_target_"] in UPDATES


def steps_of(steps: int | None) -> int:
    if steps is None or steps < 1:
        raise ValueError(f"an experiment needs steps >= 1, got {steps}")
    return steps


def regularized(tau: float | None) -> float:
    """Return τ, which must be positive. The default is 0.1."""
    if tau is not None and not tau > 0:
        raise ValueError(f"this experiment needs tau > 0, got {tau:g}")
    return 0.1 if tau is None else tau


def taus_of(tau: float | None, taus: Sequence[float]) -> list[float]:
    """Return an experiment's own list of τ, unless `tau=` picks one."""
    return [regularized(value) for value in (taus if tau is None else [tau])]
