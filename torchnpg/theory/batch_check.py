"""`check_batch`: the entry point that checks a user's natural gradient on a batch."""

import random
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._modes import tracked
from torchnpg._random import probe
from torchnpg.mdp.validation import checked_distribution, checked_mask
from torchnpg.policies.families import Categorical
from torchnpg.policies.functional import call_pure, trainable
from torchnpg.policies.networks import checked_family
from torchnpg.policies.observations import Observations, each
from torchnpg.theory.checks.batch import BatchChecker
from torchnpg.theory.checks.batch_oracle import BatchOracle
from torchnpg.theory.checks.candidate import Candidate, Computed, read_product, read_vector
from torchnpg.theory.checks.checker import CHECKS
from torchnpg.theory.report import Reports, Verdict

_PROBES = 3


class BatchReports(Reports):
    """A `Report` for each check. It prints as a table.

    Attributes:
        residual: ‖g − (F + damping·I) w‖ / ‖g‖.
        cosine: the cosine of w with the exact solution of that system.
        natural_cosine: the cosine of w with the undamped F†g, in F's metric.
        Each is None if it could not be measured.
    """

    title = ""
    residual: float | None = None
    cosine: float | None = None
    natural_cosine: float | None = None

    def __repr__(self) -> str:
        shown = {Verdict.HOLDS: "holds", Verdict.VIOLATED: "VIOLATED"}
        rows = [
            f"  {name:<12}{shown.get(report.verdict, 'n/a'):<10}"
            + f"\n{' ' * 24}".join(textwrap.wrap(report.reason, 76, break_on_hyphens=False))
            for name, report in self.items()
        ]
        return "\n".join([self.title, *rows])


@tracked
def check_batch(
    net: nn.Module,
    observations: Any,
    fisher: Any = None,
    gradient: Any = None,
    direction: Any = None,
    *,
    actions: Any = None,
    advantages: Any = None,
    damping: float = 0.0,
    tol: float | None = None,
    weights: Any = None,
    mask: Any = None,
    output: str = "logits",
) -> BatchReports:
    """Check your natural gradient on a batch against plain autograd. It needs no model.

        "gradient"     the mean of ∇log π(a|s)·advantage, which points uphill
        "fisher"       the Hessian of the mean KL(π_old ‖ π), with or without damping·I
        "solve"        (F + damping·I) w = g, or w is an iterate of CG on the way there
        "least norm"   without damping, w has no part in F's null space

    A wrong input violates its own check, and no earlier one. A check that is given nothing is not
    applicable. Vectors list the trainable parameters in the order of `net.parameters()`.

    Args:
        net: returns logits or a torch distribution. It is evaluated in eval mode.
        fisher: your F, as an array [P, P] or as a function v ↦ F v of a tensor [P] in net's dtype.
        gradient, direction: your g and your w: flat, or one array for each parameter.
        actions, advantages: [N, ...] and [N]. Without them your g is taken on trust by "solve".
        tol: the relative residual that your solver promises. It then need not be CG, and may not
            stop short of that.
        weights, mask, output: as for `module_fisher`.
    """
    damping = check.nonnegative(damping, "damping")
    tol = None if tol is None else check.nonnegative(tol, "tol")
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch.nn.Module, got {type(net).__name__}")
    with _preserving_state(net):
        oracle, title = _oracle(net, observations, actions, advantages, weights, mask, output)
        candidate = _candidate(oracle, gradient, fisher, direction, damping)
        checker = BatchChecker(oracle, candidate, tol, truncated=tol is None, with_cosines=True)
        reports = BatchReports(checker.run(CHECKS[:4]))
    violated = [name for name, report in reports.items() if report.verdict is Verdict.VIOLATED]
    if "solve" in violated[1:] and checker.residual is not None:
        reason = (
            f"the residual is {checker.residual:.3g}: it is not the natural gradient, which may "
            f"follow from the {violated[0]} above"
        )
        reports["solve"] = replace(reports["solve"], reason=reason)
    reports.title = title
    reports.residual = checker.residual
    reports.cosine = checker.cosine
    reports.natural_cosine = checker.natural_cosine
    return reports


def _candidate(
    oracle: BatchOracle, gradient: Any, fisher: Any, direction: Any, damping: float
) -> Candidate:
    """Read the user's arrays. None counts as more precise than the network's coarsest dtype."""
    parameters = trainable(oracle.net)
    dtype = max((p.dtype for p in parameters), key=lambda x: torch.finfo(x).eps)

    def coarsened(computed: Computed) -> Computed:
        return replace(computed, eps=max(computed.eps, torch.finfo(dtype).eps))

    def vector(value: Any, name: str) -> Computed | None:
        return None if value is None else coarsened(read_vector(value, parameters, name))

    with _noting_idle_parameters(oracle):
        g = vector(gradient, "gradient")
        w = vector(direction, "direction")
        product = None if fisher is None else read_product(fisher, parameters)

    def times(v: Tensor) -> Computed:
        assert product is not None
        with _noting_idle_parameters(oracle):
            return coarsened(product(v.to(dtype) if callable(fisher) else v))

    probes = probe((_PROBES, sum(oracle.sizes)), oracle.weights.device).to(dtype).double()
    return Candidate(g, None if product is None else times, w, probes, damping)


