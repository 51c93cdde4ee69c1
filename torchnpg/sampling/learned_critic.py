"""The soft value function, learned by regression."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from torchnpg.sampling.actor import perceptron
from torchnpg.sampling.environments.codes import Features, Layout, Moments


class LearnedCritic:
    """A float32 perceptron, trained by Adam on standardised observations and targets.

    Standardising the targets does what scaling the rewards would, and leaves τ and η their units.
    """

    def __init__(
        self,
        layout: Layout,
        hidden: Sequence[int] = (64, 64),
        lr: float = 1e-3,
        updates: int = 40,
        rows: int = 256,
        *,
        seed: int,
    ) -> None:
        self._features, self._targets = Features(layout, normalize=True), Moments(1)
        self._net = perceptron(layout.width, hidden, 1, 0.0, seed, torch.float32)
        self._modules = nn.ModuleDict(
            {"features": self._features, "targets": self._targets, "net": self._net}
        )
        self._theta: list[Tensor] = list(self._net.parameters())
        self._adam: dict[str, Any] = {
            "exp_avgs": [torch.zeros_like(p) for p in self._theta],
            "exp_avg_sqs": [torch.zeros_like(p) for p in self._theta],
            "state_steps": [p.new_zeros(()) for p in self._theta],
        }
        self._lr, self._updates, self._rows = lr, updates, rows

    @torch.no_grad()
    def __call__(self, codes: np.ndarray) -> np.ndarray:
        """V̂ [N]."""
        standard = self._net(self._features(torch.from_numpy(codes)).float())[:, 0]
        return (self._targets.mean + self._targets.deviation * standard).numpy()

    @torch.enable_grad()
    def fit(self, codes: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> None:
        x, y = torch.from_numpy(codes), torch.from_numpy(targets)[:, None]
        self._features.observe(x)
        self._features.follow()
        self._targets.update(y)
        if not self._targets.variance.isfinite().all():
            raise ValueError("the rewards are too large: the variance of the returns overflows")
        x, y = (
            self._features(x).float(),
            ((y - self._targets.mean) / self._targets.deviation).float(),
        )
        rows = min(self._rows, len(x))
        epochs = -(-self._updates * rows // len(x))
        order = torch.from_numpy(np.concatenate([rng.permutation(len(x)) for _ in range(epochs)]))
        for chosen in order.split(rows)[: self._updates]:
            loss = nn.functional.mse_loss(self._net(x[chosen]), y[chosen])
            self._descend(list(torch.autograd.grad(loss, self._theta)))

    @torch.no_grad()
    def _descend(self, gradients: list[Tensor]) -> None:
        """By the function behind `torch.optim.Adam`. The class imports torch's compiler, which
        takes seconds."""
        options: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.0}
        options |= {"amsgrad": False, "maximize": False, "fused": True, "max_exp_avg_sqs": []}
        adam(self._theta, gradients, lr=self._lr, **options | self._adam)

    def state_dict(self) -> dict[str, Any]:
        return copy.deepcopy({"modules": dict(self._modules.state_dict()), "adam": self._adam})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        own = {key: value.shape for key, value in self._modules.state_dict().items()}
        if own != {key: value.shape for key, value in state["modules"].items()}:
            raise ValueError("the state is that of a critic with other layers or observations")
        self._modules.load_state_dict(state["modules"])
        self._adam = copy.deepcopy(state["adam"])


def explained_variance(values: np.ndarray, targets: np.ndarray) -> float:
    """1 − Var(target − V̂)/Var(target); NaN if the targets are all equal."""
    total = targets.var()
    return float(1 - (targets - values).var() / total) if total > 0 else float("nan")
