"""Seven losses for language models, with each placement of the KL, beside exact NPG.

Every figure is an exact expectation on a tiny tree, by `theory.check_loss`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config
from torchnpg.theory import LossBatch, LossReport, check_loss
from torchnpg.tracking import COLOURS, panels, table

from .options import regularized, steps_of, uses
from .results import Results, log_axis

_LEAST_GAP = 1e-9  # smaller ones are shown as 0
_EXACT = "exact NPG"


def leave_one_out(rewards: Tensor) -> Tensor:
    return rewards - (rewards.sum() - rewards) / (len(rewards) - 1)


def centred(rewards: Tensor) -> Tensor:
    return rewards - rewards.mean()


def standardised(rewards: Tensor) -> Tensor:
    return centred(rewards) / (rewards.std() + 1e-4)


def by_completions(terms: Tensor, mask: Tensor) -> Tensor:
    return (terms * mask).sum(1).mean()


def by_own_length(terms: Tensor, mask: Tensor) -> Tensor:
    return ((terms * mask).sum(1) / mask.sum(1)).mean()


def by_longest_length(terms: Tensor, mask: Tensor) -> Tensor:
    return (terms * mask).mean()


def by_all_tokens(terms: Tensor, mask: Tensor) -> Tensor:
    return (terms * mask).sum() / mask.sum()


def _clipped(log_ratio: Tensor, advantages: Tensor, below: float, above: float) -> Tensor:
    ratio = log_ratio.exp()
    return torch.minimum(ratio * advantages, ratio.clamp(1 - below, 1 + above) * advantages)


def score_function(batch: LossBatch, advantages: Tensor) -> Tensor:
    return advantages * batch.log_probs


def token_ratio(batch: LossBatch, advantages: Tensor) -> Tensor:
    return _clipped(batch.log_probs - batch.old_log_probs, advantages, 0.2, 0.2)


def token_ratio_clipped_higher(batch: LossBatch, advantages: Tensor) -> Tensor:
    return _clipped(batch.log_probs - batch.old_log_probs, advantages, 0.2, 0.28)


def mean_ratio(batch: LossBatch, advantages: Tensor) -> Tensor:
    """Weight a completion by the geometric mean of its tokens' ratios."""
    total = ((batch.log_probs - batch.old_log_probs) * batch.mask).sum(1, keepdim=True)
    return _clipped(total / batch.mask.sum(1, keepdim=True), advantages, 3e-4, 4e-4)


def capped_weight(batch: LossBatch, advantages: Tensor) -> Tensor:
    """Cap the importance weight, and keep every token's gradient."""
    weight = (batch.log_probs - batch.old_log_probs).exp().clamp(max=5.0).detach()
    return weight * advantages * batch.log_probs


@dataclass(frozen=True)
class Method:
    """How a loss computes advantages [G], each token's gain [G, T], and their reduction."""

    advantages: Callable[[Tensor], Tensor]
    gain: Callable[[LossBatch, Tensor], Tensor]
    reduce: Callable[[Tensor, Tensor], Tensor]


METHODS = {
    "REINFORCE": Method(torch.clone, score_function, by_completions),
    "RLOO": Method(leave_one_out, score_function, by_completions),
    "GRPO": Method(standardised, token_ratio, by_own_length),
    "Dr. GRPO": Method(centred, token_ratio, by_longest_length),
    "DAPO": Method(standardised, token_ratio_clipped_higher, by_all_tokens),
    "GSPO": Method(standardised, mean_ratio, by_own_length),
    "CISPO": Method(standardised, capped_weight, by_all_tokens),
}

# Each is a function of δ = log π − log π_ref and of the ratio π/π_old, for each token.
KL_IN_LOSS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "k1 in loss": lambda delta, ratio: delta,
    "k2 in loss": lambda delta, ratio: delta**2 / 2,
    "k3 in loss": lambda delta, ratio: (-delta).exp() + delta - 1,
    "k3 times ratio": lambda delta, ratio: ratio * ((-delta).exp() + delta - 1),
}
PLACEMENTS = ["k1 in reward", *KL_IN_LOSS]


def make_loss(method: Method, placement: str, tau: float) -> Callable[[LossBatch], Tensor]:
    def loss(batch: LossBatch) -> Tensor:
        delta = batch.log_probs - batch.ref_log_probs
        rewards = batch.rewards
        if placement not in KL_IN_LOSS:
            rewards = rewards - tau * (delta.detach() * batch.mask).sum(1)
        terms = -method.gain(batch, method.advantages(rewards)[:, None])
        if placement in KL_IN_LOSS:
            ratio = (batch.log_probs - batch.old_log_probs).exp()
            terms = terms + tau * KL_IN_LOSS[placement](delta, ratio)
        return method.reduce(terms, batch.mask)

    return loss


