"""The Fisher matrices of the further families, and what is verified of a network's result."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracles import distance, flat_gradient
from scipy import integrate
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from torch import distributions as D, nn
from toys import built

import torchnpg as npg
from torchnpg.policies import families

X = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3)


class Net(nn.Module):
    """A linear map to six numbers, and a function of those."""

    def __init__(self, head):
        super().__init__()
        self.linear, self.head = built(lambda: nn.Linear(3, 6).double()), head

    def forward(self, x):
        return self.head(self.linear(x))


def normal(y):
    return D.Normal(y[:, :2], y[:, 2:4].exp())


def full(y):
    rows = [y[:, 2].exp(), 0 * y[:, 3], y[:, 4], y[:, 5].exp()]
    return D.MultivariateNormal(y[:, :2], scale_tril=torch.stack(rows, 1).view(-1, 2, 2))


def beta(y):
    return D.Beta(y[:, :2].exp() + 1, y[:, 2:4].exp() + 1)


BASES = {"normal": normal, "beta": beta, "full": full}
TRANSFORMS = {
    "plain": [],
    "tanh": [D.TanhTransform()],
    "affine, then sigmoid": [D.AffineTransform(0.3, -2.0), D.SigmoidTransform()],
}


def transformed(base, transforms):
    """The transforms are copied, since importing TorchRL spoils any that has cached its inverse."""
    if not transforms:
        return base
    return lambda y: D.TransformedDistribution(base(y), copy.deepcopy(transforms))


@pytest.mark.parametrize("form", ["explicit", "matrix_free"])
@pytest.mark.parametrize("transforms", TRANSFORMS)
@pytest.mark.parametrize("base", BASES)
def test_f_is_the_hessian_of_the_kl(base, transforms, form):
    net = Net(transformed(BASES[base], TRANSFORMS[transforms]))
    with torch.no_grad():
        old = BASES[base](net.linear(X))

    def kl(theta):
        new = BASES[base](X @ theta[:18].view(6, 3).T + theta[18:])
        return D.kl_divergence(old, new).sum() / len(X)

    theta = nn.utils.parameters_to_vector(net.parameters()).detach()
    F = npg.module_fisher(net, X, form=form)
    assert distance(F.to_dense(), torch.autograd.functional.hessian(kl, theta)) < 1e-12


@pytest.mark.parametrize("transforms", TRANSFORMS)
@pytest.mark.parametrize("base", BASES)
def test_the_scores_of_taken_actions_are_those_of_log_prob(base, transforms):
    net = Net(transformed(BASES[base], TRANSFORMS[transforms]))
    actions = built(lambda: net(X).sample())
    log_probs = net(X).log_prob(actions).reshape(4, -1).sum(1)
    scores = torch.stack([flat_gradient(x, list(net.parameters())) for x in log_probs])
    F = npg.module_fisher(net, X, actions=actions)
    assert distance(F.to_dense(), scores.T @ scores / 4) < 1e-9


def test_betas_f_by_quadrature():
    z = torch.tensor([[[0.9, 0.4]]], dtype=torch.float64)

    def integrand(a):
        at = z.clone().requires_grad_()
        log_prob = D.Beta(*at.exp().flatten()).log_prob(torch.tensor(a, dtype=torch.float64))
        score = torch.autograd.grad(log_prob, at)[0].flatten()
        return (log_prob.exp() * score.outer(score)).detach().numpy()

    rows = families.Beta(z).factor()[0, 0]
    assert distance(rows.T @ rows, integrate.quad_vec(integrand, 0, 1, epsrel=1e-9)[0]) < 1e-7


class Truncated(D.Normal):
    def log_prob(self, value):
        mass = self.cdf(torch.ones(())) - self.cdf(-torch.ones(()))
        return torch.where(value.abs() <= 1, super().log_prob(value) - mass.log(), -math.inf)


class Clamped(D.Normal):
    def sample(self, shape=()):
        return super().sample(shape).clamp(-0.1, 0.1)


class TooWide(D.Normal):
    def sample(self, shape=()):
        return self.loc + 1.5 * self.scale * torch.randn_like(self.loc)


class Exploring(D.Categorical):
    def sample(self, shape=()):
        actions = super().sample(shape)
        return torch.where(torch.rand(actions.shape) < 0.3, torch.randint_like(actions, 6), actions)


class Coins:
    """Another library's wrapper, whose logits are those of independent coins."""

    def __init__(self, logits):
        self.logits = logits

    def log_prob(self, actions):
        return D.Bernoulli(logits=self.logits).log_prob(actions)


class OtherMode(D.Normal):
    mode = property(lambda self: self.loc + 1)


class Squashing(D.Normal):
    def sample(self, shape=()):
        return super().sample(shape).tanh()

    def log_prob(self, value):
        return super().log_prob(value.atanh()) - (1 - value**2).log()


class Masking(D.Categorical):
    def __init__(self, logits):
        super().__init__(logits=logits.masked_fill(torch.arange(6) == 0, -1e9))


