"""Random combinations of the shipped options. Each must finish, or stop and say what to change."""

import csv
import random
import re
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from hydra import compose
from omegaconf import OmegaConf

import torchnpg as npg
from torchnpg.command import Config, build_job

from .options import uses

_PROBLEMS = (
    "bandit chain cliffwalking forest frozenlake frozenlake8x8 garnet gridworld linear "
    "sutton_barto taxi two_state"
)
_FEATURES = "aggregation coordinates image one_hot own radial_basis random tiles"
_NAMES_A_KEY = re.compile(r"\b(eta|tau|epsilon|damping|max_kl)\b|\w=\w")
_MOST_LINES = 30
_MOST_COLUMNS = 100


@uses("seed")
def run(config: Config, folder: Path, count: int, first: int) -> bool:
    """Try `count` combinations, and write a row of combinations.csv as each run ends."""
    if count < 1 or first < 0:
        raise ValueError(f"give experiment.count >= 1 and experiment.first >= 0: {count}, {first}")
    tally = Counter[str]()
    with (folder / "combinations.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["number", "outcome", "detail", "overrides"])
        for number in range(first, first + count):
            overrides = drawn(random.Random(f"{config.seed}/{number}"))
            outcome, detail = tried(overrides)
            writer.writerow([number, outcome, detail, " ".join(overrides)])
            file.flush()
            tally[outcome] += 1
            if outcome == "FAILED":
                print(f"{number}: torchnpg {' '.join(overrides)}\n  {detail}", flush=True)
    print(", ".join(f"{tally[key]} {key}" for key in ("finished", "refused", "stopped", "FAILED")))
    return not tally["FAILED"]


def drawn(rng: random.Random) -> list[str]:
    """Draw one combination of overrides. Most are compatible, since a refused run tests little."""
    chosen: dict[str, str] = {}

    def draw(key: str, options: str, chance: float = 1.0) -> str | None:
        if rng.random() < chance:
            chosen[key] = rng.choice(options.split())
        return chosen.get(key)

    problem = draw("mdp", _PROBLEMS)
    policy = draw("policy", "tabular loglinear loglinear mlp")
    others = "closed_form spi cpi soft_vi" if policy == "tabular" or rng.random() < 0.05 else ""
    algorithm = draw("algo", f"npg npg npg npg npg unregularized pg {others}")
    critic = draw("critic", "linear linear linear noisy worst_case generative monte_carlo", 0.4)
    if critic == "linear":
        draw("critic.weights", "uniform policy")
    if policy != "tabular" or critic == "linear":  # Taxi has 3,000 one-hot features
        few = problem == "taxi"
        draw("features", "aggregation radial_basis random" if few else _FEATURES, 0.9 + few)
    if algorithm in ("npg", "unregularized"):
        draw("damping", "0 1e-9 1e-3 auto", 0.3)
        draw("max_kl", "0.02 0.5", 0.3)
        draw("algo.solver", "cg pinv dual", 0.25 * (problem != "taxi"))
        draw("algo.form", "explicit matrix_free", 0.15)
        draw("algo.samples", "30 1000", 0.08)
        draw("algo.cg_iterations", "2 20", 0.08)
    if not draw("epsilon", "0.1 1e-3", 0.05):
        draw("tau", "1 0.1 0.01 1e-3", 0.8)
        draw("reference", "uniform", 0.12)
        draw("anneal.tau", "0.1 0.003", 0.08)
    draw("eta", "0.01 1 30", 0.2)
    draw("mdp.gamma", "0.5 0.99", 0.15 * (critic != "monte_carlo"))
    draw("seed", "1 2 3", 0.5)
    is_slow = problem == "taxi" or (policy == "mlp" and chosen.get("algo.solver") == "pinv")
    draw("steps", "3 12" if is_slow else "12 30 30 60")
    return [f"{key}={value}" for key, value in chosen.items()]


def tried(overrides: list[str]) -> tuple[str, str]:
    """Run one combination. Return its outcome, and its stop reason or error message."""
    values: Any = OmegaConf.to_container(compose("config", overrides), resolve=True)
    config = Config.from_dict(values)
    outcome = "refused"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            job = build_job(config)
            outcome = "stopped"
            result = npg.train(
                job.optimizer,
                job.steps,
                schedule=job.schedule,
                epsilon=config.epsilon,
                progress=False,
            )
    except (ValueError, npg.ConvergenceError) as error:
        return outcome if _NAMES_A_KEY.search(str(error)) else "FAILED", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return "FAILED", f"{error!r} in {Path(place.filename).name}, line {place.lineno}"
    fault = _fault(result)
    if fault:
        return "FAILED", fault
    return "finished", result.summary["ending"]["kind"]


def _fault(result: npg.Run) -> str:
    summary = result.summary
    lines = repr(result).splitlines()
    outcomes = summary["derivation"] | summary["later"] | summary["claims"]
    violated = [name for name, outcome in outcomes.items() if outcome["verdict"] == "violated"]
    if any("left the closed form" in note for note in summary["notes"]):
        # Plain CG and pinv truly do, and the run says so. The exact step's claims go with it.
        violated = [
            x for x in violated if x not in ("closed form", "local rate", *summary["claims"])
        ]
    if violated:
        return "; ".join(f"{name}: {outcomes[name]['reason']}" for name in violated)
    if result.step and "budget" not in summary:
        return "it has no error budget"
    if len(lines) > _MOST_LINES or max(map(len, lines)) > _MOST_COLUMNS:
        return f"its summary has {len(lines)} lines of up to {max(map(len, lines))} columns"
    return ""
