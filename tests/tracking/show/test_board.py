"""What TensorBoard's own loader and its HParams plugin make of a run's events."""

import errno
from pathlib import Path

import numpy as np
import pytest
from oracles import events, logged
from tensorboard import context
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

import torchnpg as npg
from torchnpg.tracking.store.folder import Folder


def test_the_overview_sorts_first_and_every_tag_has_its_formula(cli):
    cli("mdp=garnet", "tau=0.1", "steps=4")
    described = {}
    for event in events(Path("run")):
        for value in (value for value in event.summary.value if value.HasField("simple_value")):
            described.setdefault(value.tag, value.metadata.summary_description)
    assert all(described.values()) and min(described).startswith("0_overview/")
    assert 4 <= sum(tag.startswith("0_overview/") for tag in described) <= 8
    metrics = npg.load_run("run").metrics
    for shown, tag in [("0_overview/log10_error_q", "error/q"), ("log10/bound/q", "bound/q")]:
        found = [value.simple_value for _, value in logged(Path("run"), shown)]
        np.testing.assert_allclose(found, np.log10(metrics[tag][-len(found) :]), rtol=1e-6)


@pytest.mark.parametrize(
    "sweep, key, shown",
    [("max_kl=null,0.02", "max_kl", None), ("policy=mlp,tabular", "policy", "policy.width")],
)
def test_hparams_has_every_swept_key(cli, sweep, key, shown):
    cli("-m", sweep, "mdp=two_state", "steps=1", "hydra.sweep.dir=sweep", to=None)
    runs = EventMultiplexer().AddRunsFromDirectory("sweep")
    runs.Reload()
    backend = Context(TBContext(data_provider=MultiplexerDataProvider(runs, "sweep")))
    request = context.RequestContext()
    experiment = backend.experiment_from_metadata(
        request,
        "",
        True,
        backend.hparams_metadata(request, ""),
        backend.hparams_from_data_provider(request, "", None),
    )
    columns = {info.name: info for info in experiment.hparam_infos}
    assert len(columns[key].domain_discrete) == 2 and (shown is None or shown in columns)
    assert "error/q" in {info.name.tag for info in experiment.metric_infos}


def test_an_open_tensorboard_shows_one_curve_after_a_crash(cli, monkeypatch):
    write = Folder.write_checkpoint
    with monkeypatch.context() as patch:  # as a kill at step 7 leaves the folder
        patch.setattr(Folder, "write_checkpoint", lambda f, c: c.step == 7 or write(f, c))
        cli("mdp=garnet", "steps=7", "checkpoint_every=4")
    watching = EventAccumulator("run").Reload()
    assert len(watching.Tensors("value")) == 8 and npg.load_run("run").step == 4
    cli("resume=run", "steps=9", to=None)
    assert [event.step for event in watching.Reload().Tensors("value")] == list(range(10))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks(cli, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert "has no locks" in cli("mdp=two_state", "steps=1").err
    cli("resume=run", "steps=2", to=None)
    assert npg.load_run("run").step == 2
