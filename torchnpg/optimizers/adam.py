"""Adam, without the import of torch's compiler that `torch.optim.Adam` spends seconds on."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam

AdamState = dict[str, list[Tensor]]


def adam_state(parameters: Sequence[Tensor]) -> AdamState:
    """Return the moments and step counts with which Adam starts."""
    return {
        "exp_avgs": [torch.zeros_like(p) for p in parameters],
        "exp_avg_sqs": [torch.zeros_like(p) for p in parameters],
        "state_steps": [p.new_zeros((), dtype=torch.float32) for p in parameters],
    }


def loss_gradients(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return the gradients as `adam_step` needs them: dense, and laid out like the parameters."""
    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
    return [
        g if g.layout == p.layout and g.stride() == p.stride() else _laid_out_like(p, g)
        for p, g in zip(parameters, gradients, strict=True)
    ]


def _laid_out_like(parameter: Tensor, gradient: Tensor) -> Tensor:
    return torch.empty_like(parameter).copy_(gradient.to_dense())


@torch.no_grad()
def adam_step(
    parameters: Sequence[Tensor],
    gradients: list[Tensor],
    state: AdamState,
    lr: float,
    eps: float = 1e-8,
) -> None:
    """Take one descent step in place, by the function behind `torch.optim.Adam`."""
    adam(
        list(parameters),
        gradients,
        state["exp_avgs"],
        state["exp_avg_sqs"],
        [],
        state["state_steps"],
        fused=True,
        amsgrad=False,
        beta1=0.9,
        beta2=0.999,
        lr=lr,
        weight_decay=0.0,
        eps=eps,
        maximize=False,
    )


def fitting_state(state: AdamState | None, parameters: Sequence[Tensor]) -> AdamState:
    """Return `state`, or a new one if there is none or if layers have been frozen or unfrozen."""
    if state is not None and [x.shape for x in state["exp_avgs"]] == [p.shape for p in parameters]:
        return state
    if state is not None:
        warnings.warn("other layers are trainable now, so Adam's moments start anew", stacklevel=2)
    return adam_state(parameters)
