"""Each family, form and solver against the Hessian of torch's own KL."""

import copy
import runpy
from pathlib import Path
from unittest import mock

import pytest
import torch
from oracles import distance, flat_gradient
from torch import distributions as D, nn

import torchnpg as npg
from torchnpg.fisher_matrix import convolutions, explicit

N = 7
MASK = torch.tensor([[1, 0, 1], [1, 1, 1]]).bool().repeat(N, 1, 1)
HEADS = {
    "categorical": lambda y, s: D.Categorical(logits=y),
    "categorical by probabilities": lambda y, s: D.Categorical(probs=y.softmax(1)),
    "categoricals": lambda y, s: D.Independent(D.Categorical(logits=y.view(-1, 2, 3)), 1),
    "masked categoricals": lambda y, s: D.Categorical(logits=y.view(-1, 2, 3)),
    "unequal categoricals": lambda y, s: [D.Categorical(logits=x) for x in y.split([2, 4], 1)],
    "bernoulli": lambda y, s: D.Bernoulli(logits=y[:, 0]),
    "bernoullis": lambda y, s: D.Independent(D.Bernoulli(probs=y.sigmoid()), 1),
    "normal": lambda y, s: D.Normal(y[:, 0], s[0].exp()),
    "free scale": lambda y, s: D.Independent(D.Normal(y, s.exp()), 1),
    "fixed scale": lambda y, s: D.Normal(y.view(-1, 2, 3), 0.5),
    "scale by state": lambda y, s: D.Normal(y[:, :3], nn.functional.softplus(y[:, 3:])),
}


class Headed(nn.Module):
    def __init__(self, head):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 6))
        self.scale, self.head = nn.Parameter(torch.randn(6) / 2), head
        self.double()

    def forward(self, x):
        return self.head(self.body(x), self.scale)


def batch():
    generator = torch.Generator().manual_seed(1)
    weights = torch.rand(N, generator=generator).double()
    return torch.randn(N, 3, generator=generator).double(), weights / weights.sum()


def parts(net, x, mask=None):
    found = net(x)
    if mask is not None:
        found = D.Categorical(logits=found.logits.masked_fill(~mask, -1e4))
    found = D.Categorical(logits=found) if isinstance(found, torch.Tensor) else found
    return found if isinstance(found, list) else [found]


def hessian_of_the_kl(net, x, weights, mask=None):
    frozen, theta = copy.deepcopy(net).requires_grad_(False), list(net.parameters())
    both = zip(parts(frozen, x, mask), parts(net, x, mask), strict=True)
    kl = sum(weights @ D.kl_divergence(p, q).reshape(len(x), -1).sum(1) for p, q in both)
    slope = flat_gradient(kl, theta, create_graph=True)
    return torch.stack([flat_gradient(entry, theta) for entry in slope])


@pytest.mark.parametrize("name", HEADS)
def test_every_family_form_and_solver(name, monkeypatch):
    net, (x, weights), mask = Headed(HEADS[name]), batch(), MASK if "masked" in name else None
    right = hessian_of_the_kl(net, x, weights, mask)
    v = torch.linspace(-1, 1, len(right)).double()
    g, damped = right @ v, right + 0.1 * torch.eye(len(v)).double()
    for form in ("auto", "explicit", "matrix_free", "accumulated"):
        if form == "accumulated":
            monkeypatch.setattr(explicit, "_SCORE_ENTRIES", 0)
            form = "explicit"
        F = npg.module_fisher(net, x, weights=weights, mask=mask, form=form)
        assert distance(F.to_dense(), right) < 1e-12 and distance(F @ v, g) < 1e-12
        assert distance(F.eigenvalues(), torch.linalg.eigvalsh(right).flip(0)) < 1e-12
        target = F.scores_times(v)  # whose gradient is F v
        for solver in ("auto", "cg", "pinv", "dual"):
            options = {"damping": 0.1, "tol": 1e-13, "solver": solver}
            for result in (F.solve(g, **options), F.fit(target, **options)):
                assert distance(result.direction, torch.linalg.solve(damped, g)) < 1e-10
                assert result.reason


@pytest.mark.parametrize("name", [name for name in HEADS if "masked" not in name])
def test_the_empirical_fisher_of_every_family(name):
    net, (x, weights) = Headed(HEADS[name]), batch()
    drawn = [(part, part.sample()) for part in parts(net, x)]
    log_pi = sum(part.log_prob(a).reshape(N, -1).sum(1) for part, a in drawn)
    scores = torch.stack([flat_gradient(own, list(net.parameters())) for own in log_pi])
    actions = torch.cat([a.reshape(N, -1) for _, a in drawn], 1)
    F = npg.module_fisher(net, x, weights=weights, actions=actions)
    assert distance(F.to_dense(), scores.T @ (weights[:, None] * scores)) < 1e-12


