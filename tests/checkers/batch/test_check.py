import random

import numpy as np
import pytest
import torch
from clients import SB3, Net, SingleFile, flat, plain_cg
from torch import nn

import torchnpg as npg
from torchnpg.theory import check_batch


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def small(kind="categorical", count=6):
    client = SingleFile(kind, count, inputs=3, outputs=3, dtype=torch.float64, width=4)
    client.damping = 0.0
    product, g = client.parts()
    return client, torch.stack([product(v) for v in torch.eye(len(g)).double()]), g


def verdicts(reports):
    return [report.verdict for report in reports.values()]


def test_what_is_not_given_is_not_applicable():
    client, F, g = small()
    reports = check_batch(client.net, client.observations)
    assert set(verdicts(reports)) == {"not applicable"}
    with pytest.raises(AssertionError, match="nothing was checked"):
        reports.assert_holds()
    reports = check_batch(
        client.net, client.observations, F.numpy(), g, torch.linalg.pinv(F, 1e-12) @ g
    )
    assert verdicts(reports) == ["not applicable", "holds", "holds", "holds"]
    assert len(str(reports).splitlines()) <= 8 and "actions=" in reports["gradient"].reason
    with pytest.raises(AssertionError, match=r"violated: fisher\n"):
        check_batch(client.net, client.observations, F * (1 + 1e-7)).assert_holds()


@pytest.mark.parametrize("kind", ["categorical", "normal", "bernoulli"])
def test_the_costs_of_damping_and_truncation_are_the_dense_ones(kind):
    client, F, g = small(kind)
    A = F + 0.05 * torch.eye(len(g))
    w, exact, natural = (
        plain_cg(A.mv, g, 3),
        torch.linalg.solve(A, g),
        torch.linalg.pinv(F, 1e-12) @ g,
    )
    for given in (F, A):
        reports = check_batch(**client.arguments(given, g, w) | {"damping": 0.05})
        assert verdicts(reports)[:3] == ["holds"] * 3 and "cut short" in reports["solve"].reason
    assert reports.residual == pytest.approx(float((A @ w - g).norm() / g.norm()), 1e-6)
    assert reports.cosine == pytest.approx(float(torch.cosine_similarity(w, exact, 0)), 1e-6)
    in_metric = w @ g / (w @ F @ w * (natural @ g)).sqrt()
    assert reports.natural_cosine == pytest.approx(float(in_metric), 1e-6)
    strict = client.arguments(F, g, w) | {"damping": 0.05}
    assert check_batch(**strict, tol=reports.residual / 2)["solve"].verdict == "violated"
    assert check_batch(**strict, tol=reports.residual * 2)["solve"].holds
    assert "damping 0.05 added" in check_batch(**client.arguments(A, g, None))["fisher"].reason
    assert "damping 0.05" in check_batch(**client.arguments(F, g, exact))["solve"].reason


def test_a_part_in_the_null_space_violates_the_last_check_alone():
    client, F, g = small()
    w = torch.linalg.pinv(F, 1e-12) @ g
    stray = 0.01 * w.norm() * torch.linalg.eigh(F).eigenvectors[:, 0]
    reports = check_batch(**client.arguments(F, g, w + stray))
    assert verdicts(reports) == ["holds", "holds", "holds", "violated"]
    undamped = SB3(True, count=4, width=4)  # whose CG starts from noise
    undamped.damping = 0.0
    check_batch(**undamped.whole(3)).assert_holds()


def test_our_own_fisher_holds_when_masked_weighted_and_saturated():
    net, x = nn.Linear(3, 4).double(), torch.randn(9, 3).double()
    options = {"mask": torch.rand(9, 4) < 0.7, "weights": torch.rand(9).double().softmax(0)}
    options["mask"][:, 0] = True
    F = npg.module_fisher(net, x, **options)
    assert check_batch(net, x, F, **options)["fisher"].holds
    for key in options:
        assert check_batch(net, x, F, **{key: options[key]})["fisher"].verdict == "violated"
    net.bias.data[0] = 45.0
    assert check_batch(net, x, npg.module_fisher(net, x))["fisher"].verdict != "violated"


