"""The soft value function, learned by regression."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.optimizers.adam import adam_state, adam_step, fitting_state, loss_gradients
from torchnpg.policies.pure_call import call_pure, own_dtype
from torchnpg.policies.softmax import trainable
from torchnpg.sampling.adapter import NetworkAdapter
from torchnpg.sampling.built_in import Convolutional, Recipe, built_in_network
from torchnpg.sampling.environments.observations import Layout
from torchnpg.sampling.normalization import Moments
from torchnpg.sampling.rollouts import Batch

_TARGET_VARIANCE_FLOOR = 1e-8


class ValueNetwork(NetworkAdapter):
    """A network for standardised returns, with the running moments of those returns.

    The built-in one is in float32, and always standardises its observations.
    """

    def __init__(self, net: nn.Module | None, layout: Layout, settings: Settings) -> None:
        super().__init__(net, layout, settings, "critic")
        self._take_net(net)
        self.targets = Moments(1)
        self._connect_net()

    def configure(self, settings: Settings) -> None:
        self._reconnect(settings, self._connect_net)

    def forward(self, features: Tensor) -> Tensor:
        """Return the standardised values, [N, 1]."""
        if self.is_built_in:
            return self.net(features)
        values = call_pure(self.net, lambda: self.on_features(features.clone()), (), features.dtype)
        if not (isinstance(values, Tensor) and values.numel() == len(features)):
            what = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"it returns {what} for {len(features)} observations")
        return values.reshape(-1, 1)

    def features_of(self, obs: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.features(obs.to(self.device), dtype or own_dtype(self.net))

    def _connect_net(self) -> None:
        normalize = self.is_built_in or bool(self.settings.normalize)
        self._connect(normalize, "critic must map each observation to one number.")

    def _built_in(self, convolves: bool) -> nn.Module:
        settings = self.settings
        recipe = Recipe(
            settings.critic_hidden, 1, 0.0, settings.seed + 1, settings.critic_activation
        )
        return built_in_network(self.layout, convolves, recipe, torch.float32)

    def _verify(self) -> None:
        self(self.features_of(self.layout.example(5)))


class Critic:
    """Estimates V_τ, and trains its network by Adam on standardised targets.

    Standardising the targets does what scaling the rewards would, and leaves τ and η their units.
    """

    def __init__(self, layout: Layout, settings: Settings, net: nn.Module | None = None) -> None:
        self.model = ValueNetwork(net, layout, settings)
        self._adam = adam_state(trainable(self.net))

    @property
    def net(self) -> nn.Module:
        return self.model.net

    @torch.no_grad()
    def __call__(self, obs: np.ndarray) -> np.ndarray:
        """Return the values V̂ [N] of encoded observations."""
        model = self.model
        standard = model(model.features_of(torch.from_numpy(obs)))[:, 0]
        mean = model.targets.mean
        deviation = model.targets.deviation(_TARGET_VARIANCE_FLOOR)
        return (mean + deviation * standard.cpu()).numpy()

    def spread(self, values: np.ndarray) -> float:
        """Return the scale of these values' rounding errors, as a multiple of the dtype's eps."""
        targets = self.model.targets
        deviation = targets.deviation(_TARGET_VARIANCE_FLOOR).item()
        return deviation + float(np.abs(values - targets.mean.item()).max())

    def along(
        self, batch: Batch, obs: np.ndarray, next_obs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return V̂ before and after each transition.

        A network on images is slow, so it is not run again on a next observation that the batch
        has as the following transition's observation.
        """
        values = self(obs)
        is_perceptron = self.model.is_built_in and not isinstance(self.net, Convolutional)
        if is_perceptron or not self.model.layout.images:
            return values, self(next_obs)
        by_step = np.full((len(batch.grid) + 1, batch.grid.shape[1]), np.nan)
        by_step[:-1][batch.grid] = values
        next_values = by_step[1:][batch.grid]
        is_new = batch.ended | np.isnan(next_values)
        next_values[is_new] = self(next_obs[is_new])
        return values, next_values

    @torch.enable_grad()
    def fit(self, obs: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> None:
        """Take `critic_updates` steps of Adam on the squared error, in shuffled minibatches."""
        model = self.model
        settings = self.model.settings
        x = torch.from_numpy(obs)
        y = torch.from_numpy(targets)[:, None]
        model.features.observe(x.to(model.device))
        model.features.follow()
        model.targets.update(y)
        if not model.targets.variance.isfinite().all():
            raise ValueError("the rewards are too large: the variance of the returns overflows")
        x = model.features_of(x)
        y = ((y - model.targets.mean) / model.targets.deviation(_TARGET_VARIANCE_FLOOR)).to(x)

        size = min(settings.critic_batch or len(x), len(x))
        updates = settings.critic_updates or 0
        epochs = math.ceil(updates * size / len(x))
        order = torch.from_numpy(np.concatenate([rng.permutation(len(x)) for _ in range(epochs)]))
        parameters = trainable(self.net)
        self._adam = fitting_state(self._adam, parameters)
        for rows in order.split(size)[:updates]:
            loss = nn.functional.mse_loss(model(x[rows]), y[rows])
            adam_step(parameters, loss_gradients(loss, parameters), self._adam, settings.critic_lr)
        state = [*parameters, *self._adam["exp_avg_sqs"], model(x[:size])]
        if not all(tensor.isfinite().all() for tensor in state):
            raise ValueError(
                "the critic has diverged: its weights or values are no longer finite. Lower "
                f"critic_lr, which is {settings.critic_lr:g}, or look for a huge observation"
            )

    def state_dict(self) -> dict[str, Any]:
        return copy.deepcopy({"modules": dict(self.model.state_dict()), "adam": self._adam})

    def require_fitting(self, state: dict[str, Any]) -> None:
        """Raise a ValueError unless `load_state_dict` would succeed."""
        model = self.model
        moments = {"features": model.features, "targets": model.targets}
        modules = nn.ModuleDict(moments | {"net": model.net_for(state["modules"])})
        shapes = {key: value.shape for key, value in modules.state_dict().items()}
        if shapes != {key: value.shape for key, value in state["modules"].items()}:
            raise ValueError("the state is that of a critic with other layers or observations")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["modules"])
        self._adam = copy.deepcopy(state["adam"])
