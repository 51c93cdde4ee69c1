"""Summaries over seeds: the mean or the interquartile mean, with Student's t interval."""

import numpy as np
from scipy.special import stdtrit

STATISTICS = {"mean": "mean", "iqm": "interquartile mean"}
ENOUGH_SEEDS = 5  # Fewer cannot show whether the results are skewed, or some seeds fail.


def centre(values: np.ndarray, statistic: str) -> np.ndarray:
    """Return the statistic over the last axis.

    The interquartile mean leaves out the lowest and the highest quarter of the seeds, rounded down,
    as Agarwal et al. (2021) do.
    """
    return _kept(values, statistic).mean(-1)


def interval(values: np.ndarray, statistic: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% t interval of the statistic over the last axis.

    For the interquartile mean it is Yuen's form, in which the seeds that are left out count as
    copies of the nearest one that is kept. That covers 93.5% at eight normal seeds, so its variance
    is divided by one seed fewer. A percentile bootstrap would cover 84% at five seeds.
    """
    if values.shape[-1] < 2:
        return np.full(values.shape[:-1], np.nan), np.full(values.shape[:-1], np.nan)
    kept = _kept(values, statistic)
    count = kept.shape[-1]
    winsorized = np.clip(values, kept[..., :1], kept[..., -1:])
    with np.errstate(invalid="ignore", over="ignore"):  # An infinite KL has no interval.
        squares = values.shape[-1] * winsorized.var(-1)
        divisor = count if count == values.shape[-1] else count - 1
        half_width = stdtrit(count - 1, 0.975) * np.sqrt(squares / (divisor * (count - 1)))
        return kept.mean(-1) - half_width, kept.mean(-1) + half_width


def _kept(values: np.ndarray, statistic: str) -> np.ndarray:
    cut = values.shape[-1] // 4 if statistic == "iqm" else 0
    return np.sort(values, -1)[..., cut : values.shape[-1] - cut]
