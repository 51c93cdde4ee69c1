"""One step over several processes, by `torch.distributed`.

Each rank holds a part of the batch. The sums over the batch are reduced, so that every rank sees
the same numbers and takes the same decisions.
"""

import gc
import itertools
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.graph import register_multi_grad_hook
from torch.nn.parallel import DistributedDataParallel

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.matrix_free import MatrixFreeFisher
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.fisher_matrix.unused_parameters import UnusedParameters

# The classes that mean sharding, by the module that must have been imported to make one.
_SHARDED = {
    "torch.distributed.tensor": ("DTensor", "DTensors, as FSDP2 and tensor parallelism make"),
    "torch.distributed.fsdp": ("FullyShardedDataParallel", "in FullyShardedDataParallel (FSDP)"),
}


class Ranks:
    """The processes that step together, and the DDP wrappers that hold their net.

    Before each exchange the ranks check in. One that has failed checks in with its error instead,
    so the others raise too, and none is left waiting.

    Attributes:
        share: the factor on this rank's F and KL, as set by `local_weights`.
    """

    def __init__(self, group: Any, wrappers: list[Any], device: torch.device) -> None:
        self.group = group
        self.size = dist.get_world_size(group)
        self.share = 1.0
        self.wrappers = wrappers
        self._changes_to_ddp = ExitStack()
        self._device = device
        self._can_check_in = True

    @classmethod
    def of(cls, net: nn.Module, group: Any) -> "Ranks | None":
        """Return the ranks of `group`, or else of the DDP that holds the net. False means none."""
        wrappers = _holders(net)
        refuse_sharded(net, wrappers)
        if group is None and wrappers:
            group = wrappers[0].process_group
        if group is None and dist.get_world_size() > 1:
            warnings.warn(
                "torch.distributed has several ranks, but no DistributedDataParallel holds net, so "
                "each steps alone. To step together, pass process_group=dist.group.WORLD. To go on "
                "alone, pass process_group=False",
                stacklevel=4,
            )
        if not group or dist.get_world_size(group) == 1:
            return None
        return cls(group, wrappers, next(net.parameters()).device)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a step on every rank, or fail on every rank."""
        self._can_check_in = True
        try:
            with self._changes_to_ddp:
                for wrapper in self.wrappers:
                    self._guard(wrapper)
                yield
        except BaseException as error:
            if self._can_check_in:
                self._check_in(0, f"{type(error).__name__}: {error}")
            raise
        self._check_in(0)

    def _guard(self, wrapper: Any) -> None:
        """Check in before DDP's own exchanges, which a rank that has failed would not answer."""
        passes = itertools.count()
        has_buffers = next(wrapper.buffers(), None) is not None

        def before_forward(*_: Any) -> None:
            if next(passes) == 0 or (has_buffers and wrapper.require_forward_param_sync):
                self._check_in(0)

        def before_backward(_: Tensor) -> None:
            if wrapper.require_backward_grad_sync:
                self._check_in(0)

        parameters = [p for p in wrapper.parameters() if p.requires_grad]
        self._changes_to_ddp.enter_context(wrapper.register_forward_pre_hook(before_forward))
        self._changes_to_ddp.enter_context(
            register_multi_grad_hook(parameters, before_backward, mode="any")
        )

    def bypass_ddp(self) -> None:
        """Let each wrapper call its module directly for the rest of the step, with no exchange."""
        self._changes_to_ddp.close()
        for wrapper in self.wrappers:
            own = {"forward": wrapper.forward} if "forward" in vars(wrapper) else {}
            self._changes_to_ddp.callback(vars(wrapper).update, own)
            self._changes_to_ddp.callback(vars(wrapper).pop, "forward")
            vars(wrapper)["forward"] = wrapper.module.__call__

    def sum(self, values: Any) -> Tensor:
        """Return the sum over the ranks of a tensor, or of a list of numbers."""
        total = torch.as_tensor(values, dtype=torch.float64, device=self._device).clone()
        self._check_in(total.numel())
        dist.all_reduce(total, group=self.group)
        return total

    def mean(self, values: Any) -> Tensor:
        return self.sum(values) / self.size

    def of_first(self, values: Any) -> Tensor:
        """Return the first rank's values, bit for bit."""
        values = torch.as_tensor(values, dtype=torch.float64, device=self._device)
        return self.sum(values if dist.get_rank(self.group) == 0 else torch.zeros_like(values))

    def require_equal(self, parameters: list[Any], settings: list[float]) -> None:
        """Refuse ranks whose parameters or settings differ, since no one step would suit them."""
        samples = [p.detach().flatten()[:: 1 + p.numel() // 64].double() for p in parameters]
        for what, values in (("parameters", torch.cat(samples)), ("settings", settings)):
            values = torch.as_tensor(values, dtype=torch.float64, device=self._device)
            if self.sum([float(not values.equal(self.of_first(values)))]):
                raise ValueError(f"the ranks' {what} differ, so they cannot take one step")

    def local_weights(self, weights: Any, rows: int) -> Any:
        """Return this rank's weights for a `BatchPolicy`, and set `share`.

        The result is as if the ranks' batches were joined. Weights [N] may sum to 1 over all ranks,
        or on each rank, which then counts by its number of rows.
        """
        table = None if weights is None else check.as_tensor(weights, "weights")
        own = 1.0 if table is None or table.ndim != 1 else table.sum().item()
        all_rows, total, normalised = self.sum([rows, own, abs(own - 1) < 1e-6]).tolist()
        self.share = rows / all_rows if table is None or table.ndim == 1 else 1.0
        if normalised == self.size:
            return weights
        if abs(total - 1) > 1e-6:
            raise ValueError(f"weights [N] must sum to 1 on each rank or over all, got {total:g}")
        self.share = own
        return check.as_tensor(weights, "weights") / own if own else None

    def require_no_unused(self, unused: UnusedParameters, F: Fisher, gradient: Tensor) -> None:
        """Refuse a parameter only if it has no effect on any rank's part of the batch."""
        try:
            unused.require_none(F, gradient)
        except ValueError:
            if self.sum([1.0]) == self.size:
                raise
        else:
            self.sum([0.0])

    def one_solve(self, cg: CGResult, curvature: float | None) -> tuple[CGResult, float | None]:
        """Return the first rank's solve, as another number of threads may round differently."""
        last = cg.direction.new_tensor([curvature or 0.0])
        values = self.of_first(torch.cat([cg.direction, last]))
        return replace(cg, direction=values[:-1]), values[-1].item() or None

    def _check_in(self, size: int, failure: str = "") -> None:
        """Meet the other ranks, and raise if one has failed or will exchange another size."""
        self._can_check_in = False
        state = torch.tensor([bool(failure), size, -size], device=self._device)
        dist.all_reduce(state, dist.ReduceOp.MAX, self.group)
        has_failed, most, minus_least = state.tolist()
        if has_failed:
            failures: list[Any] = [None] * self.size
            dist.all_gather_object(failures, failure, self.group)
            if not failure:
                rank = next(rank for rank, text in enumerate(failures) if text)
                raise RuntimeError(f"no step was taken, as rank {rank} failed: {failures[rank]}")
        elif most != -minus_least:
            raise RuntimeError(
                "no step was taken, as the ranks are out of step. Each must have the same "
                "trainable parameters and settings, and a closure on all ranks or on none"
            )
        self._can_check_in = True


class SharedFisher(MatrixFreeFisher):
    """The F of all ranks' batches, through products alone."""

    def __init__(self, local: Fisher, ranks: Ranks) -> None:
        super().__init__(local.pairs, local.logits)
        self._ranks = ranks

    def times(self, vector: Tensor) -> Tensor:
        return self._ranks.sum(self._ranks.share * super().times(vector))

    def curvature(self, vector: Tensor) -> float:
        return self._ranks.sum([self._ranks.share * super().curvature(vector)]).item()


def refuse_sharded(net: nn.Module, holders: list[Any]) -> None:
    """Refuse a net of which a rank holds only a part."""
    objects = [*holders, *net.modules(), *net.parameters()]
    kinds = [
        words
        for module, (name, words) in _SHARDED.items()
        if any(isinstance(x, getattr(sys.modules.get(module), name, ())) for x in objects)
    ]
    if any(hasattr(p, "ds_id") for p in net.parameters()):
        kinds.append("partitioned by DeepSpeed's ZeRO 3")
    if kinds:
        raise ValueError(
            f"net's parameters are sharded: they are {kinds[0]}. NaturalGradient needs all of them "
            "on each rank, so use DistributedDataParallel"
        )


def _holders(net: nn.Module) -> list[Any]:
    """Return the parallel wrappers that share a layer with the net.

    Accelerate and Lightning wrap a net after its optimizer was made, and a module does not know
    what holds it. So the wrappers are looked for among the live objects.
    """
    fsdp = getattr(sys.modules.get("torch.distributed.fsdp"), "FullyShardedDataParallel", ())
    layers = {id(x) for x in net.modules() if next(x.parameters(), None) is not None}
    wrappers = [x for x in gc.get_objects() if issubclass(type(x), (DistributedDataParallel, fsdp))]
    return [x for x in wrappers if any(id(layer) in layers for layer in x.modules())]
