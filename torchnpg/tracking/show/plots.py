"""Pictures of a run. They use no pyplot, so they need no display and leave its state alone."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from torch import Tensor

from torchnpg._runtime.files import atomic

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_POINTS = 2000


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure by this, even where pyplot was never imported."""
        return png(self)


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 4.0)
) -> tuple[Figure, Any]:
    """Return a figure, and its axes as a flat array."""
    figure = _Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    return figure, axes


def with_margins(figure: Figure, **margins: float) -> Figure:
    """Give a figure fixed margins, since finding them would take as long as drawing it."""
    figure.set_layout_engine(None)
    figure.subplots_adjust(**margins)
    for ax in figure.axes:  # most of a picture's time goes to its ticks
        ax.locator_params(nbins=5)
    return figure


def emptied(figure: Figure) -> Any:
    """Return a figure's first axes without their data, to draw on again.

    Making axes and their ticks is half of a picture's time.
    """
    ax = figure.axes[0]
    for artist in [*ax.lines, *ax.images, *ax.collections, *ax.texts]:
        artist.remove()
    ax.relim()
    return ax


def png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    for ax in () if figure.get_layout_engine() else figure.axes:
        ax.set_title(ax.get_title(), y=1.0)  # or every tick is measured again to place it
    # Hinting runs the font's own program for each letter.
    with warnings.catch_warnings(), rc_context({"text.hinting": "no_hinting"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    data = png(figure, dpi=130)
    with atomic(path) as file:
        file.write(data)


def positive(values: Any) -> np.ndarray:
    """Return the values for a log axis.

    A value that is not positive becomes NaN, which leaves a gap in the line.
    """
    values = np.asarray(values, dtype=float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def log_scale(ax: Any) -> None:
    """Make the y axis logarithmic, if anything positive is drawn on it."""
    if any(np.isfinite(positive(line.get_ydata())).any() for line in ax.lines):
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high > 1e3 * low:  # typesetting the powers takes as long as the rest of the picture
            ax.yaxis.set_major_formatter(lambda y, _: f"1e{np.log10(y):.0f}")
            ax.yaxis.set_minor_locator(NullLocator())
            ax.yaxis.set_major_locator(LogLocator(numticks=7))


def thinned(count: int, most: int = _MOST_POINTS) -> np.ndarray:
    """Return at most `most` evenly spaced indices into a sequence of length `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def convergence(metrics: Mapping[str, np.ndarray], title: str) -> Figure:
    """Draw the errors with their bounds, and the steps' sizes with their distance from eq. (16).

    A run that has a transfer term gets its budget too.
    """
    shown = thinned(len(metrics["step"]))
    steps = metrics["step"][shown]
    if "env_steps" in metrics:
        return _learning_curve(metrics, title)
    n_panels = 1
    if "error/q" in metrics:
        n_panels = 3 if _has_transfer(metrics) else 2
    figure, axes = panels(1, n_panels)
    with_margins(figure, left=0.17 / len(axes), right=0.98, top=0.84, bottom=0.13, wspace=0.22)
    figure.suptitle(title, parse_math=False)
    if "error/q" not in metrics:
        own = [tag for tag in metrics if tag.startswith("rule/")]
        tag = (own or ["value" if "value" in metrics else list(metrics)[-1]])[0]
        axes[0].plot(steps, metrics[tag][shown])
        axes[0].set(xlabel="step", ylabel="soft value V(ρ)" if tag == "value" else tag)
        return figure

    def draw(ax: Any, tag: str, label: str, **style: Any) -> None:
        if tag in metrics and not np.isnan(values := positive(metrics[tag][shown])).all():
            ax.plot(steps, values, label=label, **style)

    errors = {"q": "max |Q* − Q|", "v": "max |V* − V|", "log_pi": "max |log π* − log π|"}
    for colour, (key, label) in zip(COLOURS, errors.items(), strict=False):
        draw(axes[0], f"error/{key}", label, color=colour, linewidth=3.5 if key == "q" else 1.5)
        draw(axes[0], f"bound/{key}", "", color=colour, linestyle="--")
    draw(axes[0], "bound/npg", "Theorem 1's bound on Q for exact NPG", color="black", linestyle=":")
    draw(axes[0], "error/rounding", "rounding error of Q, at most", color="grey", linestyle=":")
    draw(axes[1], "error/value", "V*(ρ) − V(ρ)")
    draw(axes[1], "kl/to_optimal", "KL(π* ‖ π)")
    draw(axes[1], "kl/step", "KL of the step")
    draw(axes[1], "fisher/closed_form_gap", "gap to eq. (16) in log π")
    for ax, name, label in zip(axes, ("log_pi", "value"), ("αᵗ", "α²ᵗ"), strict=False):
        line = _prediction(metrics, name)
        if line is not None:
            ax.plot(*line, "-.", color="black", linewidth=1, label=f"predicted local rate, {label}")
    titles = (
        "Errors, and their bounds (dashed)" if "bound/q" in metrics else "Errors",
        "Gap and steps",
    )
    for ax, heading, unit in zip(axes, titles, ("error", "distance"), strict=False):
        ax.set(xlabel="step", ylabel=unit, title=heading)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if ax.lines:
            log_scale(ax)
            ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-18))
            ax.legend(frameon=False, fontsize="small")
    if len(axes) > 2:
        draw_budget(axes[2], metrics)
    return figure


def _has_transfer(metrics: Mapping[str, np.ndarray]) -> bool:
    """Return whether the error budget's transfer term ever exceeds rounding."""
    if "budget/transfer" not in metrics:
        return False
    rounding = 1e-6 * np.max(metrics["error/value"]) + 1e3 * np.max(metrics["error/rounding"])
    return bool((abs(metrics["budget/transfer"]) > rounding).any())


def draw_budget(ax: Any, metrics: Mapping[str, np.ndarray]) -> None:
    """Draw the `budget/` tags over the steps.

    They are divided by η, so that the four terms add up to the gap.
    """
    shown = thinned(len(metrics["step"]))
    steps = metrics["step"][shown]
    eta = positive(metrics["budget/eta"][shown])
    gap, fit, critic, curvature = (
        metrics[f"budget/{term}"][shown]
        for term in ("gap", "transfer_fit", "transfer_critic", "curvature")
    )
    terms = {
        "transfer: the fit's": fit,
        "transfer: the critic's": critic,
        "curvature/η": curvature / eta,
        "(contraction − Φ′)/η": gap - fit - critic - curvature / eta,
    }
    ax.plot(steps, gap, color="black", linewidth=3.5, alpha=0.35, label="gap, their sum")
    for colour, (label, values) in zip(COLOURS, terms.items(), strict=False):
        if np.nan_to_num(values).any():
            ax.plot(steps, values, color=colour, label=label)
    # Linear below the least gap, or below rounding, and logarithmic above.
    top = max(np.nan_to_num(abs(x)).max() for x in (gap, *terms.values()))
    least = max(np.nan_to_num(gap[1:]).min(initial=top), np.max(metrics["error/rounding"]), 1e-30)
    low = int(np.floor(np.log10(least)))
    high = int(np.log10(max(top, least)) // 1)
    ax.set_yscale("symlog", linthresh=10.0**low, linscale=max(1, (high - low) / 4))
    ticks = 10.0 ** np.arange(high, low - 1, -((high - low) // 4 + 1))
    bottom, ceiling = ax.get_ylim()
    ax.set_yticks([*-ticks, 0, *ticks])
    ax.set_ylim((bottom, ceiling) if top > least else (-least, least))
    ax.set(xlabel="step", ylabel="value", title="The error budget")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.legend(frameon=True, framealpha=0.8, edgecolor="none", fontsize="small")


def _prediction(metrics: Mapping[str, np.ndarray], name: str) -> tuple[Any, Any] | None:
    """Return the line of the predicted slope through the last error that is clear of rounding."""
    if f"rate/{name}_predicted" not in metrics or "step/tau" in metrics:
        return None
    rate = metrics[f"rate/{name}_predicted"]
    error = metrics[f"error/{name}"]
    known = np.flatnonzero((rate > 0) & ~np.isnan(metrics[f"rate/{name}"]))
    if len(known) == 0 or rate[last := known[-1]] >= 1:
        return None
    reach = np.log(error[last] / np.nanmax(error)) / np.log(rate[last])  # back to the largest error
    steps = np.array([max(0.0, last - reach), min(last + 3, len(error) - 1)])
    return steps, error[last] * rate[last] ** (steps - last)


def _learning_curve(metrics: Mapping[str, np.ndarray], title: str) -> Figure:
    """Draw a sampled run against its transitions: the return, and the errors or the entropy."""
    labels = {"episode/return": "return of an episode"}
    if "error/value" in metrics:
        labels |= {"error/value": "V*(ρ) − V(ρ)", "audit/cosine": "cosine to the exact direction"}
    else:
        labels["entropy"] = "entropy"
    figure, axes = panels(1, len(labels))
    figure.suptitle(title, parse_math=False)
    for ax, (tag, label) in zip(axes, labels.items(), strict=True):
        known = ~np.isnan(metrics[tag])
        ax.plot(np.nan_to_num(metrics["env_steps"])[known], metrics[tag][known])
        ax.set(xlabel="transitions", ylabel=label)
        if tag == "error/value":
            log_scale(ax)
        ax.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def spectrum(eigenvalues: Tensor, figure: Figure | None = None) -> Figure:
    """Draw F's eigenvalues. `figure` is one that this function made, to draw on again."""
    values = eigenvalues.cpu().numpy()
    shown = thinned(len(values))
    figure = figure or with_margins(panels()[0], left=0.17, right=0.96, top=0.91, bottom=0.14)
    ax = emptied(figure)
    ax.plot(shown + 1, np.log10(positive(values[shown])), ".", markersize=3, color=COLOURS[0])
    ax.yaxis.set_visible(values.any())
    ax.set(
        xlabel="index",
        ylabel="log10 of the eigenvalue",
        title=f"Spectrum of F: {np.count_nonzero(values):,} of {len(values):,} resolved",
        xlim=(0, len(values) + 1),
    )
    if not values.any():
        note = "F is 0 in float64,\nas for a deterministic policy"
        ax.text(0.5, 0.5, note, ha="center", va="center", transform=ax.transAxes)
    return figure
