"""`NaturalGradient`, in loops of a user's own."""

import copy
import runpy
from pathlib import Path

import pytest
import torch
from oracles import distance
from torch import distributions as D, nn
from torch.nn.utils import parameters_to_vector
from toys import built

import torchnpg as npg

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
X = built(lambda: torch.randn(16, 3).double())
ADVANTAGES = built(lambda: torch.randn(16).double(), 1)
HEADS = {
    "logits": lambda y: D.Categorical(logits=y),
    "bits": lambda y: D.Independent(D.Bernoulli(logits=y), 1),
    "normal": lambda y: D.Independent(D.Normal(y[:, :2], y[:, 2:].exp()), 1),
    "beta": lambda y: D.Independent(D.Beta(*(1 + y.exp()).chunk(2, 1)), 1),
    "full": lambda y: D.MultivariateNormal(y[:, :2], scale_tril=y[:, 2:].exp().diag_embed()),
    "squashed": lambda y: D.TransformedDistribution(HEADS["normal"](y), D.TanhTransform()),
}


class Net(nn.Module):
    def __init__(self, head="logits"):
        super().__init__()
        self.body = built(
            lambda: nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4)).double()
        )
        self.head = head

    def forward(self, x):
        return HEADS[self.head](self.body(x))


def theta(net):
    return parameters_to_vector(net.parameters()).detach()


def loss_of(net):
    actions = built(lambda: Net(net.head)(X).sample())
    return -(net(X).log_prob(actions) * ADVANTAGES).mean()


def backward(net):
    net.zero_grad()
    loss_of(net).backward()
    return parameters_to_vector(p.grad for p in net.parameters() if p.requires_grad)


def kl_hessian(net):
    with torch.no_grad():
        old = net(X)
    kl, parameters = D.kl_divergence(old, net(X)).mean(), list(net.parameters())
    first = parameters_to_vector(torch.autograd.grad(kl, parameters, create_graph=True))
    rows = [torch.autograd.grad(x, parameters, retain_graph=True) for x in first]
    return torch.stack([torch.cat([x.reshape(-1) for x in row]) for row in rows])


def test_autocast_does_not_reach_the_solve():
    net = Net().body.float()
    net(X.float()).log_softmax(1)[:, 0].mean().backward()
    twin = copy.deepcopy(net)
    for p, original in zip(twin.parameters(), net.parameters(), strict=True):
        p.grad = original.grad
    npg.NaturalGradient(twin).step(X.float())
    with torch.autocast("cpu"):
        npg.NaturalGradient(net).step(X.float())
    assert torch.equal(theta(net), theta(twin))


def test_a_closure_sees_one_dropout_mask_and_moves_no_statistics():
    net = built(lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout()).double())
    draws = []

    def loss():
        draws.append(torch.rand(()).item())
        return net(X).log_softmax(1)[:, 0].mean()

    loss().backward()
    statistics = net[1].running_mean.clone()
    npg.NaturalGradient(net).step(X, loss)
    assert len(draws) > 2 and len(set(draws)) == 2 and torch.rand(()).item() not in draws
    assert torch.equal(net[1].running_mean, statistics)


def test_params_are_taken_as_torch_takes_them():
    net = Net()
    last, first = net.body[2], net.body[0].weight.clone()
    for params in (last.named_parameters(), [{"params": last.parameters(), "max_kl": 1e-4}]):
        backward(net)
        step = npg.NaturalGradient(net, params=params).step(X)
        assert len(step.cg.direction) == 24 and torch.equal(net.body[0].weight, first)
    assert 0 < step.kl <= 1e-4
    with pytest.raises(ValueError, match="no option weight_decay"):
        npg.NaturalGradient(net, params=[{"params": last.parameters(), "weight_decay": 0.1}])


def test_a_net_that_takes_a_dict_as_keywords_is_called_so():
    net = nn.Linear(3, 2)
    twin = copy.deepcopy(net)
    for model, observations in ((net, {"input": X}), (twin, X)):
        model(X.float())[:, 0].sum().backward()
        npg.NaturalGradient(model).step(observations)
    assert net.weight.allclose(twin.weight)


