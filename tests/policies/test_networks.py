import copy

import numpy as np
import pytest
import torch
from oracles import distance, flat_gradient, kl_hessian, random_mdp, values
from torch import nn

import torchnpg as npg

MDP = random_mdp(0, masked=True)
X = torch.from_numpy(np.random.default_rng(0).normal(size=(6, 3)))


class Odd(nn.Module):
    """It has an unused layer and a frozen one, and `act` between its layers."""

    def __init__(self, act=torch.tanh):
        super().__init__()
        self.unused, self.frozen, self.last, self.act = (
            nn.Linear(1, 1),
            nn.Linear(3, 3),
            nn.Linear(3, 3),
            act,
        )
        self.frozen.requires_grad_(False)

    def forward(self, x):
        return self.last(self.act(self.frozen(x)))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRU(1, 3, batch_first=True)

    def forward(self, x):
        return self.cell(x[..., None])[0][:, -1]


NETS = {
    "shared layer": lambda: nn.Sequential(layer := nn.Linear(3, 3), nn.Tanh(), layer),
    "perceptron": lambda: nn.Sequential(
        nn.Linear(3, 4), nn.ReLU(inplace=True), nn.Linear(4, 2), nn.GELU(), nn.Linear(2, 3)
    ),
    "no bias": lambda: nn.Sequential(nn.Linear(3, 4, bias=False), nn.Tanh(), nn.Linear(4, 3)),
    "unused and frozen": Odd,
    "dropout": lambda: nn.Sequential(nn.Linear(3, 4), nn.Dropout(0.5), nn.Linear(4, 3)),
    "batch norm": lambda: nn.Sequential(
        nn.Linear(3, 4), nn.BatchNorm1d(4), nn.ReLU(inplace=True), nn.Linear(4, 3)
    ),
    "a branch on a value": lambda: Odd(lambda x: x.tanh() if x.abs().max() < 1e9 else x),
    "recurrent": Recurrent,
}


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("form", ["explicit", "matrix_free"])
@pytest.mark.parametrize("make", NETS.values(), ids=NETS)
def test_awkward_float32_networks(make, form):
    net = make()
    state, tensors = copy.deepcopy(net.state_dict()), [*net.parameters(), *net.buffers()]
    reference = copy.deepcopy(net).double().eval()
    log_pi = reference(X).masked_fill(~MDP.mask, -torch.inf).log_softmax(1)
    expected = kl_hessian(
        log_pi, values(MDP, log_pi, 0)[2], [p for p in reference.parameters() if p.requires_grad]
    )

    policy = npg.NeuralPolicy(MDP, net, X.numpy())
    assert distance(npg.fisher(MDP, policy, form=form).to_dense(), expected) < 1e-14
    assert all(module.training for module in net.modules())
    assert all(a is b for a, b in zip(tensors, [*net.parameters(), *net.buffers()], strict=True))
    assert all(torch.equal(value, state[key]) for key, value in net.state_dict().items())
    optimizer = npg.NPG(policy, MDP, 0.1, 0.5, damping=1e-3, max_kl=0.01, form=form)
    before = optimizer.evaluate().value
    optimizer.step()
    assert optimizer.evaluate().value > before
    assert {p.dtype for p in net.parameters()} == {torch.float32}


def test_casts_and_indices():
    casting = Odd(lambda x: x.float().tanh())
    plain = copy.deepcopy(casting)
    plain.act = torch.tanh
    one, other = (
        npg.fisher(MDP, npg.NeuralPolicy(MDP, net, X)).to_dense() for net in (casting, plain)
    )
    assert distance(one, other) == 0
    constant = Odd(lambda x: x.tanh() @ torch.eye(3))
    constant.load_state_dict(plain.state_dict())
    assert distance(npg.fisher(MDP, npg.NeuralPolicy(MDP, constant, X)).to_dense(), other) == 0
    table = nn.Embedding(6, 3, sparse=True)
    embedded, tabular = (
        npg.NeuralPolicy(MDP, table, range(6)),
        npg.TabularPolicy(MDP, table.weight.data),
    )
    assert (
        distance(npg.fisher(MDP, embedded).to_dense(), npg.fisher(MDP, tabular).to_dense()) < 1e-15
    )


@pytest.mark.parametrize(
    "net, message",
    [
        (
            nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3, track_running_stats=False)),
            "rest of the batch",
        ),
        (Odd(lambda x: x + torch.randn_like(x)), "random"),
        (nn.Linear(2, 3), "fails on observations"),
        (nn.Linear(3, 4), "shape"),
        (nn.Linear(3, 3).requires_grad_(False), "no trainable"),
    ],
)
def test_refusals(net, message):
    with pytest.raises(ValueError, match=message):
        npg.fisher(MDP, npg.NeuralPolicy(MDP, net, X))


