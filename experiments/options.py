"""Reading the config keys that all experiments share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torchnpg.command import Config

BASIC = ("mdp", "tau", "steps", "seed", "device")
# As a plain run reads them.
TRAINING = (*BASIC, "eta", "policy", "features", "algo", "damping", "max_kl")
Experiment = TypeVar("Experiment", bound=Callable[..., Any])


def uses(*keys: str) -> Callable[[Experiment], Experiment]:
    """Say which config keys an experiment reads. The command warns of an override of any other."""

    def mark(run: Experiment) -> Experiment:
        run.uses = keys  # type: ignore[attr-defined]
        return run

    return mark


def require_npg(config: Config, *targets: str) -> None:
    if config.algo["_target_"] not in ("torchnpg.NPG", *targets) or "tau" in config.algo:
        raise ValueError("this experiment is about regularized NPG, so leave algo out")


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
