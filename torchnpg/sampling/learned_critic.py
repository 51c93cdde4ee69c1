"""The soft value function, learned by regression."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from torchnpg.policies.functional import call_pure, own_dtype, trainable
from torchnpg.sampling.built_in import Convolutional, perceptron
from torchnpg.sampling.environments.codes import Layout
from torchnpg.sampling.inputs import Features, Fed, Moments, candidates, device_of, first_accepted
from torchnpg.sampling.rollouts import Batch
from torchnpg.sampling.settings import Settings


class LearnedCritic:
    """A network that is trained by Adam on standardised targets. That does what scaling the
    rewards would, and leaves τ and η their units.

    The built-in one is in float32, and standardises its observations too. The user's is fed as a
    policy's network would be.
    """

    def __init__(self, layout: Layout, settings: Settings, net: nn.Module | None = None) -> None:
        if not isinstance(net, nn.Module | None):
            raise ValueError(f"critic must be a torch.nn.Module or None, got {type(net).__name__}")
        self._layout, self._settings, self.is_built_in = layout, settings, net is None
        self._targets, self.rows = Moments(1), settings.critic_batch
        if net is None:
            self._features = Features(layout, normalize=True)
            self._take(self._built_in(settings.convolutions and Convolutional.suits(layout)))
        else:
            self._take(net)
            forms = candidates(net, layout, settings.inputs)
            first_accepted(forms, self._try, "critic must map each observation to one number.")

    @torch.no_grad()
    def __call__(self, codes: np.ndarray) -> np.ndarray:
        """V̂ [N]."""
        standard = self._standard(self._inputs(torch.from_numpy(codes)))[:, 0].cpu()
        return (self._targets.mean + self._targets.deviation * standard).numpy()

    def along(
        self, batch: Batch, codes: np.ndarray, following: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """V̂ before and after each transition. A network on images is spared those that it has
        seen as the next transition's."""
        v = self(codes)
        if not self._layout.images or (
            self.is_built_in and not isinstance(self.net, Convolutional)
        ):
            return v, self(following)
        later = np.full((len(batch.grid) + 1, batch.grid.shape[1]), np.nan)
        later[:-1][batch.grid] = v
        v_next = later[1:][batch.grid]
        unseen = batch.ended | np.isnan(v_next)
        v_next[unseen] = self(following[unseen])
        return v, v_next

    @torch.enable_grad()
    def fit(
        self, codes: np.ndarray, values: np.ndarray, targets: np.ndarray, rng: np.random.Generator
    ) -> float:
        """Returns 1 − Var(target − V̂)/Var(target) for the `values` that it gave before; NaN if
        the targets are all equal."""
        x, y, settings = torch.from_numpy(codes), torch.from_numpy(targets)[:, None], self._settings
        self._features.observe(x.to(device_of(self.net)))
        self._features.follow()
        self._targets.update(y)
        if not self._targets.variance.isfinite().all():
            raise ValueError("the rewards are too large: the variance of the returns overflows")
        x = self._inputs(x)
        y = ((y - self._targets.mean) / self._targets.deviation).to(x)
        rows, updates = min(self.rows or len(x), len(x)), settings.critic_updates or 0
        epochs = -(-updates * rows // len(x))
        order = torch.from_numpy(np.concatenate([rng.permutation(len(x)) for _ in range(epochs)]))
        for chosen in order.split(rows)[:updates]:
            loss = nn.functional.mse_loss(self._standard(x[chosen]), y[chosen])
            slopes = torch.autograd.grad(loss, self._theta, materialize_grads=True)
            self._descend(
                [
                    torch.empty_like(p).copy_(g.to_dense())
                    for p, g in zip(self._theta, slopes, strict=True)
                ]
            )
        total = targets.var()
        return float(1 - (targets - values).var() / total) if total > 0 else float("nan")

    def at(self, codes: Tensor) -> Tensor:
        """The output of the user's network, in float64."""
        return self._standard(self._features(codes.to(device_of(self.net))))

    def _inputs(self, codes: Tensor) -> Tensor:
        return self._features(codes.to(device_of(self.net)), own_dtype(self.net))

    def _standard(self, x: Tensor) -> Tensor:
        if self.is_built_in:
            return self.net(x)
        found = call_pure(self.net, lambda: self._fed(x.clone()), (), x.dtype)
        if not (isinstance(found, Tensor) and found.numel() == len(x)):
            what = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(f"it returns {what} for {len(x)} observations")
        return found.reshape(-1, 1)

    def _try(self, inputs: str) -> None:
        features = Features(self._layout, bool(self._settings.normalize), inputs != "indices")
        self._features, self._fed = (
            features.to(device_of(self.net)),
            Fed.of(self.net, self._layout, inputs),
        )
        self._standard(self._inputs(self._layout.example(5)))

    def _built_in(self, convolves: bool) -> nn.Module:
        sizes: Any = self._settings.critic_hidden, 1, 0.0, self._settings.seed + 1
        if convolves:
            return Convolutional(self._layout, *sizes)
        return perceptron(self._layout.width, *sizes, torch.float32)  # type: ignore[call-arg]

    def _take(self, net: nn.Module) -> None:
        self.net, self._theta = net, list[Tensor](trainable(net))
        self._adam: dict[str, Any] = {
            "exp_avgs": [torch.zeros_like(p) for p in self._theta],
            "exp_avg_sqs": [torch.zeros_like(p) for p in self._theta],
            "state_steps": [p.new_zeros((), dtype=torch.float32) for p in self._theta],
        }

    def _modules(self, net: nn.Module) -> nn.Module:
        return nn.ModuleDict({"features": self._features, "targets": self._targets, "net": net})

    @torch.no_grad()
    def _descend(self, gradients: list[Tensor]) -> None:
        """By the function behind `torch.optim.Adam`. The class imports torch's compiler, which
        takes seconds."""
        options: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.0}
        options |= {"amsgrad": False, "maximize": False, "fused": True, "max_exp_avg_sqs": []}
        adam(self._theta, gradients, lr=self._settings.critic_lr, **options | self._adam)

    def state_dict(self) -> dict[str, Any]:
        modules = dict(self._modules(self.net).state_dict())
        return copy.deepcopy({"modules": modules, "adam": self._adam})

    def require_own(self, state: dict[str, Any]) -> nn.Module:
        """The network that the state fits. A built-in one is whichever kind it was saved from."""
        net, convolves = self.net, Convolutional.wrote(state["modules"], "net.")
        if self.is_built_in and convolves != isinstance(net, Convolutional):
            net = self._built_in(convolves)
        own = {key: value.shape for key, value in self._modules(net).state_dict().items()}
        if own != {key: value.shape for key, value in state["modules"].items()}:
            raise ValueError("the state is that of a critic with other layers or observations")
        return net

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._take(self.require_own(state))
        self._modules(self.net).load_state_dict(state["modules"])
        self._adam = copy.deepcopy(state["adam"])
