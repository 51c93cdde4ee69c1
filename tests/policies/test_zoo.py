"""Ordinary networks, in every form of F, against scores taken one at a time by plain autograd."""

import copy
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from oracles import distance, flat_gradient, random_mdp, random_policy, seeds, values
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchnpg as npg

TOKENS = torch.tensor([[1, 2, 3], [4, 1, 0], [2, 0, 0], [3, 3, 4]])
TAU, DAMPING = 0.2, 1e-3


class Net(nn.Module):
    """Layers, and a function of them and the input."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def mlp(inputs=4):
    return nn.Sequential(nn.Linear(inputs, 5), nn.Tanh(), nn.Linear(5, 3))


def transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
    return Net(
        lambda x, embed, encode, head: head(encode(embed(x), src_key_padding_mask=x == 0).mean(1)),
        nn.Embedding(5, 8),
        nn.TransformerEncoder(layer, 1),
        nn.Linear(8, 3),
    )


def replaced_forward():
    net = mlp()
    net.forward = (lambda self, x: nn.Sequential.forward(self, x) / 0.5).__get__(net)
    return net


def hooked():
    net = mlp()
    net[0].register_forward_hook(lambda _, __, out: 3 * out)
    return net


def tied():
    one, two = nn.Linear(4, 4), nn.Linear(4, 4)
    two.weight = one.weight
    return nn.Sequential(one, nn.Tanh(), two, nn.Tanh(), nn.Linear(4, 3))


def checkpointed(reentrant):
    def function(x, first, rest):
        return checkpoint(rest, first(x), use_reentrant=reentrant)

    return Net(function, nn.Linear(4, 4), mlp())


def reentrant(function, h):
    return checkpoint(function, h, use_reentrant=True)


def nested_checkpoints(x, first, rest, run=reentrant):
    def inner(h):
        return rest(run(torch.tanh, h)), h[:, :3]

    logits, skipped = run(inner, run(torch.sin, first(x)))
    return torch.stack([logits, skipped]).sum(0)


# Each has what the policy is given, and where it differs, a plain network with the same function.
ZOO = {
    "transformer": (transformer, TOKENS),
    "replaced forward": (replaced_forward, None),
    "hooked layer": (hooked, None),
    "tied weights": (tied, None),
    "residual": (
        lambda: Net(
            lambda x, a, n, b: b(n(x + a(x).relu_())), nn.Linear(4, 4), nn.LayerNorm(4), mlp()
        ),
        None,
    ),
    "weight norm": (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)), None),
    "convolution": (
        lambda: Net(lambda x, c, b: b(c(x[:, None]).flatten(1)), nn.Conv1d(1, 2, 3), mlp()),
        None,
    ),
    "LSTM": (
        lambda: Net(lambda x, c: c(x[..., None])[0][:, -1], nn.LSTM(1, 3, batch_first=True)),
        None,
    ),
    "log-probabilities": (lambda: nn.Sequential(mlp(), nn.LogSoftmax(1)), None),
    "probabilities": (lambda: nn.Sequential(mlp(), nn.Softmax(1)), None),
    "actor-critic": (lambda: Net(lambda x, a, c: (a(x), c(x)), mlp(), nn.Linear(4, 1)), None),
    "Categorical": (
        lambda: Net(lambda x, a: torch.distributions.Categorical(logits=a(x)), mlp()),
        None,
    ),
    "dict": (
        lambda: Net(lambda x, e, a: a(e(x["id"]) + x["x"]), nn.Embedding(4, 4), mlp()),
        lambda x: {"id": torch.arange(4), "x": x},
    ),
    "tuple": (lambda: Net(lambda x, a: a(x[0] * x[1]), mlp()), lambda x: (x, x.flip(0))),
    "compiled": (mlp, None),
    "checkpointed": (lambda: checkpointed(False), None),
    "nested checkpoints": (lambda: Net(nested_checkpoints, nn.Linear(4, 4), mlp()), None),
    "checkpointed, reentrant": (lambda: checkpointed(True), None),
}


def plain_log_pi(name, net, inputs, mask):
    """From a float64 copy, with gradients on, and its parameters."""
    twin = copy.deepcopy(net).double().eval()
    if name.startswith("checkpointed"):
        twin.function = lambda x, first, rest: rest(first(x))
    if name == "nested checkpoints":
        twin.function = partial(nested_checkpoints, run=lambda function, h: function(h))
    out = twin(inputs)
    out = out[0] if isinstance(out, tuple) else getattr(out, "logits", out)
    out = out.log() if name == "probabilities" else out
    return out.masked_fill(~mask, -torch.inf).log_softmax(1), list(twin.parameters())


def assert_right(mdp, policy, log_pi, parameters):
    v, q, d = (x.detach() for x in values(mdp, log_pi, TAU))
    scores = torch.stack([flat_gradient(x, parameters) for x in log_pi[mdp.mask]])
    log_pi = log_pi.detach()
    nu = (d[:, None] * log_pi.exp())[mdp.mask]
    advantage = (q - TAU * log_pi - v[:, None])[mdp.mask] / (1 - mdp.gamma)
    F, g = scores.T @ (nu[:, None] * scores), scores.T @ (nu * advantage)
    w = torch.linalg.solve(F + DAMPING * torch.eye(len(F), dtype=F.dtype), g)
    assert distance(policy(), log_pi, mdp.mask) < 1e-13
    for form in ("auto", "explicit", "matrix_free"):
        ours = npg.fisher(mdp, policy, form=form)
        assert distance(ours.to_dense(), F) < 1e-12 and distance(ours @ w, F @ w) < 1e-11
        for solver in ("auto", "dual"):
            found = npg.natural_gradient(
                mdp, policy, TAU, damping=DAMPING, form=form, solver=solver
            )
            assert distance(found.direction, w) <= 1e-9 * g.norm() / DAMPING + 1e-12


@pytest.mark.parametrize("name", ZOO)
@settings(max_examples=3)
@given(seeds)
def test_the_zoo(name, seed):
    torch.manual_seed(seed)
    (make, inputs), mdp = ZOO[name], random_mdp(seed, S=4, masked=seed % 2)
    net, x = make(), torch.randn(4, 4, dtype=torch.float64)
    inputs = x if inputs is None else inputs(x) if callable(inputs) else inputs
    given_net = torch.compile(net) if name == "compiled" else net
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "net returns probabilities")
        output = "probabilities" if name == "probabilities" else "logits"
        policy = npg.NeuralPolicy(mdp, given_net, inputs, output)
    assert_right(mdp, policy, *plain_log_pi(name, net, inputs, mdp.mask))


@pytest.mark.parametrize("kind", ["table", "log-linear"])
def test_a_hook_on_a_policy_takes_it_off_the_fast_path(kind):
    mdp = random_mdp(0, S=4)
    policy = random_policy(mdp)
    if kind == "log-linear":
        policy = npg.LogLinearPolicy(mdp, np.random.default_rng(0).normal(size=(4, 3, 5)))
    policy.register_forward_hook(lambda _, __, log_pi: (2 * log_pi).log_softmax(1))
    assert_right(mdp, policy, policy(), list(policy.parameters()))


@pytest.mark.parametrize(
    "net", [nn.Sequential(nn.Linear(4, 3), nn.Softmax(1)), Net(lambda x, a: a(x).softmax(1), mlp())]
)
def test_probabilities_are_recognised(net):
    with pytest.warns(UserWarning, match='output="probabilities"'):
        npg.NeuralPolicy(random_mdp(0, S=4), net, np.eye(4))
    with pytest.raises(ValueError, match="sum to 1"):
        npg.NeuralPolicy(random_mdp(0, S=4), mlp(), np.eye(4), output="probabilities")


def test_an_lstm_that_reads_the_batch_as_time_is_named():
    net = Net(lambda x, cell: cell(x[..., None])[0][:, -1], nn.LSTM(1, 3))
    with pytest.raises(ValueError, match="LSTM has batch_first=False") as error:
        npg.NeuralPolicy(random_mdp(0, S=4), net, np.eye(4))
    assert "BatchNorm" not in str(error.value)


def test_a_perceptron_is_made_on_the_models_device():
    mdp, inputs = random_mdp(0), torch.eye(6)
    with torch.device("meta"):
        policy = npg.mlp_policy(mdp, inputs)
    assert torch.equal(policy(), npg.mlp_policy(mdp, inputs)())


def test_a_change_to_a_table_between_steps_is_noticed(monkeypatch):
    mdp = npg.problems.garnet(5, 3)
    changes = [
        lambda p: p.register_forward_hook(lambda _, __, out: (2 * out).log_softmax(1)),
        lambda p: setattr(p, "forward", lambda: (2 * p.theta).log_softmax(1)),
        lambda p: setattr(p, "logits", lambda: 2 * p.theta),
        lambda p: monkeypatch.setattr(npg.TabularPolicy, "logits", lambda self: 2 * self.theta),
    ]
    for change in changes:
        optimizer = npg.NPG(policy := npg.TabularPolicy(mdp), mdp, 0.1, 0.1)
        assert optimizer.step().fisher.form == "explicit blocks"
        change(policy)
        step = optimizer.step()
        assert step.fisher.form != "explicit blocks"
        assert all(report.holds for report in [*npg.theory.certify(step).reports.values()][:3])


def test_a_hook_on_all_modules_takes_a_table_off_the_fast_path():
    mdp = npg.problems.forest()
    policy = npg.TabularPolicy(mdp)
    plain = npg.fisher(mdp, policy).to_dense()
    with nn.modules.module.register_module_forward_hook(lambda _, __, x: (2 * x).log_softmax(1)):
        torch.testing.assert_close(npg.fisher(mdp, policy).to_dense(), 4 * plain)


def test_torchs_checkpointing_is_not_replaced_while_a_network_runs():
    module, seen = sys.modules[checkpoint.__module__], []
    before = dict(vars(module))

    def function(x, layer):
        seen.append(all(vars(module)[name] is value for name, value in before.items()))
        return checkpoint(layer, x, use_reentrant=False)

    npg.module_fisher(Net(function, mlp()), torch.eye(4)).to_dense()
    assert set(seen) == {True}
