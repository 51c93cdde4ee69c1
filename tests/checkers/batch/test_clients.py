"""`check_batch` on other people's code: right as it is, and with each mistake planted in it."""

import numpy as np
import pytest
import torch
from clients import SB3, SingleFile, Tianshou, by_row, detached, flat, mean_kl
from torch import distributions, nn

import torchnpg as npg

CLIENTS = {
    "sb3 discrete": lambda: SB3(False),
    "sb3 continuous": lambda: SB3(True),
    "tianshou discrete": lambda: Tianshou(False),
    "tianshou continuous": lambda: Tianshou(True),
    "one file": SingleFile,
}
CHECKS = ["gradient", "fisher", "solve", "least norm"]


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def correct_case(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    sizes = {"count": int(rng.choice([8, 50, 200])), "width": int(rng.choice([3, 12, 32]))}
    if seed % 4 < 2:
        client = (SB3, Tianshou)[seed % 4](bool(rng.integers(2)), **sizes)
    else:
        kind = rng.choice(["categorical", "parts", "bernoulli", "normal", "scaled"])
        dtype, activation = (torch.float32, torch.float64)[seed % 2], rng.choice([nn.Tanh, nn.ReLU])
        client = SingleFile(
            kind, outputs=int(rng.integers(2, 6)), dtype=dtype, activation=activation, **sizes
        )
        client.net.body[-1].weight.data *= rng.choice([0.01, 1, 5])
        client.draw(*client.observations.shape)
    client.advantages *= rng.choice([0.1, 1, 100])
    client.damping = float(rng.choice([0.1, 0.1, 0.01, 1e-3]))
    return client.whole(int(rng.choice([1, 2, 5, 10, 15, 25, 60])))


@pytest.mark.parametrize("first", [0, 50, 300])
def test_correct_cases_raise_no_alarm(first, monkeypatch):
    monkeypatch.setattr(
        "torchnpg.checkers.gradients.batch.BatchChecker._most_products", 1
    )  # for the cosines
    undecided = 0
    for seed in range(first, first + 50):
        reports = npg.theory.check_batch(**correct_case(seed))
        assert reports["gradient"].holds and reports["fisher"].holds, (seed, reports)
        if not reports["solve"].holds:  # float32 can scatter CG too far to tell right from wrong
            assert "Check it in float64" in reports["solve"].reason, (seed, reports)
            undecided += 1
    assert undecided <= 1


def base(policy):
    return getattr(policy, "base_dist", policy)


def without_scale(policy):
    new = base(policy)
    shift = (new.loc - new.loc.detach()).square() / 2
    return by_row(shift + 0 * new.scale.square()).mean()


def fixed_scale(policy):
    new = base(policy)
    shift = (new.loc - new.loc.detach()).square() / (2 * new.scale.detach() ** 2)
    return by_row(shift + 0 * new.scale.square()).mean()


def empirical(client):
    def kl(policy):
        log_pi = by_row(policy.log_prob(client.actions))
        return (log_pi - log_pi.detach()).square().mean() / 2

    return kl


def backwards(client, vector, undo=False):
    sizes = [p.numel() for p in client.net.parameters() if p.requires_grad]
    return flat(vector.split(sizes[::-1] if undo else sizes)[::-1])


def with_product(client, change):
    product, g = client.parts()
    return client.arguments(wrong := change(product), g, client.solve(wrong, g, 10))


def with_direction(client, direction):
    product, g = client.parts()
    return client.arguments(product, g, direction(product, g))


def solved_with(client, **changes):
    return with_direction(client, lambda _, g: client.solve(client.parts(**changes)[0], g, 10))


def with_gradient(client, change):
    product, g = client.parts()
    return client.arguments(product, change(g), client.solve(product, change(g), 10))


def with_one_tensor_scaled(product):
    return lambda v: torch.cat([product(v)[:-1], 1.1 * product(v)[-1:]])


MISTAKES = [
    ("gradient", "sum over the 128", lambda c: with_gradient(c, lambda g: 128 * g)),
    ("gradient", "the sign", lambda c: with_gradient(c, lambda g: -g)),
    ("gradient", "constant factor 1.01", lambda c: with_gradient(c, lambda g: 1.01 * g)),
    ("gradient", "another order", lambda c: with_gradient(c, lambda g: backwards(c, g))),
    ("fisher", "sum over the 128", lambda c: c.whole(kl=lambda p: 128 * mean_kl(p))),
    ("fisher", "constant factor 2", lambda c: c.whole(kl=lambda p: 2 * mean_kl(p))),
    ("fisher", "the sign", lambda c: c.whole(kl=lambda p: -mean_kl(p))),
    ("fisher", "counted twice", lambda c: with_product(c, lambda F: lambda v: F(v) + 0.1 * v)),
    ("fisher", "scale is left out", lambda c: c.whole(kl=without_scale)),
    ("fisher", "scale is left out", lambda c: c.whole(kl=fixed_scale)),
    ("fisher", "empirical Fisher.*another estimator", lambda c: c.whole(kl=empirical(c))),
    (
        "fisher",
        "not detached",
        lambda c: c.whole(kl=lambda p: distributions.kl_divergence(p, p).mean()),
    ),
    (
        "fisher",
        "another order",
        lambda c: with_product(c, lambda F: lambda v: backwards(c, F(backwards(c, v, True)))),
    ),
    ("fisher", r"disagree: \S+bias$", lambda c: with_product(c, with_one_tensor_scaled)),
    ("solve", "no solve", lambda c: with_direction(c, lambda F, g: g)),
    ("solve", "the sign", lambda c: with_direction(c, lambda F, g: -c.solve(F, g, 10))),
    ("solve", "sum over", lambda c: with_direction(c, lambda F, g: c.solve(F, 128 * g, 10))),
    ("solve", "factor 1.2", lambda c: with_direction(c, lambda F, g: 1.201 * c.solve(F, g, 10))),
    (
        "solve",
        "counted twice",
        lambda c: with_direction(c, lambda F, g: c.solve(lambda v: F(v) + 0.1 * v, g, 10)),
    ),
    ("solve", "order", lambda c: with_direction(c, lambda F, g: backwards(c, c.solve(F, g, 10)))),
    ("solve", "F is a sum", lambda c: solved_with(c, kl=lambda p: 128 * mean_kl(p))),
    ("solve", "scale is left out", lambda c: solved_with(c, kl=without_scale)),
]


@pytest.mark.parametrize("name", CLIENTS)
def test_each_mistake_is_named_at_its_own_check(name):
    client = CLIENTS[name]()
    right = npg.theory.check_batch(**client.whole())
    assert all(right[check].holds for check in CHECKS[:3]) and right.cosine > 0.9
    right.assert_holds()
    is_gaussian = client.actions.is_floating_point()
    for check, words, planted in MISTAKES:
        if is_gaussian or "scale" not in words:
            reports = npg.theory.check_batch(**planted(client))
            assert all(reports[earlier].holds for earlier in CHECKS[: CHECKS.index(check)]), reports
            assert reports[check].verdict == "violated", (words, reports)
            with pytest.raises(AssertionError, match=words):
                raise AssertionError(reports[check].reason)


def test_a_kl_from_the_new_policy_has_the_same_hessian():
    client = SingleFile("categorical")
    reverse = client.whole(kl=lambda p: distributions.kl_divergence(p, detached(p)).mean())
    npg.theory.check_batch(**reverse).assert_holds()
