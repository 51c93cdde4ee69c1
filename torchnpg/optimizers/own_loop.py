"""The natural gradient as a torch optimizer, for a training loop of the user's own."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg._runtime.random import replaying
from torchnpg.checkers.certificate import Certificate, certify_batch_step
from torchnpg.checkers.gradients.batch_oracle import BatchOracle
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.batches import BatchPolicy
from torchnpg.fisher_matrix.damping import adapted_boost, automatic_damping
from torchnpg.fisher_matrix.jacobians import NetworkLogits, flatten
from torchnpg.fisher_matrix.solvers.methods import known_curvature, warn_if_short
from torchnpg.fisher_matrix.solvers.registry import SolverLike, find_solver
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.fisher_matrix.unused_parameters import UnusedParameters
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.optimizers.trust_region import Move, TrustRegion
from torchnpg.policies.networks import Probe, call_network, probe_network
from torchnpg.policies.observations import Observations, converted_like, each, first_rows
from torchnpg.policies.outputs import OUTPUTS, read_output
from torchnpg.policies.pure_call import call_pure, own_dtype
from torchnpg.policies.softmax import trainable

_PROBE_ROWS = 3


@dataclass(frozen=True, repr=False)
class NaturalGradientStep:
    """What one `NaturalGradient.step` did.

    Attributes:
        cg: the solve, whose `direction` is (F + damping·I)⁻¹·grad.
        size: the multiple of that direction that was subtracted from θ; 0 if `rejected`.
        kl: the weighted KL(before ‖ after) on the batch.
        loss: the closure's value before the step, if there was a closure.
        improvement: how far the closure's value fell.
        certificate: the check of F and of the solve, if it was asked for.
    """

    cg: CGResult
    size: float
    kl: float
    backtracks: int
    rejected: bool
    damping: float
    loss: float | None = None
    improvement: float | None = None
    certificate: Certificate | None = None

    def __repr__(self) -> str:
        outcome = "rejected" if self.rejected else f"size {self.size:.4g}, kl {self.kl:.3g}"
        return f"NaturalGradientStep({outcome}, {self.backtracks} backtracks; {self.cg!r})"


class NaturalGradient(torch.optim.Optimizer):
    """Descends along (F + damping·I)⁻¹·grad, with the Fisher matrix F of a batch. It needs no MDP.

        optimizer.zero_grad()
        loss.backward()
        optimizer.step(observations)

    Args:
        net: maps observations to logits or to a torch distribution, as for `module_fisher`.
        lr: the largest multiple of the direction, and with `max_kl=None` the one that is taken.
            With None the step is as long as `max_kl` allows. "lr" in `param_groups[0]` then starts
            at 1 and is the share of that length to take, so that schedulers work.
        max_kl: the limit on the weighted KL(before ‖ after) over the batch.
        damping: a number, or "auto" for a share of F's curvature along the gradient, which grows
            when the line search has to backtrack.
        solver: as for `natural_gradient`.
        cg_iterations: where CG stops. With None it runs to its tolerance, in float64.
        params: the parameters to train, in any form that torch's optimizers take, but in one
            group. By default they are all of the net's that require a gradient.
        output: as for `NeuralPolicy`.
        certify: check each step's F and solve against plain autograd.
    """

    _natural_step: NaturalStep | None = None

    def __init__(
        self,
        net: nn.Module,
        lr: float | None = None,
        max_kl: float | None = 0.01,
        damping: float | str = 0.1,
        solver: SolverLike = "auto",
        cg_iterations: int | None = 10,
        *,
        params: Iterable[Any] | None = None,
        output: str = "logits",
        certify: bool = False,
    ) -> None:
        if not isinstance(net, nn.Module):
            raise ValueError(
                f"net must be the policy's torch.nn.Module, got {type(net).__name__}: the Fisher "
                "matrix needs its forward pass, not only its parameters"
            )
        if lr is None and max_kl is None:
            raise ValueError("give max_kl or lr, or both: without either a step has no size")
        self.net = net
        self.certify = certify
        self.output = check.one_of(output, "output", OUTPUTS)
        defaults: dict[str, Any] = {
            "lr": 1.0 if lr is None else check.positive(lr, "lr"),
            "lr_is_relative": lr is None,
            "max_kl": None if max_kl is None else check.positive(max_kl, "max_kl"),
            "damping": check.damping(damping),
            "boost": 1.0,
            "solver": find_solver(solver).name,
            "cg_iterations": None,
        }
        if cg_iterations is not None:
            defaults["cg_iterations"] = check.integer(cg_iterations, "cg_iterations")
        trainable(net)
        super().__init__(net.parameters() if params is None else params, defaults)
        group = self.param_groups[0]
        if not {*map(id, group["params"])} <= {*map(id, net.parameters())}:
            raise ValueError("params must be parameters of net")
        unknown = group.keys() - {*self.defaults, "params", "param_names"}
        if unknown:
            raise ValueError(f"NaturalGradient has no option {min(unknown)}, which params sets")
        if group["lr"] != defaults["lr"] or group["solver"] != defaults["solver"]:
            raise ValueError("give lr and solver as arguments, and not in the group of params")
        self._solvers = {defaults["solver"]: solver}  # A `state_dict` holds only the name.
        self._probe: Probe | None = None
        self._part_sizes: dict[int, int] = {}  # by the width of the net's flat output
        self._unused = UnusedParameters()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError(
                "NaturalGradient takes no further parameter groups: one Fisher matrix and one step "
                "size serve the whole policy. Unfreeze a layer with requires_grad_()"
            )
        super().add_param_group(param_group)

    def step(  # type: ignore[override]
        self,
        observations: Any,
        closure: Callable[[], Any] | None = None,
        *,
        weights: Any = None,
        mask: Any = None,
    ) -> NaturalGradientStep:
        """Take one step. If it fails or is rejected, the parameters stay as they were.

        Args:
            observations: the batch that F and the KL are averaged over.
            closure: returns the loss at the present parameters. A step must then lower it. If it
                calls `backward`, its gradient is used in the place of the one in `.grad`. Each
                call draws the same random numbers, so that dropout does not decide the comparison.
            weights, mask: as for `module_fisher`.
        """
        if callable(observations):
            raise ValueError(
                "step takes the batch of observations first: step(observations, closure)"
            )
        return self._step(observations, closure and replaying(closure), weights, mask)

    @untracked
    def _step(
        self, observations: Any, closure: Any, weights: Any, mask: Any
    ) -> NaturalGradientStep:
        group = self.param_groups[0]
        wanted = {id(p) for p in group["params"]}
        parameters = [p for p in trainable(self.net) if id(p) in wanted]
        if not parameters:
            raise ValueError("none of params requires a gradient")
        loss, gradients = _evaluate(closure, self.net, parameters, True) if closure else (None, [])
        gradient = _flat_gradient(parameters, gradients)

        solver = self._solvers.get(group["solver"], group["solver"])
        step = NaturalStep.reuse_or_create(self._natural_step, solver, group["cg_iterations"])
        self._natural_step = step
        dtype = step.dtype(own_dtype(self.net))
        probe, inputs = self._read(observations, dtype)
        theta = [p.detach().to(dtype, copy=True) for p in parameters]
        network = NetworkLogits(self.net, inputs, self.output, theta, parameters)
        z = network.outputs.detach()
        z = z.unflatten(1, (-1, self._part_size(inputs, z.shape[1], dtype)))
        policy = BatchPolicy(probe.family, z, weights, mask)
        F = step.batch_fisher(policy.pairs(), network)
        self._unused.require_none(F, gradient)

        damping = check.damping(group["damping"])
        if isinstance(damping, str):
            damping = automatic_damping(F, gradient, group["boost"])
        cg = step.solve(F, gradient, damping)
        if not step.is_truncated:
            warn_if_short(cg)
        certificate = None
        if self.certify:
            oracle = self._oracle(network, policy)
            certificate = certify_batch_step(oracle, F, gradient, cg, damping, step.is_truncated, 0)

        def trial() -> tuple[float, float]:
            moved = call_network(self.net, inputs, (), self.output, dtype).view(z.shape)
            kl = policy.mean(policy.family.kl(policy.at(moved))).item()
            if loss is None or not kl <= (group["max_kl"] or math.inf):
                return 0.0, kl
            return loss - _evaluate(closure, self.net, parameters)[0], kl

        curvature = known_curvature(cg, gradient, damping)
        move = self._search(step, F, -cg.direction, curvature, trial, loss is not None)
        if group["damping"] == "auto":
            group["boost"] = adapted_boost(group["boost"], move.backtracks)
        improvement = None if loss is None else move.gain
        return NaturalGradientStep(
            cg,
            move.size,
            move.kl,
            move.backtracks,
            move.rejected,
            damping,
            loss,
            improvement,
            certificate,
        )

    def _read(self, observations: Any, dtype: torch.dtype) -> tuple[Probe, Observations]:
        """Verify the net on the first batch, and give each batch the dtypes that it accepted."""
        if self._probe is None:
            rows = first_rows(observations, _PROBE_ROWS)
            device = trainable(self.net)[0].device
            self._probe = probe_network(
                self.net, rows, device, self.output, dtype=own_dtype(self.net)
            )
        return self._probe, converted_like(observations, self._probe.observations, dtype)

    def _part_size(self, inputs: Observations, width: int, dtype: torch.dtype) -> int:
        """Return the number of parameters in each part of an action, which a batch may change."""
        if width not in self._part_sizes:
            sample = each(Tensor.clone, first_rows(inputs, 2))
            z = call_pure(self.net, lambda: read_output(self.net(sample))[1], (), dtype)
            self._part_sizes[width] = z.shape[2]
        return self._part_sizes[width]

    def _search(
        self,
        step: NaturalStep,
        F: Fisher,
        direction: Tensor,
        curvature: float | None,
        trial: Any,
        has_closure: bool,
    ) -> Move:
        group = self.param_groups[0]
        lr = check.nonnegative(group["lr"], "lr")
        max_kl = group["max_kl"]
        if lr == 0 or not direction.any():
            return Move(0.0)
        if max_kl is None and group["lr_is_relative"]:
            raise ValueError("give max_kl or lr, or both: without either a step has no size")
        if max_kl is None:
            region = TrustRegion.on_batch(math.inf if has_closure else None, lr)
            region = region if has_closure else replace(region, backtracks=0)
        elif group["lr_is_relative"]:
            region = TrustRegion.on_batch(check.positive(max_kl, "max_kl"), None)
            region = replace(region, aim=region.aim * lr**2)
        else:
            region = TrustRegion.on_batch(check.positive(max_kl, "max_kl"), lr)
        move = step.move(F, direction, region, trial, curvature)
        if move.rejected and max_kl is None and not has_closure:
            raise ValueError(
                "this step gives a policy that is not finite, so it was not taken. Lower lr, or "
                "set max_kl"
            )
        return move

    def _oracle(self, network: NetworkLogits, policy: BatchPolicy) -> BatchOracle:
        if len(network.originals) != len(trainable(self.net)):
            raise ValueError("certify needs every trainable parameter of net: freeze the others")
        inputs = each(lambda x: x.double() if x.is_floating_point() else x, network.observations)
        return BatchOracle(
            self.net, inputs, policy.weights, mask=policy.action_mask, output=self.output
        )

    def __getstate__(self) -> dict[str, Any]:
        names = ("net", "certify", "output", "_solvers", "_probe", "_part_sizes", "_unused")
        return super().__getstate__() | {name: getattr(self, name) for name in names}


def _evaluate(
    closure: Callable[[], Any],
    net: nn.Module,
    parameters: list[nn.Parameter],
    is_first_call: bool = False,
) -> tuple[float, list[Any]]:
    """Return the closure's loss, and the gradients of `parameters` if it computes any.

    Each `.grad` is left as it was. So are the buffers, such as BatchNorm's statistics, unless this
    is the step's first call and computes gradients, which makes it the user's training pass.
    """
    kept = [(p, p.grad) for p in trainable(net)]
    buffers = [(buffer, buffer.clone()) for buffer in net.buffers()]
    try:
        for p, _ in kept:
            p.grad = None
        with torch.enable_grad():
            loss = closure()
        gradients = [p.grad for p in parameters]
        if is_first_call and any(gradient is not None for gradient in gradients):
            buffers = []
    finally:
        for p, gradient in kept:
            p.grad = gradient
        for buffer, value in buffers:
            if not buffer.equal(value):
                buffer.copy_(value)
    if isinstance(loss, Tensor) and loss.numel() == 1:
        loss = loss.item()
    if not isinstance(loss, int | float):
        raise ValueError(f"the closure must return the loss, one number; got {type(loss).__name__}")
    return float(loss), gradients


def _flat_gradient(parameters: list[nn.Parameter], of_closure: list[Any]) -> Tensor:
    has_own = any(gradient is not None for gradient in of_closure)
    gradients = of_closure if has_own else [p.grad for p in parameters]
    if all(gradient is None for gradient in gradients):
        raise ValueError("no parameter has a gradient: call loss.backward() before step")
    pieces = [
        torch.zeros_like(p) if gradient is None else gradient.to_dense()
        for p, gradient in zip(parameters, gradients, strict=True)
    ]
    gradient = flatten(pieces).double()
    check.require_finite(gradient, "the gradient")
    return gradient
