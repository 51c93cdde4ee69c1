"""What a study's checks have found, in words."""

import numpy as np

from torchnpg.studies.loop import Arrays


def alarms(outcomes: Arrays) -> list[str]:
    """Return the findings that mean a run has failed, or that a result is wrong."""
    return _sentences(
        {
            "diverged, and have no metrics from then on. Lower eta": outcomes["diverged"],
            "VIOLATED the closed form, eq. (16)": outcomes["off_closed_form"],
            "VIOLATED the bound of Theorem 1, or with a critic Theorem 2": outcomes["covered"]
            * outcomes["above_bound"],
        }
    )


def shortfalls(outcomes: Arrays) -> list[str]:
    """Return the findings that a solver has stopped short."""
    text = "took steps at which F was too ill-conditioned to solve accurately"
    return _sentences({text: outcomes["unverified"]})


def findings(outcomes: Arrays, metrics: Arrays) -> list[str]:
    """Return all that the checks have found, good or bad."""
    lines = []
    if outcomes["checked"].any() and not outcomes["off_closed_form"].any():
        count = outcomes["checked"].sum()
        lines.append(f"All {count:,} steps through F that were checked equal the closed form.")
    covered = outcomes["covered"] > 0
    if covered.any() and not outcomes["above_bound"][covered].any():
        theorem = "Theorem 1, or with a critic 2," if "critic/delta" in metrics else "Theorem 1"
        lines.append(f"The bound of {theorem} held in all {covered.sum():,} runs that it covers.")
    if "bound/npg" in metrics:
        compared = ~np.isnan(metrics["bound/npg"][..., -1])
        lines.append(
            f"Theorem 1 does not cover {compared.sum():,} runs. Its bound for exact NPG on a table "
            f"is exceeded by {outcomes['above_bound'][compared].sum():,} of them."
        )
    gap = metrics.get("error/value", np.zeros(1))
    others = {
        "have not finished, and are left out": 1 - outcomes["finished"],
        "ended further from the optimum than they began": gap[..., -1] > gap[..., 0] * 1.001 + 1e-9,
        "saturated, and took NPG's slower solvers, one run at a time": outcomes["solved_alone"],
        "cannot be repeated, as equal arguments gave the update other results. Let it take "
        "`generators`": outcomes["unrepeatable"],
    }
    return [*lines, *alarms(outcomes), *shortfalls(outcomes), *_sentences(others)]


def _sentences(events: dict[str, np.ndarray]) -> list[str]:
    """Return a sentence for each event that some run has had."""
    return [
        f"{np.count_nonzero(x):,} of {x.size:,} runs {what}. The first is run "
        f"{np.flatnonzero(x)[0]}."
        for what, x in events.items()
        if x.any()
    ]
