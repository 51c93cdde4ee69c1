"""`NaturalGradient.step` beside a hand-written step by double backpropagation."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchnpg as npg

from .contest import Contest

_MAX_KL = 0.01
_DAMPING = 0.1
_ITERATIONS = 10


def optimizer(shrink: int, seed: int) -> Iterator[Contest]:
    """Time one step on a float32 perceptron of a million parameters, with a batch of 2,048."""
    width = round(960 / math.sqrt(shrink))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = [nn.Linear(64, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
        net = nn.Sequential(*layers, nn.Linear(width, 16))
        obs = torch.randn(2048 // shrink, 64)
        actions = torch.randint(16, (len(obs),))
        advantages = torch.randn(len(obs))
    (-(net(obs).log_softmax(1)[range(len(obs)), actions] * advantages).mean()).backward()
    start = parameters_to_vector(net.parameters()).detach()
    gradient = parameters_to_vector(p.grad for p in net.parameters() if p.grad is not None)
    ours = npg.NaturalGradient(net, max_kl=_MAX_KL, damping=_DAMPING, cg_iterations=_ITERATIONS)
    twin = copy.deepcopy(net)

    def from_the_start(model: nn.Module, step: Callable[[], object]) -> Tensor:
        vector_to_parameters(start.clone(), model.parameters())
        step()
        return parameters_to_vector(model.parameters()).detach() - start

    def theirs() -> Tensor:
        return from_the_start(twin, lambda: _by_hand(twin, obs, gradient))

    yield Contest(
        "NaturalGradient.step",
        0.7,
        lambda: from_the_start(net, lambda: ours.step(obs)),
        {"double backprop": lambda: theirs},
        lambda one, other: bool(torch.cosine_similarity(one, other, 0) > 0.999),
        patience=60.0,
    )


def _by_hand(net: nn.Module, obs: Tensor, gradient: Tensor) -> None:
    """Take TRPO's usual step: CG on the Hessian of the KL, then a line search."""
    parameters = list(net.parameters())
    log_pi = net(obs).log_softmax(1)
    old = log_pi.detach()
    kl = (old.exp() * (old - log_pi)).sum(1).mean()
    first = parameters_to_vector(torch.autograd.grad(kl, parameters, create_graph=True))

    def times(v: Tensor) -> Tensor:
        products = torch.autograd.grad(first @ v, parameters, retain_graph=True)
        return torch.cat([x.reshape(-1) for x in products])

    x = torch.zeros_like(gradient)
    r = gradient
    p = gradient
    for _ in range(_ITERATIONS):
        product = times(p) + _DAMPING * p
        size = r @ r
        x = x + size / (p @ product) * p
        r = r - size / (p @ product) * product
        p = r + (r @ r) / size * p
    length = (2 * 0.9 * _MAX_KL / (x @ times(x))).sqrt()
    with torch.no_grad():
        theta = parameters_to_vector(parameters)
        for backtracks in range(20):
            vector_to_parameters(theta - 0.8**backtracks * length * x, parameters)
            if (old.exp() * (old - net(obs).log_softmax(1))).sum(1).mean() <= _MAX_KL:
                break
