"""`check_batch` on wrong solves, on choices that a user declares, on other families and on
tokens.
"""

import copy
import math
from functools import partial
from pathlib import Path

import pytest
import torch
from clients import SingleFile, by_row, flat, plain_cg
from torch import distributions, nn

import torchnpg as npg
from torchnpg.theory import check_batch


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def gradient_of(net, scalar, **options):
    theta = [p for p in net.parameters() if p.requires_grad]
    return flat(torch.autograd.grad(scalar, theta, retain_graph=True, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda F, g: g.sign(), "sign of the gradient"),
        (lambda F, g: g * (1 + torch.rand_like(g)), "not an iterate of CG"),
        (lambda F, g: plain_cg(F, g, 2) + plain_cg(F, g, 3), "not an iterate of CG"),
        (lambda F, g: plain_cg(F, g, 10, lambda new, old: old / new), "beta is inverted"),
        (lambda F, g: plain_cg(F, g, 10, lambda new, old: 0), "steepest descent"),
    ],
)
def test_no_scale_makes_a_wrong_solve_hold(solver, words, dtype):
    client = SingleFile(count=32, dtype=dtype, width=6)
    product, g = client.parts()
    w = solver(product, g)
    report = check_batch(**client.arguments(None, g, w * (w @ g) / (w @ product(w))))["solve"]
    assert report.verdict == "violated" and words in report.reason
    assert "constant factor" not in report.reason


def test_mistakes_in_the_objective_are_named():
    client = SingleFile(count=32, width=6)
    policy, advantages = client.net(client.observations), client.advantages
    log_pi = policy.log_prob(client.actions)
    objectives = {
        r"broadcast to \[N, N\]": advantages[:, None] * log_pi,
        r"clipped to \[-1, 1\]": advantages * policy.log_prob(client.actions.clamp(-1, 1)),
        r"clipped to \[-0.4, 0.4\]": advantages * policy.log_prob(client.actions.clamp(-0.4, 0.4)),
        "entropy bonus of 0.01: add it": advantages * log_pi + 0.01 * policy.entropy(),
    }
    for words, objective in objectives.items():
        arguments = client.arguments(None, gradient_of(client.net, objective.mean()), None)
        with pytest.raises(AssertionError, match=words):
            raise AssertionError(check_batch(**arguments)["gradient"].reason)
    assert check_batch(**arguments, entropy_bonus=0.01)["gradient"].holds
    assert not check_batch(**arguments, entropy_bonus=0.02)["gradient"].holds
    client.advantages = advantages - advantages.mean()
    g = gradient_of(client.net, (client.advantages[:, None] * log_pi).mean())
    reason = check_batch(**client.arguments(None, g, None))["gradient"].reason
    assert "centred advantages [N, 1]" in reason
    client.actions = client.actions.clamp(-0.4, 0.4)
    assert "if they were clipped" in check_batch(**client.whole(1))["gradient"].reason


def test_a_fisher_matrix_of_a_subsample_can_be_declared():
    client = SingleFile(count=32, width=6)
    few = copy.copy(client)
    few.observations = client.observations[::4]
    product, g = few.parts(objective=lambda policy: policy.mean.sum())[0], client.parts()[1]
    arguments = client.arguments(product, g, plain_cg(product, g, 4))
    assert "fisher_rows=" in check_batch(**arguments)["fisher"].reason
    for rows in (slice(None, None, 4), range(0, 32, 4), torch.arange(32) % 4 == 0):
        reports = check_batch(**arguments, fisher_rows=rows)
        assert all(reports[name].holds for name in ("gradient", "fisher", "solve"))
    with pytest.raises(ValueError, match="fisher_rows must index the 32 rows"):
        check_batch(**arguments, fisher_rows=[32])


def test_the_final_step_is_held_to_its_true_kl():
    client = SingleFile(count=32, width=6)
    product, g = client.parts()
    w = plain_cg(product, g, 4)
    full = (2 * 0.01 / (w @ (product(w) - client.damping * w))).sqrt() * w

    def verdict(step, max_kl=0.01):
        return str(check_batch(**client.arguments(None, None, w), step=step, max_kl=max_kl)["step"])

    moved = copy.deepcopy(client.net)
    theta = flat(client.net.parameters()).detach()
    nn.utils.vector_to_parameters(theta + 0.8 * full, moved.parameters())
    kl = distributions.kl_divergence(client.net(client.observations), moved(client.observations))
    taken = flat(moved.parameters()).detach() - theta
    assert f"holds (KL(old || new) is {kl.mean():.4g} " in verdict(taken)
    assert "violated" in verdict(taken, 0.9 * kl.mean().item())
    assert "sqrt(2) too long" in verdict(math.sqrt(2) * full)
    assert "the sign is wrong" in verdict(-taken) and "not along" in verdict(0.01 * g)
    with pytest.raises(ValueError, match="together"):
        check_batch(client.net, client.observations, step=taken)


