"""The two logs that grow step by step: metrics.csv and TensorBoard's events.

Writes are synchronous, so that a full disk is an error here and not in a background thread. A
checkpoint records each file's length, and a resumed run cuts the files back to it.
"""

import io
import math
import os
import re
import struct
import textwrap
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary as summaries

Row = Mapping[str, float]
_FLOAT32_MAX = 3.4e38
_EVENTS = "events.out.tfevents"


class AppendOnly:
    """A file to which each write is added whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.length = path.stat().st_size if path.exists() else 0

    def write(self, data: bytes) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(data)
        except OSError as error:
            if self.path.exists():
                os.truncate(self.path, self.length)
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        self.length += len(data)

    def sync(self) -> None:
        with self.path.open("ab") as file:
            os.fsync(file.fileno())


def log_lengths(folder: Path) -> dict[str, int]:
    paths = [*folder.glob("metrics.csv"), *folder.glob(f"{_EVENTS}.*")]
    return {path.name: path.stat().st_size for path in paths}


def cut_back(folder: Path, lengths: dict[str, int]) -> None:
    """Drop whatever was logged after the checkpoint that recorded `lengths`."""
    present = log_lengths(folder)
    if present.get("metrics.csv", 0) < lengths.get("metrics.csv", 0):
        raise ValueError(f"{folder / 'metrics.csv'} has lost rows since the checkpoint was written")
    for name, length in present.items():
        if name not in lengths:
            (folder / name).unlink()
        elif length > lengths[name]:
            os.truncate(folder / name, lengths[name])


class MetricsFile(AppendOnly):
    def __init__(self, path: Path, tags: list[str]) -> None:
        super().__init__(path)
        self.columns = ["step", *tags]
        if self.length == 0:
            self.write(f"{','.join(self.columns)}\n".encode())
        else:
            with path.open(encoding="utf-8") as file:
                self.columns = file.readline().strip().split(",")

    def add(self, rows: Iterable[Row]) -> None:
        lines = (
            ",".join(repr(row[tag]) if tag in row else "" for tag in self.columns) for row in rows
        )
        self.write("".join(f"{line}\n" for line in lines).encode())


class Board(AppendOnly):
    """One TensorBoard event file. `first_step` tells a TensorBoard that is already open to forget
    that step and the later ones, which it may have read before a crash."""

    def __init__(self, folder: Path, first_step: int = 0) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        super().__init__(folder / f"{_EVENTS}.{time.time():.6f}.torchnpg")
        events = [Event(file_version="brain.Event:2")]
        if first_step:
            events.append(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))
        self._add(events)

    def scalars(self, rows: Iterable[Row]) -> None:
        """As float32, the only kind that TensorBoard's default loader shows. It can draw NaN as 0,
        which looks like convergence, so values that are not finite in float32 are left out."""
        events = []
        for row in rows:
            events.append(event := Event(step=int(row["step"])))
            for tag, value in row.items():
                if tag != "step" and abs(value) < _FLOAT32_MAX:
                    event.summary.value.add(tag=tag, simple_value=value)
        self._add(events)

    def image(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._add([Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))])

    def text(self, tag: str, text: str, step: int = 0) -> None:
        """Indented as a code block, so that Markdown leaves users' names alone."""
        block = textwrap.indent("\n".join(text.splitlines()), "    ")
        self._add([Event(step=step, summary=summaries.text(tag, block))])

    def charts(self, charts: Mapping[str, list[str]]) -> None:
        """Several tags on one chart, in the Custom Scalars tab."""
        lines = {
            title: ["Multiline", [f"^{re.escape(t)}$" for t in tags]]
            for title, tags in charts.items()
        }
        self._add([Event(summary=summaries.custom_scalars({"Errors and bounds": lines}))])

    def hyperparameters(
        self, values: Mapping[str, Any], metrics: list[str], overridden: set[str]
    ) -> None:
        """The HParams tab shows five columns at first, and the `overridden` keys lead them."""
        plain = {
            key: value if isinstance(value, int | float) and math.isfinite(value) else str(value)
            for key, value in values.items()
            if value is not None
        }
        experiment, start, _ = summaries.hparams(plain, dict.fromkeys(metrics, 0.0))
        plugin = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(plugin.content)
        for info in content.experiment.hparam_infos:
            info.differs = info.name in overridden
        plugin.content = content.SerializeToString()
        self._add([Event(summary=experiment), Event(summary=start)])

    def _add(self, events: list[Any]) -> None:
        buffer = io.BytesIO()
        writer = RecordWriter(buffer)
        for event in events:
            event.wall_time = time.time()
            writer.write(event.SerializeToString())
        self.write(buffer.getvalue())