def test_the_choice_of_solver_is_recorded():
    net, (x, _) = Headed(HEADS["free scale"]), batch()
    F = npg.module_fisher(net, x)
    target = F.scores_times(torch.ones(F.shape[0]).double())
    result = F.fit(target, damping=0.1, max_iterations=3)
    assert result.solver == "cgls" and "cgls is the cheapest of" in result.reason
    assert F.fit(target, solver="pinv").reason == "solver=pinv was asked for"


@pytest.mark.parametrize(
    "head, options, message",
    [
        (lambda y, s: D.Independent(D.Laplace(y, 1.0), 1), {}, "a Laplace, which is of no known"),
        (lambda y, s: D.Geometric(logits=y), {}, "Geometric"),
        (lambda y, s: D.HalfNormal(y.exp()), {}, "not a bijection"),
        (lambda y, s: [D.Normal(y, 1.0), D.Bernoulli(logits=y)], {}, "Normal and Bernoulli"),
        (lambda y, s: D.Normal(y, 0 * s), {}, "must be finite"),
        (HEADS["free scale"], {"mask": MASK.flatten(1).repeat(1, 2)}, "mask is for Categorical"),
        (HEADS["bernoulli"], {"actions": [2] * N}, "not an allowed action"),
        (HEADS["categoricals"], {"actions": [[1, 1]] * N, "mask": MASK}, "not an allowed action"),
        (HEADS["free scale"], {"actions": [0.0] * N}, r"shape \[N, G\]"),
    ],
)
def test_what_is_refused(head, options, message):
    with pytest.raises(ValueError, match=message):
        npg.module_fisher(Headed(head), batch()[0], **options)


def test_a_policy_of_an_mdp_is_one_softmax():
    with pytest.raises(ValueError, match="got a Bernoulli"):
        npg.NeuralPolicy(npg.problems.garnet(N, 6), Headed(HEADS["bernoullis"]), batch()[0])


class Convolved(nn.Module):
    def __init__(self, flatten):
        super().__init__()
        torch.manual_seed(0)
        self.first = nn.Conv2d(2, 4, 3, stride=2, padding=1)
        self.second = nn.Conv2d(4, 2, 2, groups=2, dilation=2, bias=False)
        self.last, self.flatten = nn.Linear(8, 3), flatten
        self.double()

    def forward(self, x):
        return self.last(self.flatten(self.second(self.first(x).relu_()).tanh()))


@pytest.mark.parametrize("flatten", [nn.Flatten(), lambda x: x.view(len(x), -1)])
def test_tangents_through_convolutions(flatten, monkeypatch):
    net, weights = Convolved(flatten), batch()[1]
    x = torch.randn(N, 2, 7, 7).double()
    right = hessian_of_the_kl(net, x, weights)
    v = torch.linspace(-1, 1, len(right)).double()
    F = npg.module_fisher(net, x, weights=weights, form="matrix_free")
    assert distance(F @ v, right @ v) < 1e-13

    pushed = convolutions._Transposed.backward
    without_bias = staticmethod(lambda ctx, x, weight, bias: pushed(ctx, x, weight, None))
    monkeypatch.setattr(convolutions._Transposed, "backward", without_bias)
    with pytest.raises(ValueError, match="twice differentiable"):  # the probe sees a wrong tangent
        npg.module_fisher(net, x, form="matrix_free") @ v


def test_the_manuals_own_family():
    path = Path(__file__).parents[2] / "docs/examples/gamma_family.py"
    assert len(path.read_text(encoding="utf-8").splitlines()) <= 30
    net, (x, weights) = Headed(lambda y, s: D.Gamma(y[:, :3].exp(), y[:, 3:].exp())), batch()
    with mock.patch.dict("torchnpg.policies.families.FAMILIES"):
        runpy.run_path(str(path))
        right = hessian_of_the_kl(net, x, weights)
        for form in ("explicit", "matrix_free"):
            F = npg.module_fisher(net, x, weights=weights, form=form)
            assert distance(F.to_dense(), right) < 1e-10
        assert npg.theory.check_batch(net, x, F, weights=weights)["fisher"].holds
