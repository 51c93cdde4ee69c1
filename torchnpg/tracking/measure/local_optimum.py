"""Whether a stationary run is at a local optimum: looking for a better policy of its class."""

import shlex
from pathlib import Path

from torchnpg.optimizers.base import PolicyOptimizer
from torchnpg.optimizers.projection import SEARCH_KL, SEARCH_SECONDS, search
from torchnpg.theory.trace import Trace
from torchnpg.tracking.learner import Snapshot, Summary
from torchnpg.tracking.measure.stop_reason import stop_reason
from torchnpg.tracking.store.folder import Folder
from torchnpg.tracking.store.policy_file import BETTER, write_better
from torchnpg.values.evaluation import Evaluation

_WORTH_TELLING = 0.01  # A policy counts as better if it closes more than this share of the gap.


def with_search(
    stationary: Summary, optimizer: PolicyOptimizer, now: Evaluation, trace: Trace, folder: Path
) -> Summary:
    """Return the stop reason with the search's result, and save any better policy it found."""
    optimum = trace.setting.optimum
    advice = stationary["next"]
    what = stationary["text"].removesuffix(f". {advice}")
    try:
        result = search(optimizer.objective, optimizer.policy, now.tau, optimum.log_pi)
    except ValueError as error:
        return stop_reason(
            "stationary", f"{what}. No better policy was looked for: {error}", advice
        )
    value = result.evaluation.value.item()
    best = (now.mdp.rho @ optimum.v).item()
    effort = f"projecting pi* onto the class and {result.steps} steps from there"
    effort += f" ({'cut short at' if result.out_of_time else 'within'} {SEARCH_SECONDS:g} s)"
    tried = {"value": value, "steps": result.steps, "seconds_allowed": SEARCH_SECONDS}
    record = {"search": tried | {"out_of_time": result.out_of_time}}
    if value - now.value <= _WORTH_TELLING * (best - now.value):
        what += f". Nothing better was found by {effort}, which does not prove that there is none"
        return stop_reason("stationary", what, advice) | record
    state = Snapshot(result.policy.state_dict(), log_pi=result.evaluation.log_pi)
    write_better(folder / BETTER, state)
    gap = max(best - value, optimum.error_bound)
    what += f". A search of at most {SEARCH_SECONDS:g} s found better in this class: "
    what += f"V(rho) = {value:.6g}, a gap of {gap:.2g}"
    return stop_reason("stationary", what, _how_to_start(folder)) | record | {"better_value": value}


def _how_to_start(folder: Path) -> str:
    if Folder(folder).read_record().source != "command":
        return (
            "If the run has a folder, start from that policy with a new optimizer, after\n"
            f'policy.load_state_dict(torch.load(run.folder / "{BETTER}")["policy"])\n'
            "Without one, start from npg.project(mdp, policy, npg.solve(mdp, tau).log_pi).policy"
        )
    path = folder / BETTER
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    return f"Start from that policy:\ntorchnpg init={shlex.quote(str(path))} max_kl={SEARCH_KL}"