@pytest.mark.parametrize("form", ["explicit", "matrix_free"])
def test_a_module_and_a_batch_with_no_mdp(form):
    net = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)).double()
    theta, log_pi, actions = list(net.parameters()), net(X).log_softmax(1), [0, 2, 1, 1, 0, 2]
    expected = kl_hessian(log_pi, torch.full((6,), 1 / 6, dtype=X.dtype), theta)
    assert distance(npg.module_fisher(net, X, form=form).to_dense(), expected) < 1e-14
    scores = torch.stack([flat_gradient(log_pi[i, a], theta) for i, a in enumerate(actions)])
    F = npg.module_fisher(net, X, actions=actions, form=form)
    assert distance(F.to_dense(), scores.T @ scores / 6) < 1e-14
    assert (
        distance(F.solve(scores.T @ X[:, 0] / 6).direction, torch.linalg.pinv(scores) @ X[:, 0])
        < 1e-9
    )


def test_a_wide_network_nears_the_closed_form_as_eta_squared():
    mdp, gaps = random_mdp(1), []
    for eta in (1e-3, 1e-4, 1e-5):
        policy = npg.mlp_policy(mdp, np.eye(6), width=64, depth=1)
        at = npg.evaluate(mdp, policy().detach(), 0.1)
        npg.NPG(policy, mdp, 0.1, eta).step()
        gaps.append(
            distance(policy(), npg.closed_form_update(at.log_pi, at.q, tau=0.1, eta=eta, gamma=0.9))
        )
    assert np.diff(np.log10(gaps)) == pytest.approx([-2, -2], abs=0.02)


def test_frozenlake_8x8_is_solved_by_an_mlp():
    mdp = npg.from_gymnasium("FrozenLake8x8", 0.95, rho="uniform")
    best, solved = mdp.rho @ npg.solve(mdp, 0.01).v, 0
    for seed in range(5):
        policy = npg.mlp_policy(mdp, npg.features.coordinates(mdp, scale=False), seed=seed)
        optimizer = npg.NPG(policy, mdp, tau=0.01, eta=5, damping=1e-6, max_kl=0.02)
        for _ in range(100):
            optimizer.step()
            if best - optimizer.evaluate().value <= 1e-6:
                solved += 1
                break
        if solved == 4:
            break
    assert solved == 4


def test_features(tmp_path):
    grid, features = npg.problems.gridworld(3, 5), npg.features
    assert features.coordinates(grid, scale=False)[7].tolist() == [1, 2]
    assert features.coordinates(grid)[[0, 7, 14]].tolist() == [[-1, -1], [0, 0], [1, 1]]
    assert features.aggregation(grid, 3).argmax(1).tolist() == [0] * 5 + [1] * 5 + [2] * 5
    assert features.radial_basis(grid, 3)[7].argmax() == 4
    assert (features.tiles(grid, 4).sum(1) == 4).all() and len(
        features.tiles(grid, 4).unique(dim=0)
    ) == 15
    assert features.image(grid)[7, 0, 1, 2] == 1
    assert torch.equal(
        features.per_action(grid, features.one_hot(grid)).flatten(0, 1).sum(0),
        torch.ones(60).double(),
    )
    np.save(tmp_path / "x.npy", features.random(grid, 3).numpy())
    assert torch.equal(features.load(grid, tmp_path / "x.npy"), features.random(grid, 5)[:, :3])
    with pytest.raises(ValueError, match="one row for each"):
        features.load(MDP, tmp_path / "x.npy")


@pytest.mark.filterwarnings("ignore:.*jit.script")
def test_a_torchscript_network_is_left_as_it_was():
    net = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))
    expected = npg.fisher(MDP, npg.NeuralPolicy(MDP, net, X)).to_dense()
    scripted = torch.jit.script(net)
    assert (
        distance(npg.fisher(MDP, npg.NeuralPolicy(MDP, scripted, X)).to_dense(), expected) < 1e-14
    )
    assert all(p.dtype == torch.float32 and p.requires_grad for p in scripted.parameters())


def test_a_network_that_needs_a_hidden_state_is_refused_as_recurrent():
    class NeedsState(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = nn.GRUCell(3, 2)

        def forward(self, x, hidden):
            return self.cell(x, hidden)

    with pytest.raises(ValueError, match="needs a hidden state"):
        npg.module_fisher(NeedsState(), torch.ones(4, 3))


def test_observations_of_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="one length"):
        npg.module_fisher(nn.Linear(3, 2), {"a": torch.ones(4, 3), "b": torch.ones(5, 3)})