@contextmanager
def _noting_idle_parameters(oracle: BatchOracle) -> Iterator[None]:
    """Add advice to an error. A vector of the wrong length most often leaves out a value head."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        v = 1 + probe((sum(oracle.sizes),), oracle.weights.device)
        products = oracle.fisher_times(v).split(oracle.sizes)
        idle = [name for name, x in zip(oracle.names, products, strict=True) if not x.any()]
        if idle:
            error.add_note(
                f"The policy does not depend on {', '.join(idle)}. If your vectors leave those "
                "out, give a net without them, or freeze them."
            )
        raise


def _oracle(
    net: nn.Module,
    observations: Any,
    actions: Any,
    advantages: Any,
    weights: Any,
    mask: Any,
    output: str,
) -> tuple[BatchOracle, str]:
    """Check the batch, and return its oracle and a title that describes it."""
    parameters = trainable(net)
    device = parameters[0].device
    inputs, family, z = checked_family(net, observations, device, output)
    _refuse_mean_and_scale(net, inputs)
    N, n_parts = z.shape[:2]
    weights = checked_distribution(weights, N, "weights", device)
    weighted_advantages = None
    if mask is not None:
        mask = check.as_tensor(mask, "mask", device)
        mask = checked_mask(mask.flatten(1) if mask.ndim > 2 else mask, (N, z[0].numel()), device)
        mask = mask.view(z.shape)
        family.of(z, mask)  # raises if this family cannot be masked
    if advantages is not None:
        if actions is None:
            raise ValueError("advantages need the actions that they belong to")
        weighted_advantages = weights * _columns(advantages, "advantages", N, 1, device)[:, 0]
    if actions is not None:
        actions = _columns(actions, "actions", N, n_parts, device)
        wrong = (actions != actions.round()) | (actions < 0) | (actions >= z.shape[2])
        if family is Categorical and wrong.any():
            raise ValueError(
                f"actions{list(check.first(wrong.any(1)))} is none of the {z.shape[2]} that net "
                "gives logits for. If they are continuous, net must return a torch distribution"
            )
    oracle = BatchOracle(net, inputs, weights, actions, weighted_advantages, mask, output)
    if actions is not None and not (possible := oracle.log_pi.isfinite()).all():
        raise ValueError(f"actions{list(check.first(~possible))} is not an allowed action")
    kind = family.__name__ + f" in {n_parts} parts" * (n_parts > 1)
    dtype = str(parameters[0].dtype).removeprefix("torch.")
    return oracle, f"{kind}: {N:,} observations, {sum(oracle.sizes):,} parameters in {dtype}"


def _columns(value: Any, name: str, rows: int, count: int, device: torch.device) -> Tensor:
    table = check.as_tensor(value, name, device).detach()
    if table.ndim == 0 or len(table) != rows or table.numel() != rows * count:
        shape, letters = ((rows, count), "[N, parts]") if count > 1 else ((rows,), "[N]")
        check.require_shape(table, shape, name, letters)
    check.require_finite(table, name)
    return table.reshape(rows, count).clone()


def _refuse_mean_and_scale(net: nn.Module, inputs: Observations) -> None:
    """Refuse a pair (mean, scale), which would be misread as logits and a value."""
    result: Any = call_pure(net, lambda: net(each(Tensor.clone, inputs)))
    while isinstance(result, tuple | list) and result:
        shapes = [x.shape for x in result if isinstance(x, Tensor)]
        if len(shapes) > 1 and shapes[0][-1:] == shapes[1][-1:] and shapes[1] != shapes[0][:1]:
            raise ValueError(
                "net returns two tensors of one width, which may be a mean and a scale. Let it "
                "return a torch distribution, or the logits alone"
            )
        result = result[0]


@contextmanager
def _preserving_state(net: nn.Module) -> Iterator[None]:
    """Restore gradients, buffers and random states, which the user's product may change."""
    gradients = [(p, p.grad, None if p.grad is None else p.grad.clone()) for p in net.parameters()]
    buffers = [(x, x.clone()) for x in net.buffers()]
    states: list[tuple[Callable[[Any], None], Any]] = [
        (random.setstate, random.getstate()),
        (np.random.set_state, np.random.get_state()),
    ]
    devices = {p.device for p in net.parameters() if p.device.type == "cuda"}
    try:
        with torch.random.fork_rng(devices=devices):
            yield
    finally:
        for restore, state in states:
            restore(state)
        for p, grad, saved in gradients:
            p.grad = grad
            if grad is not None and saved is not None:
                buffers.append((grad, saved))
        for tensor, saved in buffers:
            tensor.data.copy_(saved)  # through .data, as the user's graph may hold the tensor