@pytest.mark.parametrize("head", HEADS)
def test_a_plain_step_is_the_damped_newton_step_of_the_kl(head):
    net = Net(head)
    before, gradient, F = theta(net), backward(net), kl_hessian(net)
    step = npg.NaturalGradient(net, 0.3, None, cg_iterations=None, certify=True).step(X)
    expected = torch.linalg.solve(F + 0.1 * torch.eye(len(F)).double(), gradient)
    assert distance(theta(net), before - 0.3 * expected) < 1e-9
    assert step.certificate.reports["fisher"].holds and step.certificate.reports["solve"].holds


@pytest.mark.parametrize("damping", [0.1, "auto"])
@pytest.mark.parametrize("solver", ["auto", "cg", "pinv", "dual", "kfac", "diagonal"])
def test_a_step_descends_and_fills_the_trust_region(solver, damping):
    net = Net("normal")
    old, before = copy.deepcopy(net), loss_of(net)
    backward(net)
    step = npg.NaturalGradient(net, max_kl=1e-3, damping=damping, solver=solver).step(X)
    kl = D.kl_divergence(old(X), net(X)).mean().item()
    assert 5e-4 < kl <= 1e-3 and step.kl == pytest.approx(kl) and loss_of(net) < before


def test_with_a_closure_the_loss_must_fall_and_a_failure_changes_nothing():
    net = Net()
    optimizer, before, gradient = npg.NaturalGradient(net), theta(net), backward(net)
    assert optimizer.step(X, lambda: -loss_of(net)).rejected
    calls = iter([1.0])
    with pytest.raises(StopIteration):
        optimizer.step(X, lambda: next(calls))
    assert torch.equal(theta(net), before)
    assert torch.equal(parameters_to_vector(p.grad for p in net.parameters()), gradient)

    def closure():
        optimizer.zero_grad()
        (loss := -loss_of(net)).backward()
        return loss

    step = optimizer.step(X, closure)
    assert step.improvement > 0 and -loss_of(net).item() == pytest.approx(
        step.loss - step.improvement
    )
    with pytest.raises(ValueError, match="not finite, so it was not taken"):
        backward(net := Net("normal"))
        npg.NaturalGradient(net, 1e300, None).step(X)
    assert torch.equal(theta(net), before)


@pytest.mark.parametrize("options", [{}, {"lr": 0.01, "max_kl": None}])
def test_schedulers_and_state_dicts_work(options):
    sizes = []
    for factor in (1.0, 0.5):
        first = npg.NaturalGradient(Net(), **options)
        torch.optim.lr_scheduler.ConstantLR(first, factor)
        optimizer = npg.NaturalGradient(net := Net(), lr=7.0)
        optimizer.load_state_dict(first.state_dict())
        backward(net)
        sizes.append(optimizer.step(X).size)
    assert sizes[1] == pytest.approx(sizes[0] / 2)


class ActorCritic(Net):
    def __init__(self, fused):
        super().__init__()
        self.value = None if fused else nn.Linear(3, 1).double()

    def forward(self, x):
        y = self.body(x)
        return y[:, :3], y[:, 3:] if self.value is None else self.value(x)


@pytest.mark.parametrize("fused, name", [(False, "value.weight"), (True, r"body.2.weight\[3\]")])
def test_a_value_head_with_a_gradient_is_refused(fused, name):
    net = ActorCritic(fused)
    logits, value = net(X)
    (logits[:, 0].mean() + value.square().mean()).backward()
    with pytest.raises(ValueError, match=f"{name} has a gradient but no effect"):
        npg.NaturalGradient(net).step(X)
    if not fused:
        before = theta(net.value)
        assert npg.NaturalGradient(net, params=net.body.parameters()).step(X).kl > 0
        assert torch.equal(theta(net.value), before)


def test_a_relu_that_is_off_in_the_batch_is_no_value_head():
    net = built(lambda: nn.Sequential(nn.Linear(3, 40), nn.ReLU(), nn.Linear(40, 2)).double())
    net(X)[:, 0].mean().backward()
    assert npg.NaturalGradient(net).step(X[:1]).kl > 0


