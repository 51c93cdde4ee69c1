"""Summaries over seeds: the mean or the interquartile mean, with a bootstrap interval."""

import numpy as np

STATISTICS = {"mean": "mean", "iqm": "interquartile mean"}
ENOUGH_SEEDS = 5  # With fewer, a bootstrap interval is much too narrow.
_RESAMPLES = 2000


def centre(values: np.ndarray, statistic: str) -> np.ndarray:
    """Return the statistic over the last axis.

    The interquartile mean leaves out the lowest and the highest quarter of the seeds, rounded down,
    as Agarwal et al. (2021) do.
    """
    cut = values.shape[-1] // 4 if statistic == "iqm" else 0
    return np.sort(values, -1)[..., cut : values.shape[-1] - cut].mean(-1)


def interval(values: np.ndarray, statistic: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% percentile bootstrap interval of the statistic over the last axis."""
    seeds = values.shape[-1]
    if seeds < 2:
        return np.full(values.shape[:-1], np.nan), np.full(values.shape[:-1], np.nan)
    resamples = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds))
    low, high = np.percentile(
        centre(np.sort(values, -1)[..., resamples], statistic), [2.5, 97.5], -1
    )
    return low, high
