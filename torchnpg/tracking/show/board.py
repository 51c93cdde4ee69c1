"""What TensorBoard is shown, and the event file that holds it."""

import math
import re
import struct
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary
from torch.utils.tensorboard import summary as summaries

from torchnpg.tracking.measure.tags import METRICS
from torchnpg.tracking.show.plots import png
from torchnpg.tracking.store.logs import EVENTS, AppendOnly

_FLOAT32_MAX = 3.4e38
_OVERVIEW = "0_overview"  # groups are sorted by name


class Board:
    """A new event file in `folder`.

    Args:
        first_step: tells a TensorBoard that is already open to forget that step and the later
            ones, which it may have read before a crash.
        writer: a `SummaryWriter` that gets everything too.
    """

    not_in_overview: frozenset[str] = frozenset()  # tags that say little about this kind of run

    def __init__(self, folder: Path, first_step: int = 0, writer: Any = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.file = AppendOnly(folder / EVENTS.replace("*", f"{time.time():.6f}"))
        self._writer = None
        self._described = set[str]()
        # TensorBoard's Python loader skips a run's first START, which may be in no file yet.
        start = [Event(step=first_step, session_log=SessionLog(status=SessionLog.START))] * 2
        # A START would purge what others have written here too, such as the user's own writer.
        is_shared = {*folder.glob("*tfevents*")} - {*folder.glob(EVENTS)}
        self._add([Event(file_version="brain.Event:2"), *([] if is_shared else start)])
        place = getattr(writer, "log_dir", None)
        is_here = isinstance(place, str | Path) and Path(place).resolve() == folder.resolve()
        self._writer = None if is_here else writer  # or each point would be shown twice

    def scalars(self, rows: Iterable[Mapping[str, float]]) -> None:
        """Write rows of scalars as float32, the only kind that TensorBoard's default loader shows.

        Values that are not finite are left out: it can draw NaN as 0, which looks like convergence.
        """
        events = []
        for row in rows:
            event = Event(step=int(row["step"]))
            events.append(event)
            for tag, value, formula in _shown(row, self.not_in_overview):
                entry = event.summary.value.add(tag=tag, simple_value=value)
                if formula and tag not in self._described:
                    self._described.add(tag)
                    entry.metadata.summary_description = re.sub(r"([*_])", r"\\\1", formula)
                    entry.metadata.plugin_data.plugin_name = "scalars"
                    entry.metadata.data_class = DATA_CLASS_SCALAR
        self._add(events)

    def figure(self, tag: str, figure: Figure | bytes, step: int = 0) -> None:
        """Write a figure, or the bytes of a PNG file."""
        data = figure if isinstance(figure, bytes) else png(figure)
        width, height = struct.unpack(">II", data[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=data)
        self._add([Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))])

    def text(self, tag: str, text: str, step: int = 0) -> None:
        """Write a text as a code block, so that Markdown leaves users' names alone."""
        block = textwrap.indent("\n".join(text.splitlines()), "    ")
        self._add([Event(step=step, summary=summaries.text(tag, block))])

    def charts(self, tags: Iterable[str]) -> None:
        """Put each error on one chart with its bounds, in the Custom Scalars tab."""
        charts: dict[str, Any] = {}
        for tag in tags:
            for chart in METRICS[tag].chart if tag in METRICS else ():
                lines = charts.setdefault(f"{chart}, in log10", ["Multiline", []])[1]
                lines.append(f"^{re.escape(f'log10/{tag}')}$")
        if charts:
            self._add([Event(summary=summaries.custom_scalars({"Errors and bounds": charts}))])

    def bands(self, tags: Iterable[str]) -> None:
        """Draw each tag between "low/TAG" and "high/TAG", in the Custom Scalars tab."""
        charts = {tag: ["Margin", [tag, f"low/{tag}", f"high/{tag}"]] for tag in tags}
        self._add([Event(summary=summaries.custom_scalars({"Median and band": charts}))])

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        """Write the run's settings for the HParams tab.

        No list of columns is written. Given such lists, TensorBoard would take one run's at random.
        Without any, it gathers the columns of all runs.
        """
        plain = {
            key: value if isinstance(value, int | float) and math.isfinite(value) else str(value)
            for key, value in values.items()
            if value is not None
        }
        self._add([Event(summary=summaries.hparams(plain, {})[1])])

    def _add(self, events: list[Any]) -> None:
        for event in events:
            event.wall_time = time.time()
        self.file.write(b"".join(_record(event.SerializeToString()) for event in events))
        if self._writer is not None:
            for event in events:
                _forward(event, self._writer)
            getattr(self._writer, "flush", lambda: None)()


def _record(data: bytes) -> bytes:
    """Return a TFRecord: the length and the data, each with its masked CRC-32C.

    TensorBoard's own writer computes that in Python, which takes a fifteenth of a small run.
    """

    def checked(part: bytes) -> bytes:
        crc = google_crc32c.value(part)
        return part + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)

    return checked(struct.pack("<Q", len(data))) + checked(data)


def _shown(row: Mapping[str, float], hidden: frozenset[str]) -> Iterator[tuple[str, float, str]]:
    """Yield each tag with its formula, and its copies for the overview and for charts in log₁₀."""
    for tag, value in row.items():
        metric = METRICS.get(tag)
        overview = metric.overview if metric and tag not in hidden else None
        if tag != "step" and abs(value) < _FLOAT32_MAX:
            yield tag, value, metric.formula if metric else ""
            if metric and overview == "plain":
                yield f"{_OVERVIEW}/{tag.replace('/', '_')}", value, metric.formula
        if metric and 0 < value < math.inf:
            logged = math.log10(value), f"log₁₀ of {tag}: {metric.formula}"
            if overview == "log10":
                yield f"{_OVERVIEW}/log10_{tag.replace('/', '_')}", *logged
            if metric.chart:
                yield f"log10/{tag}", *logged


def _forward(event: Any, writer: Any) -> None:
    """Pass a whole event to torch's own writer, and only its scalars to anything else."""
    from torch.utils.tensorboard import FileWriter  # It is slow to import, and seldom needed.

    if isinstance(getattr(writer, "file_writer", None), FileWriter):
        writer.file_writer.add_summary(event.summary, event.step)
        return
    for value in event.summary.value:
        if value.HasField("simple_value"):
            writer.add_scalar(value.tag, value.simple_value, event.step)
