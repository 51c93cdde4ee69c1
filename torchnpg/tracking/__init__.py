"""Measuring, logging and storing a run. Nothing here knows about Hydra or configs.

`train`, `Recorder`, `Run` and `load_run` are in the top package. The names here are for adding a
kind of learner or a metric, and for writing an experiment's figures and tables.
"""

import torchnpg._legacy.names as old_names
from torchnpg.tracking.learner import Learner, Snapshot
from torchnpg.tracking.measure.metric import Metric
from torchnpg.tracking.measure.tags import METRICS
from torchnpg.tracking.show.board import Board
from torchnpg.tracking.show.plots import (
    COLOURS,
    draw_budget,
    log_scale,
    panels,
    positive,
    save_figure,
)
from torchnpg.tracking.show.spreadsheets import table, write_csv

__all__ = [
    "COLOURS",
    "METRICS",
    "Board",
    "Learner",
    "Metric",
    "Snapshot",
    "Trainee",
    "draw_budget",
    "log_scale",
    "panels",
    "positive",
    "save_figure",
    "table",
    "write_csv",
]


__getattr__ = old_names.old_names_in(globals())