class TakesState(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRUCell(3, 5), nn.Linear(5, 2)

    def forward(self, x, h=None):
        h = self.cell(x, h)
        return self.out(h), h


def with_forward(forward):
    return type("Recurrent", (TakesState,), {"forward": forward})


step = TakesState.forward
STATE_ARGUMENTS = [
    lambda net, x, mask=None, greedy=False, h=None: step(net, x, h),
    lambda net, x, *, h=None: step(net, x, h),
    lambda net, x, state=(): step(net, x, state if len(state) else None),
    lambda net, x, **more: step(net, x, more.get("hidden")),
    lambda net, x, h=None: (step(net, x, h)[0], {"h": step(net, x, h)[1]}),
    lambda net, x, h=None: dict(zip(("logits", "state"), step(net, x, h), strict=True)),
    lambda net, x, h=None: SimpleNamespace(logits=step(net, x, h)[0], state=step(net, x, h)[1]),
    lambda net, x, h=None, c=None: (*step(net, x, None if c is None else h + c), x.new_ones(4, 5)),
]


def test_an_optional_argument_that_is_no_hidden_state_is_accepted():
    def forward(net, x, bonus=None, temperature=1.0):
        logits = step(net, x)[0] / temperature + (0 if bonus is None else bonus)
        return logits, logits.softmax(1)

    assert npg.module_fisher(built(with_forward(forward)), X).to_dense().any()


class KeepsState(TakesState):
    h = None

    def forward(self, x):
        logits, self.h = super().forward(x, self.h)
        return logits


class KeepsDict(TakesState):
    def __init__(self):
        super().__init__()
        self.memory = {}

    def forward(self, x):
        logits, self.memory["h"] = super().forward(x, self.memory.get("h"))
        return logits


class SharedScale(nn.Linear):
    """Returns the means, and a function of a learned log σ."""

    def __init__(self, scale, actions=2):
        super().__init__(3, actions)
        nn.init.zeros_(self.weight), nn.init.zeros_(self.bias)
        self.log_std, self.scale = nn.Parameter(torch.zeros(actions)), scale

    def forward(self, x):
        return super().forward(x), self.scale(self.log_std, len(x))


SCALES = [
    lambda: SharedScale(lambda s, n: s.exp()),
    lambda: SharedScale(lambda s, n: s, actions=4),  # as many actions as observations
    lambda: SharedScale(lambda s, n: s[0]),
    lambda: SharedScale(lambda s, n: s[0].expand(n, 1)),
    lambda: SharedScale(lambda s, n: s.exp().expand(n, 1), actions=1),
    lambda: SharedScale(lambda s, n: s.exp().expand(n, 2) / 2),  # At first it equals the softmax.
    lambda: SharedScale(lambda s, n: torch.zeros(2)),
    lambda: SharedScale(lambda s, n: 0.5),
    lambda: Net(lambda y: (y[:, :2], y[:, 2:3].exp())),
]


class KeepsBuffer(nn.Linear):
    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("memory", torch.zeros(3))

    def forward(self, x):
        self.memory += 1
        return super().forward(x + self.memory)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Net(lambda y: (y[:, :2], y[:, 2:4].exp())), r"Normal\(mean, std\)"),
        (lambda: Net(lambda y: (y[:, :2], y[:, 2:4], y[:, 2:4].exp())), r"Normal\(mean, std\)"),
        (lambda: Net(lambda y: ((y[:, :2], y[:, 2:4].exp()), None)), r"Normal\(mean, std\)"),
        (lambda: Net(lambda y: (y[:, :1], y[:, 2:3].exp())), r"Normal\(mean, std\)"),
        (lambda: Net(lambda y: Truncated(y[:, :2], y[:, 2:4].exp())), "whose log_prob is not"),
        (lambda: Net(lambda y: Truncated(0.01 * y[:, :2], 0.01)), "whose log_prob is not"),
        (lambda: Net(lambda y: Clamped(y[:, :2], 1.0)), "whose sample is not"),
        (lambda: Net(lambda y: OtherMode(y[:, :2], 1.0)), "whose mode is not"),
        (
            lambda: Net(
                lambda y: D.TransformedDistribution(normal(y), D.AffineTransform(y[:, 4:], 1))
            ),
            "trainable parameters",
        ),
        (
            lambda: Net(
                lambda y: D.TransformedDistribution(
                    Truncated(y[:, :2], 1.0), D.AffineTransform(0, 1e-3)
                )
            ),
            "whose log_prob is not",
        ),
        (TakesState, "recurrent: it takes a hidden state.*FrameStackObservation"),
        *((with_forward(forward), "takes a hidden state") for forward in STATE_ARGUMENTS),
        (lambda: Net(lambda y: (y[:, :2], y[:, 2:4].exp().diag_embed())), r"Normal\(mean, std\)"),
        (lambda: Net(lambda y: (y.argmax(1), y[:, 0], y[:, 1], y[:, :1])), "has drawn"),
        (KeepsState, "recurrent: it keeps a state between calls, in h"),
        (KeepsDict, "recurrent: it keeps a state between calls"),
        *((make, r"Normal\(mean, std\)") for make in SCALES),
        (lambda: Net(lambda y: TooWide(50 * y[:, :2], 0.1)), "whose sample is not"),
        (lambda: Net(lambda y: Exploring(logits=20 * y)), "whose sample is not"),
        (lambda: Net(Coins), "Coins, whose log_prob is not"),
        (KeepsBuffer, "recurrent: it keeps a state between calls, in memory"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        npg.module_fisher(built(make), X)


def of_sb3(y):
    return SquashedDiagGaussianDistribution(2).proba_distribution(y[:, :2], y[:, 2:4])


@pytest.mark.parametrize("head", [of_sb3, lambda y: Squashing(y[:, :2], y[:, 2:4].exp())])
def test_a_tanh_inside_a_subclass_or_a_wrapper_is_recognised(head):
    squashed = Net(transformed(normal, TRANSFORMS["tanh"]))
    actions = built(lambda: squashed(X).sample())
    ours, right = (
        npg.module_fisher(x, X, actions=actions).to_dense() for x in (Net(head), squashed)
    )
    assert distance(ours, right) < 1e-12


@pytest.mark.parametrize(
    "head",
    [
        lambda y: (y, y[:, 0]),
        lambda y: (y[:, :1], y),
        lambda y: (y, None),
        lambda y: (y, y[:, :4].tanh()),
        lambda y: (y, y.softmax(1)),
        lambda y: (y, y[:, :1].sigmoid()),
        lambda y: (y, y[:, :1].relu()),
        lambda y: (y, y.square().mean()),
        lambda y: (y, y.new_zeros(len(y))),
        lambda y: {"logits": y, "features": y.tanh()},
    ],
)
def test_logits_beside_a_value_or_features_are_read(head):
    ours, right = (npg.module_fisher(Net(x), X).to_dense() for x in (head, lambda y: y))
    assert distance(ours, right) == 0


def test_logits_beside_q_values_are_read_where_the_actions_are_discrete():
    ours, right = (
        npg.module_fisher(Net(head), X, actions=[0, 1, 2, 3]).to_dense()
        for head in (lambda y: (y, 2 * y), lambda y: y)
    )
    assert distance(ours, right) == 0


def test_a_subclass_that_only_masks_its_logits_is_read():
    mask = (torch.arange(6) > 0).expand(4, 6)
    right = npg.module_fisher(Net(lambda y: y), X, mask=mask).to_dense()
    assert distance(npg.module_fisher(Net(Masking), X).to_dense(), right) < 1e-15


def test_torchrls_masked_and_squashed_distributions_are_read():
    pytest.importorskip("torchrl")
    from torchrl.modules import MaskedCategorical, TanhNormal

    mask = torch.arange(6) > 0
    pairs = [
        (lambda y: MaskedCategorical(logits=y, mask=mask.expand_as(y)), Masking),
        (lambda y: TanhNormal(y[:, :2], y[:, 2:4].exp(), low=-2, high=2), normal),
    ]
    for theirs, plain in pairs:
        ours, right = (npg.module_fisher(Net(head), X).to_dense() for head in (theirs, plain))
        assert distance(ours, right) < 1e-12


def test_a_single_output_is_pointed_out():
    with pytest.warns(UserWarning, match="logit of a single action"):
        npg.module_fisher(Net(lambda y: y[:, :1]), X)


def test_weights_may_be_as_coarse_as_their_dtype():
    weights = torch.tensor([0.1, 0.2, 0.3, 0.4])
    coarse, right = (
        npg.module_fisher(Net(normal), X, weights=w).to_dense()
        for w in (weights.bfloat16(), weights)
    )
    assert distance(coarse, right) < 0.01
    with pytest.raises(ValueError, match="must sum to 1"):
        npg.module_fisher(Net(normal), X, weights=weights.bfloat16().double())


@pytest.mark.parametrize("with_actions", [False, True])
@pytest.mark.parametrize("form", ["explicit", "matrix_free"])
def test_per_token_weights_and_padding(form, with_actions):
    """The oracle takes the real tokens out, and treats each as an observation of its own."""
    rng = np.random.default_rng(0)
    net, tokens = built(lambda: nn.Linear(3, 4).double()), torch.tensor(rng.normal(size=(3, 5, 3)))
    mask = torch.arange(5) < torch.tensor([[5], [2], [0]])
    weights, advantages = torch.tensor(rng.random((2, 3, 5)))
    actions = torch.tensor(rng.integers(4, size=(3, 5))).masked_fill(~mask, -100)
    total = weights[mask].sum()
    whole, flat = ({"actions": x} if with_actions else {} for x in (actions, actions[mask]))
    F = npg.module_fisher(net, tokens, weights=weights, mask=mask, form=form, **whole)
    right = npg.module_fisher(net, tokens[mask], weights=weights[mask] / total, **flat)
    assert distance(F.to_dense(), total * right.to_dense()) < 1e-14
    if with_actions:
        log_probs = net(tokens[mask]).log_softmax(1)[range(7), actions[mask]]
        g = flat_gradient((weights * advantages)[mask] @ log_probs, list(net.parameters()))
        expected = torch.linalg.solve(F.to_dense() + 0.1 * torch.eye(16).double(), g)
        assert distance(F.fit(advantages, damping=0.1).direction, expected) < 1e-8