def test_a_small_tensor_is_checked_among_a_million_parameters():
    client = SingleFile("normal", count=16, width=1000)
    product, g = client.parts()
    assert len(g) > 10**6
    assert verdicts(check_batch(**client.arguments(product, g, None)))[:2] == ["holds"] * 2
    g[0] *= 1.001
    reports = check_batch(**client.arguments(None, g, None))
    assert reports["gradient"].reason.endswith("disagree: log_std")


def test_check_batch_leaves_everything_as_it_was():
    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 2))
    x = torch.randn(8, 3)
    net[0](x).sum().backward()

    def untidy(v):
        net(x).sum().backward()
        return v.mul_(random.random() + np.random.rand())

    def state():
        tensors = *net.state_dict().values(), net[0].weight.grad, torch.get_rng_state()
        own = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
        return flat(tensors).tolist(), own, net[3].weight.grad, [x.training for x in net.modules()]

    before = state()
    with torch.no_grad():
        check_batch(net, x, untidy)
    assert state() == before


class Pair(nn.Linear):
    def forward(self, x):
        return (z := super().forward(x), z.exp()), None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gradient": torch.zeros(3)}, r"gradient must have shape \[P\]"),
        ({"fisher": lambda v: v[1:]}, r"fisher\(v\) must have shape"),
        ({"advantages": torch.zeros(5)}, "advantages must have shape"),
        ({"actions": None}, "need the actions"),
        ({"actions": torch.full((6,), 0.5)}, "must return a torch distribution"),
        ({"damping": -1}, "damping"),
        ({"net": Pair(3, 3)}, "a mean and a scale"),
        ({"net": lambda x: x}, "torch.nn.Module"),
    ],
)
def test_bad_input_is_named(changes, message):
    client, F, g = small()
    with pytest.raises(ValueError, match=message):
        check_batch(**client.arguments(F, g, g) | changes)


def test_nan_is_a_violation_and_idle_parameters_are_pointed_out():
    client, F, g = small()
    assert "NaN" in check_batch(**client.arguments(F, g, g * np.nan))["solve"].reason
    client.net.value = Net("categorical", 1, 1, 1).body[0].double()
    with pytest.raises(ValueError, match=r"does not depend on value\.weight"):
        check_batch(**client.arguments(None, g, None))


def in_place_cg(A, g, count, alias=False, restart=None, noise=0.0, guard=0.0):
    x = noise * torch.randn_like(g)
    r = g - A @ x
    p = r if alias else r.clone()
    for iteration in range(count):
        size, q = r @ r, A @ p
        step = size / (p @ q + guard)
        x += step * p
        r -= step * q
        p = r + (iteration != restart) * (r @ r) / size * p
    return x


def solve_report(count, **mistake):
    client = SingleFile("categorical", 128, inputs=4, outputs=3, dtype=torch.float64, width=16)
    client.damping = 0.1
    product, g = client.parts()
    A = torch.stack([product(v) for v in torch.eye(len(g)).double()])
    w = in_place_cg(A, g, count, **mistake)
    return check_batch(**client.arguments(None, g, w))["solve"]


@pytest.mark.parametrize("count", [3, 10, 14])
def test_cg_whose_direction_is_its_residual_is_named_however_near_it_has_come(count):
    report = solve_report(count, alias=True)
    assert report.verdict == "violated"
    assert "p = r.clone()" in report.reason


def test_right_cg_is_told_which_iterate_it_is():
    assert "at iterate 6:" in solve_report(6).reason


def test_a_start_from_noise_excuses_only_a_direction_that_shows_one():
    assert "start from noise" in solve_report(10, noise=1e-4).reason
    report = solve_report(10, restart=2)
    assert report.verdict == "violated"
    assert "unexplained" in report.reason


def test_the_outer_product_of_the_sampled_gradient_is_named():
    client, _, g = small()
    reports = check_batch(client.net, client.observations, torch.outer(g, g))
    assert "rank one" in reports["fisher"].reason
    assert "not covered" in str(reports)


def test_the_usual_guard_against_dividing_by_zero_holds_and_is_named():
    report = solve_report(10, guard=1e-8)
    assert report.holds
    assert "1e-08 added" in report.reason