class Head(nn.Linear):
    def __init__(self, make):
        super().__init__(3, 5, dtype=torch.float64)
        self.make = make

    def forward(self, x):
        return self.make(super().forward(x))


def squashed_gaussian(z):
    base = distributions.Normal(z[:, :2], z[:, 2:4].exp() / 2)
    return distributions.TransformedDistribution(base, distributions.TanhTransform())


def full_covariance(z):
    scale = torch.diag_embed(z[:, 2:4].exp()) + z[:, 4, None, None] * torch.ones(2, 2).tril(-1)
    return distributions.MultivariateNormal(z[:, :2], scale_tril=scale)


def beta(z):
    base = distributions.Beta(1 + z[:, :2].exp(), 1 + z[:, 2:4].exp())
    return distributions.TransformedDistribution(base, distributions.AffineTransform(-2.0, 4.0))


@pytest.mark.parametrize("make", [squashed_gaussian, full_covariance, beta])
def test_each_family_holds_and_can_fail(make):
    net, x, advantages = Head(make), torch.randn(12, 3).double(), torch.randn(12).double()
    actions = net(x).sample()
    g = gradient_of(net, (by_row(net(x).log_prob(actions)) * advantages).mean())
    F = npg.module_fisher(net, x)
    check = partial(check_batch, net, x, actions=actions, advantages=advantages, damping=0.1)
    reports = check(F, g, F.solve(g, damping=0.1))
    assert all(reports[name].holds for name in ("gradient", "fisher", "solve")), reports
    reports = check(npg.module_fisher(net, x, actions=actions), 1.001 * g)
    assert "empirical Fisher" in reports["fisher"].reason and not reports["gradient"].holds


def test_squashed_actions_can_be_declared():
    client = SingleFile(count=32, width=6)
    arguments = client.whole(3) | {"actions": client.actions.tanh()}
    assert "squashed=True" in check_batch(**arguments)["gradient"].reason
    check_batch(**arguments, squashed=True).assert_holds()
    with pytest.raises(ValueError, match="outside the bounds"):
        check_batch(**client.whole(3), squashed=True)


def test_weights_advantages_and_padding_for_each_token():
    net = nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 5)).double()
    ids, advantages = torch.randint(5, (6, 4)), torch.randn(6, 4).double()
    mask = torch.arange(4) < torch.tensor([1, 4, 2, 3, 4, 2])[:, None]
    policy = distributions.Categorical(logits=net(ids))
    actions = policy.sample()
    kl = distributions.kl_divergence(distributions.Categorical(logits=net(ids).detach()), policy)

    def arguments(weights, advantages):
        first = gradient_of(net, (weights * kl).sum(), create_graph=True)
        return {
            "fisher": lambda v: gradient_of(net, first @ v),
            "gradient": gradient_of(net, (weights * advantages * policy.log_prob(actions)).sum()),
            "actions": actions.masked_fill(~mask, -100),
        }

    def holds(reports):
        return reports["gradient"].holds and reports["fisher"].holds

    check = partial(check_batch, net, ids, advantages=advantages.masked_fill(~mask, math.nan))
    per_token = mask.double() / mask.sum()
    assert holds(check(**arguments(mask.double() / 6, advantages), mask=mask))
    assert holds(check(**arguments(per_token, advantages), weights=per_token))
    by_row = advantages[:, 0]
    assert holds(
        check(**arguments(per_token, by_row[:, None]), weights=per_token, advantages=by_row)
    )
    assert (
        "mean over the tokens"
        in check(**arguments(per_token, advantages), mask=mask)["fisher"].reason
    )
    leaky = check(**arguments(torch.tensor(1 / 6).double(), advantages), mask=mask)
    assert leaky["gradient"].verdict == leaky["fisher"].verdict == "violated"


def test_sb3s_trpo_holds_with_state_dependent_noise_and_squashing(monkeypatch):
    from sb3_contrib import TRPO

    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "docs/examples")
    from sb3_trpo import check_trpo

    for squash in (False, True):
        options = {"squash_output": squash, "net_arch": [8], "log_std_init": -1}
        model = TRPO(
            "MlpPolicy",
            "Pendulum-v1",
            n_steps=32,
            batch_size=32,
            use_sde=True,
            policy_kwargs=options,
            cg_max_steps=4,
        )
        reports = check_trpo(model.learn(32))
        assert all(reports[name].holds for name in ("gradient", "fisher", "solve")), reports
