"""`NaturalGradient` under Accelerate, Lightning and autocast, and with a network that has state."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torchnpg as npg

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(32, 4, generator=GENERATOR)
ADVANTAGES = torch.randn(32, generator=GENERATOR)


@pytest.fixture(autouse=True)
def own_random_numbers(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def perceptron(*first):
    return nn.Sequential(*first, nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 3))


def loss_of(net):
    return -(net(X).float().log_softmax(1)[:, 0] * ADVANTAGES).mean()


def theta(net):
    return parameters_to_vector(net.parameters()).detach()


def kl(old, new):
    old, new = (net(X).double().log_softmax(1) for net in (old, new))
    return (old.exp() * (old - new)).sum(1).mean().item()


def test_the_accelerate_example_learns_in_bfloat16():
    from accelerate.state import AcceleratorState
    from accelerate_loop import train

    try:
        assert train() > 0.6
    finally:
        AcceleratorState._reset_state(True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_lightning_example_learns(precision):
    from lightning_module import train

    assert train(precision=precision, enable_progress_bar=False) > 0.6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", ["step()", "step(closure)", "step(closure=closure)"])
def test_an_observed_batch_gives_the_same_step_and_serves_once(call):
    net = perceptron()
    twin = copy.deepcopy(net)
    loss_of(twin).backward()
    expected = npg.NaturalGradient(twin).step(X)
    optimizer = npg.NaturalGradient(net)

    def closure():
        optimizer.observe(X)
        optimizer.zero_grad(set_to_none=False)
        loss = loss_of(net)
        loss.backward()
        return loss

    closure()
    eval(f"optimizer.{call}", vars())
    assert theta(net).equal(theta(twin))
    assert optimizer.last_step.kl == expected.kl
    with pytest.raises(ValueError, match="no observations"):
        optimizer.step()


def test_a_closure_that_accumulates_keeps_the_earlier_gradient():
    net = perceptron()
    twin = copy.deepcopy(net)
    (loss_of(twin) + twin(X).square().mean()).backward()
    npg.NaturalGradient(twin).step(X)
    net(X).square().mean().backward()
    optimizer = npg.NaturalGradient(net)
    optimizer.observe(X)

    def closure():
        loss = loss_of(net)
        loss.backward()
        return loss

    with pytest.warns(UserWarning, match="not the whole objective"):
        optimizer.step(closure)
    assert theta(net).allclose(theta(twin), atol=1e-5)


class Autocasting(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return self.net(x).float()


@pytest.mark.parametrize("iterations", [4, None])
def test_autocast_inside_the_network_leaves_f_in_full_precision(iterations):
    plain = perceptron()
    net = Autocasting(copy.deepcopy(plain))
    loss_of(net).backward()
    for p, twin in zip(plain.parameters(), net.parameters(), strict=True):
        p.grad = twin.grad
    step = npg.NaturalGradient(net, cg_iterations=iterations, certify=True).step(X)
    npg.NaturalGradient(plain, cg_iterations=iterations).step(X)
    assert theta(net).allclose(theta(plain), atol=1e-5)
    assert step.certificate.reports["fisher"].holds


def test_an_outer_autocast_does_not_blind_the_line_search():
    net = Autocasting(perceptron())

    def closure():
        return -(net(X).log_softmax(1) * torch.tensor([0.6, 0.2, 0.2])).sum(1).mean()

    with torch.autocast("cpu", torch.bfloat16):
        before = closure()
        before.backward()
        step = npg.NaturalGradient(net, max_kl=50).step(X, closure)
        after = closure()
    assert step.backtracks > 0
    assert step.improvement == pytest.approx((before - after).item(), abs=1e-6)
    assert closure() == after < before


class Normaliser(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how = how
        if how == "attribute":
            self.mean = torch.zeros(4)
        elif how == "frozen":
            self.mean = nn.Parameter(torch.zeros(4), requires_grad=False)
        else:
            self.register_buffer("mean", torch.zeros(4))
        self.count = 0

    def forward(self, x):
        if self.training:
            self.count += 1
            mean = self.mean + 0.5
            if self.how in ("in place", "frozen"):
                self.mean.copy_(mean)
            elif self.how == "data":
                self.mean.data = mean
            else:
                self.mean = mean
        return x - self.mean


@pytest.mark.parametrize("how", ["assigned", "attribute", "in place", "data", "frozen"])
def test_a_step_leaves_a_normaliser_as_it_was(how):
    net = perceptron(Normaliser(how))
    loss_of(net).backward()
    old = copy.deepcopy(net)
    step = npg.NaturalGradient(net).step(X, lambda: loss_of(net))
    assert (net[0].mean.tolist(), net[0].count) == ([0.5] * 4, 1)
    assert step.kl == pytest.approx(kl(old.eval(), net.eval()), rel=1e-4)


def test_each_call_of_a_training_pass_starts_from_the_same_buffers():
    net = perceptron(Normaliser("assigned"))
    seen = []

    def closure():
        seen.append(net[0].mean[0].item())
        loss = loss_of(net)
        loss.backward()
        return loss

    npg.NaturalGradient(net).step(X, closure)
    assert (set(seen), net[0].mean[0]) == ({0.0}, 0.5)


NO_ACTION = torch.ones(32, 3).index_fill(0, torch.tensor(5), 0).bool()
BAD_STEPS = {
    "returned nan": lambda: {"observations": X, "closure": lambda: float("nan")},
    "must be a function": lambda: {"observations": X, "closure": torch.ones(())},
    "empty": lambda: {"observations": X[:0]},
    "no axis of rows": lambda: {"observations": X[0]},
    "allows no action in row 5": lambda: {"observations": X, "mask": NO_ACTION},
}


@pytest.mark.parametrize("cause", BAD_STEPS)
def test_a_bad_second_step_names_its_cause_and_moves_nothing(cause):
    net = perceptron()
    optimizer = npg.NaturalGradient(net)
    loss_of(net).backward()
    optimizer.step(X)
    before = theta(net)
    with pytest.raises(ValueError, match=cause):
        optimizer.step(**BAD_STEPS[cause]())
    assert theta(net).equal(before)


def test_a_loss_that_is_nan_after_any_move_is_told():
    net = perceptron()
    loss_of(net).backward()
    losses = iter([1.0])
    with pytest.warns(UserWarning, match="the closure returned nan"):
        assert npg.NaturalGradient(net).step(X, lambda: next(losses, float("nan"))).rejected


def test_one_hot_actions_are_read_as_their_indices():
    class OneHot(nn.Linear):
        def forward(self, x):
            return torch.distributions.OneHotCategorical(logits=super().forward(x))

    net = OneHot(4, 3)
    actions = net(X).sample()
    F, expected = (npg.module_fisher(net, X, actions=a) for a in (actions, actions.argmax(1)))
    assert F.to_dense().equal(expected.to_dense())
    g = torch.autograd.grad((net(X).log_prob(actions) * ADVANTAGES).mean(), [*net.parameters()])
    checks = npg.theory.check_batch(net, X, gradient=g, actions=actions, advantages=ADVANTAGES)
    assert checks["gradient"].holds


def test_an_embedding_bag_is_named_and_the_remedy_works():
    net = nn.Sequential(nn.EmbeddingBag(9, 5), nn.Linear(5, 3))
    ids = torch.randint(9, (8, 4))
    net(ids).log_softmax(1)[:, 0].mean().backward()
    with pytest.raises(ValueError, match=r"EmbeddingBag has no second derivative.*pinv"):
        npg.NaturalGradient(net).step(ids)
    assert 0 < npg.NaturalGradient(net, solver="pinv").step(ids).kl <= 0.01
    assert "twice" in npg.theory.check_batch(net, ids, torch.eye(63))["fisher"].reason


def test_a_closure_with_no_loss_takes_the_gradient_that_is_there_or_skips():
    net = perceptron()
    optimizer = npg.NaturalGradient(net)
    assert optimizer.step(lambda: None) is None
    loss_of(net).backward()
    optimizer.observe(X)
    assert 0 < optimizer.step(lambda: None).kl <= 0.01


class Masked(nn.Linear):
    def forward(self, x, mask):
        return super().forward(x) + mask


FORBIDDEN = torch.tensor([0, 0, -torch.inf])
MASKS = {
    "shared": [FORBIDDEN],
    "by row": [torch.stack([FORBIDDEN.roll(row) for row in range(3)])],
    "equal rows in two passes": [FORBIDDEN.expand(3, 3), FORBIDDEN.roll(1).expand(3, 3)],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", MASKS)
def test_the_mask_of_the_loss_is_that_of_the_kl(case):
    net = Masked(4, 3)
    optimizer = npg.NaturalGradient(net)

    def policy():
        return torch.cat([net(X[:3], mask) for mask in MASKS[case]]).softmax(1)

    old = policy()
    old[:, 0].sum().backward()
    step = optimizer.step(torch.cat([X[:3]] * len(MASKS[case])))
    terms = old * (old / policy()).log()
    assert step.kl == pytest.approx(terms.nansum(1).mean().item(), rel=1e-3)


def test_equal_rows_that_had_different_masks_are_told():
    net = Masked(4, 3)
    optimizer = npg.NaturalGradient(net)
    for mask in MASKS["equal rows in two passes"]:
        net(X[:3], mask).softmax(1)[:, 1].sum().backward()
    with (
        pytest.warns(UserWarning, match="several values for equal rows"),
        pytest.raises(ValueError),
    ):
        optimizer.step(X[:2])  # This net cannot run with no mask.
