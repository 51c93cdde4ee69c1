"""The natural gradient as a torch optimizer, for a training loop of the user's own."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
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
from torchnpg.optimizers.closure import Closure
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.optimizers.ranks import Ranks, SharedFisher, refuse_sharded
from torchnpg.optimizers.trust_region import Move, TrustRegion
from torchnpg.policies.forward_log import ForwardLog
from torchnpg.policies.keywords import WithKeywords, as_called
from torchnpg.policies.networks import call_network, probe_network
from torchnpg.policies.observations import converted_like, each, first_rows
from torchnpg.policies.outputs import OUTPUTS, read_output
from torchnpg.policies.pure_call import call_pure, own_dtype
from torchnpg.policies.softmax import trainable

_PROBE_ROWS = 3
_Batch = tuple[Any, Any, Any]  # the observations, their weights and their mask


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
        process_group: the ranks that take one step on all their batches. By default they are those
            of the `DistributedDataParallel` that holds the net. With False each steps alone.

    Attributes:
        last_step: the result of the last step, which Accelerate and Lightning do not hand on.
    """

    last_step: NaturalGradientStep | None = None
    _natural_step: NaturalStep | None = None
    _observed: _Batch | None = None
    _keywords: list[str] | None = None  # those with which the net was verified
    _log: ForwardLog | None = None
    _process_group: Any = None
    _ranks: Ranks | Literal[False] | None = False  # None for one process, False until known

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
        process_group: Any = None,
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
        if process_group not in (None, False) and not isinstance(process_group, dist.ProcessGroup):
            raise ValueError(
                f"process_group must be a ProcessGroup or False, not {process_group!r}"
            )
        refuse_sharded(net, [])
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
        self._probe: Any = None
        self._part_sizes: dict[int, int] = {}  # by the width of the net's flat output
        self._unused = UnusedParameters()
        self._process_group = process_group
        self._log = ForwardLog.of(net, self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError(
                "NaturalGradient takes no further parameter groups: one Fisher matrix and one step "
                "size serve the whole policy. Unfreeze a layer with requires_grad_()"
            )
        super().add_param_group(param_group)

    def observe(self, observations: Any, *, weights: Any = None, mask: Any = None) -> None:
        """Give the next step its batch, where a framework calls `step()` or `step(closure)`.

        It may be called inside the closure. The arguments are those of `step`.
        """
        self._observed = observations, weights, mask

    def step(  # type: ignore[override]
        self,
        observations: Any = None,
        closure: Callable[[], Any] | None = None,
        *,
        weights: Any = None,
        mask: Any = None,
    ) -> NaturalGradientStep:
        """Take one step. If it fails or is rejected, the parameters stay as they were.

        It returns None if `step(closure)` gives neither a loss nor a gradient, as Lightning does to
        skip a batch.

        Args:
            observations: the batch that F and the KL are averaged over. After `observe`, leave it
                out, or pass the closure in its place.
            closure: returns the loss at the present parameters. A step must then lower it. If it
                calls `backward`, its gradient is used in the place of the one in `.grad`. Each
                call draws the same random numbers, so that dropout does not decide the comparison.
            weights, mask: as for `module_fisher`.
        """
        if callable(observations) and closure is None:
            observations, closure = None, observations
        if self._ranks is False and dist.is_available() and dist.is_initialized():
            self._ranks = Ranks.of(self.net, self._process_group)
        try:
            with self._ranks.together() if self._ranks else nullcontext():
                loss = None if closure is None else Closure(closure, self.net, self._ranks)
                self.last_step = self._step((observations, weights, mask), loss)
        finally:
            self._observed = None
            if self._log:
                self._log.calls.clear()
        return cast(NaturalGradientStep, self.last_step)

    @untracked
    def _step(self, given: _Batch, closure: Closure | None) -> Any:
        ranks = self._ranks
        group = self.param_groups[0]
        wanted = {id(p) for p in group["params"]}
        parameters = [p for p in trainable(self.net) if id(p) in wanted]
        if not parameters:
            raise ValueError("none of params requires a gradient")
        gradients = [p.grad for p in parameters]
        if closure and not (gradients := closure.first_call(parameters, given[0] is None)):
            return None  # A framework has skipped this batch.
        if ranks:
            ranks.bypass_ddp()

        solver = self._solvers.get(group["solver"], group["solver"])
        step = NaturalStep.reuse_or_create(self._natural_step, solver, group["cg_iterations"])
        self._natural_step = step
        network, policy = self._read(given, parameters, step.dtype(own_dtype(self.net)))
        gradient = _flat_gradient(parameters, gradients)
        F = step.batch_fisher(policy.pairs(), network)
        if ranks:
            F, gradient = self._over_ranks(ranks, step, F, gradient, closure)
        else:
            self._unused.require_none(F, gradient)

        damping = check.damping(group["damping"])
        if isinstance(damping, str):
            damping = automatic_damping(F, gradient, group["boost"])
        cg = step.solve(F, gradient, damping)
        if not step.is_truncated:
            warn_if_short(cg)
        certificate = self._certify(F, policy, gradient, cg, damping) if self.certify else None
        curvature = known_curvature(cg, gradient, damping)
        if ranks:
            cg, curvature = ranks.one_solve(cg, curvature)

        has_loss = bool(closure and closure.is_whole_loss)

        def trial() -> tuple[float, float]:
            net, inputs = network.module, network.observations
            moved = call_network(net, inputs, (), self.output, network.dtype)
            kl = policy.mean(policy.family.kl(policy.at(moved.view(policy.family.z.shape)))).item()
            kl = ranks.sum([ranks.share * kl]).item() if ranks else kl
            if not (closure and has_loss and kl <= (group["max_kl"] or math.inf)):
                return 0.0, kl
            return closure.improvement(), kl

        move = self._search(step, F, -cg.direction, curvature, trial, has_loss)
        if group["damping"] == "auto":
            group["boost"] = adapted_boost(group["boost"], move.backtracks)
        if closure and move.rejected:
            closure.warn_if_not_finite()
        outcome = move.size, move.kl, move.backtracks, move.rejected
        losses = closure.loss if closure else None, move.gain if has_loss else None
        return NaturalGradientStep(cg, *outcome, damping, *losses, certificate)

    def _read(
        self, given: _Batch, parameters: list[nn.Parameter], dtype: torch.dtype
    ) -> tuple[NetworkLogits, BatchPolicy]:
        """Run the net on the batch. It is verified at the first step, and with other keywords."""
        observations, weights, mask = given if given[0] is not None else self._last_observed(given)
        net = self.net.module if isinstance(self.net, DistributedDataParallel) else self.net
        if self._log or isinstance(observations, Mapping):
            net, observations = as_called(net, observations, mask, self._log)
        keywords = list(net.call) if isinstance(net, WithKeywords) else None
        if self._probe is None or keywords != self._keywords:
            self._verify(net, observations, keywords)
        inputs = converted_like(observations, self._probe.observations, dtype)
        theta = [p.detach().to(dtype, copy=True) for p in parameters]
        network = NetworkLogits(net, inputs, self.output, theta, parameters)
        z = network.outputs.detach()
        z = z.unflatten(1, (-1, self._part_sizes.get(z.shape[1]) or self._part_size(network)))
        if self._ranks:
            weights = self._ranks.local_weights(weights, len(z))
        return network, BatchPolicy(self._probe.family, z, weights, mask)

    def _last_observed(self, given: _Batch) -> _Batch:
        if self._observed is None:
            raise ValueError(
                "the step has no observations to take F on. Call step(observations, closure), or "
                "call optimizer.observe(observations) before each step() or inside its closure"
            )
        if given[1] is not None or given[2] is not None:
            raise ValueError("give weights and mask together with the observations, to observe")
        return self._observed

    def _verify(self, net: nn.Module, observations: Any, keywords: list[str] | None) -> None:
        rows = first_rows(observations, _PROBE_ROWS)
        device = trainable(net)[0].device
        self._probe = probe_network(net, rows, device, self.output, dtype=own_dtype(net))
        self._keywords = keywords

    def _part_size(self, network: NetworkLogits) -> int:
        """Return the number of parameters in each part of an action, which a batch may change."""
        net = network.module
        sample = each(Tensor.clone, first_rows(network.observations, 2))
        z = call_pure(net, lambda: read_output(net(sample))[1], (), network.dtype)
        self._part_sizes[network.outputs.shape[1]] = z.shape[2]
        return z.shape[2]

    def _over_ranks(
        self, ranks: Ranks, step: NaturalStep, F: Fisher, gradient: Tensor, closure: Closure | None
    ) -> tuple[Fisher, Tensor]:
        """Return the F and the gradient of all ranks, and make the closure's loss theirs too."""
        group = self.param_groups[0]
        if not step.solver.iterative or self.certify:
            what = "certify=True" if self.certify else f"solver={step.solver.name}"
            raise ValueError(
                f"{what} needs the whole batch in one process, and not on {ranks.size}"
            )
        names = ("lr", "max_kl", "damping", "boost", "cg_iterations")
        settings = [group[x] if isinstance(group[x], int | float) else -1.0 for x in names]
        has_loss = bool(closure and closure.is_whole_loss)
        ranks.require_equal(F.logits.originals, [*settings, bool(closure), has_loss])
        gradient = ranks.mean(gradient)
        ranks.require_no_unused(self._unused, F, gradient)
        if closure and closure.loss is not None:
            closure.loss = ranks.mean([closure.loss]).item()
        return SharedFisher(F, ranks), gradient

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

    def _certify(
        self, F: Fisher, policy: BatchPolicy, gradient: Tensor, cg: CGResult, damping: float
    ) -> Certificate:
        network: Any = F.logits
        if len(network.originals) != len(trainable(self.net)):
            raise ValueError("certify needs every trainable parameter of net: freeze the others")
        inputs = each(lambda x: x.double() if x.is_floating_point() else x, network.observations)
        oracle = BatchOracle(
            network.module, inputs, policy.weights, mask=policy.action_mask, output=self.output
        )
        is_truncated = bool(self._natural_step and self._natural_step.is_truncated)
        return certify_batch_step(oracle, F, gradient, cg, damping, is_truncated, 0)

    def __getstate__(self) -> dict[str, Any]:
        names = ("net", "certify", "output", "_solvers", "_probe", "_keywords", "_part_sizes")
        return super().__getstate__() | {x: getattr(self, x) for x in (*names, "_unused", "_log")}


def _flat_gradient(parameters: list[nn.Parameter], gradients: list[Any]) -> Tensor:
    if all(gradient is None for gradient in gradients):
        raise ValueError("no parameter has a gradient: call loss.backward() before step")
    pieces = [
        torch.zeros_like(p) if gradient is None else gradient.to_dense()
        for p, gradient in zip(parameters, gradients, strict=True)
    ]
    gradient = flatten(pieces).double()
    check.require_finite(gradient, "the gradient")
    return gradient