@uses("tau", "steps", "seed")
def run(config: Config, folder: Path, trees: int, group: int, methods: list[str] | None) -> None:
    """Check each loss on `trees` random trees. `methods` picks some of them."""
    methods = methods or list(METHODS)
    if set(methods) - set(METHODS) or trees < 1 or group < 2:
        raise ValueError(
            f"give experiment.trees >= 1, experiment.group >= 2, and experiment.methods among "
            f"{', '.join(METHODS)}"
        )
    tau = regularized(config.tau)
    steps = steps_of(config.steps)
    results = Results(folder, "losses")
    seeds = range(config.seed, config.seed + trees)
    curves: dict[tuple[str, str], list[list[float]]] = {}
    rows = []
    for name in methods:
        for placement in PLACEMENTS:
            loss = make_loss(METHODS[name], placement, tau)
            reports = [check_loss(loss, tau, group, seed=seed, max_steps=steps) for seed in seeds]
            curves[name, placement] = [report.end.gaps for report in reports]
            figures = [_figures(report) for report in reports]
            for seed, row in zip(seeds, figures, strict=True):
                results.rows.append({"method": name, "kl": placement, "tree": seed} | row)
            rows.append([name, placement, *_summary(figures)])

    curves[_EXACT, "exact"] = [_exact_gaps(report, tau, steps) for report in reports]
    largest = max(gaps[-1] for gaps in curves[_EXACT, "exact"])
    rows.insert(0, [_EXACT, "exact", 0, 0, 0, tau, *[_rounded(largest)] * 2, None])
    for (name, placement), by_tree in curves.items():
        for seed, gaps in zip(seeds, by_tree, strict=True):
            results.add_events(f"{name}/{placement}/tree={seed}", {"error/share_of_gap": gaps})

    header = [
        "loss",
        "KL",
        "bias",
        "stale bias",
        "variance",
        "tau",
        "gap",
        "worst gap",
        "unsettled",
    ]
    print(table(header, rows))
    print(
        f"Medians over {trees} trees, with groups of {group} at tau = {tau:g}.\n"
        "bias: the sine of the angle to the true gradient; stale bias: on an older policy's "
        "batches.\n"
        "variance: of one group's gradient, over its squared mean.\n"
        "tau: the effective one, with ~ where the four terms do not explain the whole gradient.\n"
        "gap: the share of the reference's gap that is left where training ends."
    )
    results.finish(_figure(methods, curves))


def _figures(report: LossReport) -> dict[str, Any]:
    return {
        "bias": math.sqrt(1 - report.cosine**2),
        "stale_bias": math.sqrt(1 - report.off_policy.cosine**2),
        "relative_variance": report.relative_variance,
        "effective_tau": report.effective_tau,
        "unexplained": report.unexplained,
        "gap": report.end.gap,
        "settled": report.end.settled,
    }


def _summary(figures: list[dict[str, Any]]) -> list[Any]:
    median = {key: float(np.median([row[key] for row in figures])) for key in figures[0]}
    approximately = "~" if median["unexplained"] > 1e-5 else ""
    return [
        f"{median['bias']:.3f}",
        f"{median['stale_bias']:.3f}",
        f"{median['relative_variance']:.3g}",
        f"{approximately}{median['effective_tau']:.2g}",
        _rounded(median["gap"]),
        _rounded(max(row["gap"] for row in figures)),
        sum(not row["settled"] for row in figures) or None,
    ]


def _rounded(gap: float) -> str:
    return f"{gap:.2g}" if gap > _LEAST_GAP else "0"


def _exact_gaps(report: LossReport, tau: float, steps: int) -> list[float]:
    """Return the share of the gap that exact NPG leaves at each step, on a report's own tree."""
    mdp = report.mdp
    reference = report.reference
    policy = npg.TabularPolicy(mdp, reference)
    optimizer = npg.NPG(policy, mdp, tau, 1 / (2 * tau), reference=reference)
    best = npg.solve(mdp, tau, reference=reference).v[0]
    gaps = [(best - optimizer.evaluate().value).item()]
    while len(gaps) <= steps and gaps[-1] > _LEAST_GAP * gaps[0]:
        optimizer.step()
        gaps.append((best - optimizer.evaluate().value).item())
    return [gap / gaps[0] for gap in gaps]


def _figure(methods: list[str], curves: dict[tuple[str, str], list[list[float]]]) -> Figure:
    columns = min(len(methods) + 1, 4)
    figure, axes = panels(math.ceil((len(methods) + 1) / columns), columns, size=(3.6, 3.4))
    for ax, name in zip(axes, [_EXACT, *methods], strict=False):
        placements = ["exact"] if name == _EXACT else PLACEMENTS
        colours = ["black"] if name == _EXACT else COLOURS
        for placement, colour in zip(placements, colours, strict=False):
            for gaps in curves[name, placement]:
                ax.plot(np.maximum(gaps, _LEAST_GAP), color=colour, linewidth=1)
        log_axis(ax, "step", "share of the reference's gap", name)
        ax.set_ylim(_LEAST_GAP / 2, 30)
    for ax in axes[len(methods) + 1 :]:
        ax.set_visible(False)
    for placement, colour in zip(PLACEMENTS, COLOURS, strict=False):
        axes[0].plot([], color=colour, label=placement)
    figure.legend(loc="outside lower center", ncols=len(PLACEMENTS), frameon=False)
    return figure
