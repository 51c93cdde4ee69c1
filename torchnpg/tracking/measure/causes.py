"""The experiments that find why an exact run stopped short of the optimum.

A run names a cause only if one of them has confirmed it.
"""

import math
import shlex
from pathlib import Path

import numpy as np
from torch import Tensor

from torchnpg.optimizers.base import PolicyOptimizer
from torchnpg.optimizers.projection import SEARCH_KL, SEARCH_SECONDS, Search, search
from torchnpg.policies.softmax import LogLinearPolicy
from torchnpg.tracking.learner import Series, Snapshot, Summary
from torchnpg.tracking.measure import stop_reason
from torchnpg.tracking.store.folder import Folder
from torchnpg.tracking.store.policy_file import BETTER, write_better
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.optimal import Solution

_WORTH_TELLING = 0.01  # A policy counts as better if it closes more than this share of the gap.
_MAIN_CAUSE = 0.5  # An experiment finds the main cause if it closes this share.
_HELD_BACK = "the {} holds it back: from here, exact NPG in a trust region closes {:.0%} of the gap"
_REPRESENTED = 1e-6  # the KL from π* up to which a class counts as holding it


def kind_of_fall(before: Evaluation, now: Evaluation, change: Tensor | None) -> str | None:
    """Tell a step that went too far uphill from one whose direction led downhill.

    `change` is the change of log π to first order, so by eq. (90) it gives that of V(ρ). The
    result is "overshoots" or "downhill_steps", or None if it shows neither.
    """
    if change is None:
        return None
    terms = before.visitation[:, None] * before.pi * before.advantage * change
    rise = terms[before.pi > 0].sum() / before.mdp.discounting.scale
    if 0 < rise < math.inf:
        return "overshoots"
    return "downhill_steps" if -math.inf < rise < 0.01 * (now.value - before.value) else None


def with_search(
    summary: Summary,
    metrics: Series,
    optimizer: PolicyOptimizer,
    now: Evaluation,
    optimal: Solution,
    folder: Path,
) -> Summary:
    """Return the ending of a stationary run with its cause, and save any better policy.

    Exact NPG goes on from the present policy, and from the projection of π* onto its class.
    """
    what = summary["ending"]["text"]
    try:
        onward, restarted = (
            search(optimizer.objective, optimizer.policy, now.tau, target)
            for target in (None, optimal.log_pi)
        )
    except ValueError as error:
        return stop_reason.ending("stationary", f"{what}. No better policy was looked for: {error}")
    highest = (now.mdp.rho @ optimal.v).item()

    def closed(result: Search) -> float:
        return ((result.evaluation.value - now.value) / (highest - now.value)).item()

    best = max(restarted, onward, key=closed)
    value = best.evaluation.value.item()
    out_of_time = onward.out_of_time or restarted.out_of_time
    tried = {"value": value, "steps": best.steps, "seconds_allowed": SEARCH_SECONDS}
    record: Summary = {"search": tried | {"out_of_time": out_of_time}}
    restart = ""
    if closed(best) > _WORTH_TELLING:
        state = Snapshot(best.policy.state_dict(), log_pi=best.evaluation.log_pi)
        write_better(folder / BETTER, state)
        gap = max(highest - value, optimal.error_bound)
        what += f". A search found better in this class: V(rho) = {value:.6g}, a gap of {gap:.2g}"
        record["better_value"] = value
        restart = _how_to_start(folder)
    else:
        limit = f"{'cut short at' if out_of_time else 'within'} {SEARCH_SECONDS:g} s"
        what += f". Nothing better was found by a search ({limit}), which is no proof"

    cause, why, advice = None, "", ""
    longest = int(np.nanargmax(metrics["kl/step"]))
    if closed(onward) > _MAIN_CAUSE and stop_reason.differs_by_its_critic(optimizer):
        cause, advice = "critic", stop_reason.better_critic(optimizer)
        why = _HELD_BACK.format(cause, min(closed(onward), 1))
    elif closed(best) > _MAIN_CAUSE and metrics["kl/step"][longest] > stop_reason.SATURATING_KL:
        why = f"unclear: step {longest} moved the policy by a KL of "
        why += f"{metrics['kl/step'][longest]:.2g}, which may have put it on a plateau"
        advice = stop_reason.shorter_steps(optimizer)
    elif closed(onward) > _MAIN_CAUSE:
        cause = "update"
        why = _HELD_BACK.format(cause, min(closed(onward), 1))
    elif closed(restarted) > _MAIN_CAUSE and not onward.out_of_time:
        cause = "local optimum"
        why = "a local optimum or a plateau: exact NPG does much better from another start"
    elif _misses_optimum(optimizer, restarted) and not out_of_time:
        cause, advice = "features", "More steps will not help; richer features may"
        state_name = summary.get("budget", {}).get("state")
        why = "the features cannot represent the optimal actions' advantages"
        why += "" if state_name is None else f", mostly in state {state_name}"
    is_floor = cause == "critic" and stop_reason.has_noisy_critic(optimizer)
    advice = ". ".join(filter(None, [advice, restart]))
    kind = "critic" if is_floor else "stationary"
    return stop_reason.ending(kind, what, advice, cause, why) | record


def _misses_optimum(optimizer: PolicyOptimizer, restarted: Search) -> bool:
    """Return whether π* is known to lie outside the class. Only a convex projection shows that."""
    return type(optimizer.policy) is LogLinearPolicy and restarted.first_kl > _REPRESENTED


def _how_to_start(folder: Path) -> str:
    if Folder(folder).read_record().source != "command":
        return (
            "Start from the better policy with a new optimizer. If the run has a folder:\n"
            f'policy.load_state_dict(torch.load(run.folder / "{BETTER}")["policy"])\n'
            "Without one, start from npg.project(mdp, policy, npg.solve(mdp, tau).log_pi).policy"
        )
    path = folder / BETTER
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    command = f"torchnpg init={shlex.quote(str(path))} max_kl={SEARCH_KL}"
    return f"Start from the better policy:\n{command}"