def test_frozen_layers_masks_and_per_token_weights():
    net, tokens = Net().body, X.view(4, 4, 3)
    net[0].requires_grad_(False)
    mask, weights = torch.arange(4) < torch.arange(1, 5)[:, None], ADVANTAGES.view(4, 4).abs()
    net(tokens).log_softmax(2)[mask][:, 0].sum().backward()
    gradient, before = parameters_to_vector(p.grad for p in net[2].parameters()), theta(net)
    F = npg.module_fisher(net, tokens, weights=weights, mask=mask).to_dense()
    optimizer = npg.NaturalGradient(net, 0.1, None, cg_iterations=None, certify=True)
    step = optimizer.step(tokens, weights=weights, mask=mask)
    change = -0.1 * torch.linalg.solve(F + 0.1 * torch.eye(24).double(), gradient)
    assert distance(theta(net) - before, nn.functional.pad(change, (20, 0))) < 1e-9
    assert step.certificate.reports["fisher"].holds


def test_the_number_of_actions_may_change_between_batches():
    net = built(lambda: nn.Sequential(nn.Linear(3, 1), nn.Flatten()).double())  # scores candidates
    optimizer = npg.NaturalGradient(net)
    for obs in (X.view(8, 2, 3), X.view(4, 4, 3)):
        old = D.Categorical(logits=net(obs))
        net.zero_grad()
        old.logits[:, 0].mean().backward()
        kl = optimizer.step(obs).kl
        assert kl == pytest.approx(
            D.kl_divergence(old, D.Categorical(logits=net(obs))).mean().item()
        )


def test_a_mean_and_a_scale_are_refused_whatever_their_size():
    class Pair(nn.Linear):
        def forward(self, x):
            return super().forward(x), self.bias

    net = Pair(3, 3).double()
    net(X)[0].sum().backward()
    with pytest.raises(ValueError, match="a mean and a scale"):
        npg.NaturalGradient(net).step(X)


def test_bad_input():
    with pytest.raises(ValueError, match="not only its parameters"):
        npg.NaturalGradient(Net().parameters())
    with pytest.raises(ValueError, match=r"call loss.backward\(\)"):
        npg.NaturalGradient(Net()).step(X)
    with pytest.raises(ValueError, match=r"optimizer\.observe"):
        npg.NaturalGradient(Net()).step(lambda: 0.0)


def test_the_cartpole_example_learns():
    with torch.random.fork_rng():
        assert runpy.run_path(str(EXAMPLES / "cartpole_loop.py"))["train"](updates=12) > 60


def test_the_lora_example_learns_on_a_tiny_model():
    from transformers import GPT2Config, GPT2LMHeadModel

    finetune = runpy.run_path(str(EXAMPLES / "lora_finetune.py"))["finetune"]
    config = GPT2Config(
        vocab_size=8, n_embd=16, n_layer=1, n_head=1, n_positions=16, initializer_range=0.3
    )
    with torch.random.fork_rng():
        model = built(lambda: GPT2LMHeadModel(config))
        curve = list(
            finetune(model, torch.tensor([1, 2]), torch.arange(8.0) % 2, 8, 0.3, size=(64, 4))
        )
    (_, first_reward, first_kl), (_, reward, kl) = curve[0], curve[-1]
    assert first_kl < 1e-6 < kl and reward > first_reward + 0.5


def test_a_copy_of_the_optimizer_takes_the_same_step():
    original = npg.NaturalGradient(built(lambda: nn.Linear(3, 2)), max_kl=0.01)
    observations = built(lambda: torch.randn(8, 3))
    start = original.net.weight.detach().clone()
    twin = copy.deepcopy(original)
    for optimizer in (original, twin):
        optimizer.net(observations).log_softmax(1)[:, 0].mean().backward()
        optimizer.step(observations)
    assert torch.equal(twin.net.weight, original.net.weight)
    assert not torch.equal(twin.net.weight, start)
