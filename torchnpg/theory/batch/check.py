"""`check_batch`: reading what a user gives, and showing what was found."""

import math
import random
import textwrap
from collections.abc import Callable, Iterator, Sequence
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
from torchnpg.theory.batch.links import BatchLinks
from torchnpg.theory.batch.route import BatchRoute
from torchnpg.theory.given import Given, read_product, read_vector
from torchnpg.theory.report import Report, Reports, Verdict
from torchnpg.theory.verdicts import skipped

_PROBES = 3


class BatchReports(Reports):
    """A `Report` for each link. It prints as a table.

    Attributes:
        residual: ‖g − (F + damping·I) w‖ / ‖g‖.
        cosine: of w with the exact solution of that system.
        natural_cosine: of w with the undamped F†g, in F's metric.
        Each is None where it could not be had.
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

    A wrong input violates its own link, and no earlier one. A link that is given nothing is not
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
    with _left_as_it_was(net):
        route, title = _route(net, observations, actions, advantages, weights, mask, output)
        own = trainable(net)
        read = _Reader(route, own)
        g = None if gradient is None else read(gradient, "gradient")
        w = None if direction is None else read(direction, "direction")
        links = BatchLinks(route, damping)
        found = {
            "gradient": read.problem("gradient", g) or links.gradient(g),  # type: ignore[arg-type]
            "fisher": skipped("no fisher was given")
            if fisher is None
            else read.fisher(links, fisher),
        }
        rhs = g if route.gains is None else Given(route.gradient)
        if problem := read.problem("direction", w):
            found |= {"solve": problem, "least norm": skipped(problem.reason)}
        else:
            assert w is not None
            found["solve"] = skipped("it takes gradient=, or actions= and advantages=")
            if rhs is not None and rhs.values.isfinite().all():
                found["solve"] = links.solve(w, rhs, tol, may_be_cut=tol is None)
            found["least norm"] = links.least_norm(w)
    reports = BatchReports({name: replace(x, name=name) for name, x in found.items()})
    earlier = [name for name in ("gradient", "fisher") if found[name].verdict is Verdict.VIOLATED]
    if earlier and found["solve"].verdict is Verdict.VIOLATED:
        follows = f"it is not the natural gradient, which may follow from the {earlier[0]} above"
        reason = f"the residual is {links.figures.get('residual', math.nan):.3g}: {follows}"
        reports["solve"] = replace(reports["solve"], reason=reason)
    reports.title, figures = title, links.figures
    reports.residual, reports.cosine = figures.get("residual"), figures.get("cosine")
    reports.natural_cosine = figures.get("natural cosine")
    return reports


class _Reader:
    """The user's vectors, with the precision that they and the network suggest."""

    def __init__(self, route: BatchRoute, parameters: Sequence[Tensor]) -> None:
        self.route, self.parameters = route, parameters
        self.dtype = max((p.dtype for p in parameters), key=lambda x: torch.finfo(x).eps)

    def __call__(self, value: Any, name: str) -> Given:
        with self._with_advice():
            return self._rough(read_vector(value, self.parameters, name))

    def fisher(self, links: BatchLinks, fisher: Any) -> Report:
        with self._with_advice():
            product = read_product(fisher, self.parameters)
        dtype = self.dtype if callable(fisher) else torch.float64
        device = self.route.weights.device
        vectors = probe((_PROBES, sum(self.route.sizes)), device).to(self.dtype).double()

        def times(v: Tensor) -> Given:
            with self._with_advice():
                return self._rough(product(v.to(dtype, copy=True)))

        return self.problem("fisher", times(vectors[0])) or links.fisher(times, vectors)

    def problem(self, name: str, given: Given | None) -> Report | None:
        if given is None:
            return skipped(f"no {name} was given")
        if not given.values.isfinite().all():
            return Report("", Verdict.VIOLATED, (), math.inf, "it has entries that are NaN or inf")
        return None

    def _rough(self, given: Given) -> Given:
        return replace(given, eps=max(given.eps, torch.finfo(self.dtype).eps))

    @contextmanager
    def _with_advice(self) -> Iterator[None]:
        """A vector of another length is most often of the actor alone."""
        try:
            yield
        except (ValueError, RuntimeError) as error:
            ones = self.route.weights.new_ones(sum(self.route.sizes))
            moved = self.route.times(ones + probe(ones.shape, ones.device)).split(self.route.sizes)
            idle = [name for name, x in zip(self.route.names, moved, strict=True) if not x.any()]
            if idle:
                error.add_note(
                    f"The policy does not depend on {', '.join(idle)}. If your vectors leave those "
                    "out, give a net without them, or freeze them."
                )
            raise


def _route(
    net: nn.Module,
    observations: Any,
    actions: Any,
    advantages: Any,
    weights: Any,
    mask: Any,
    output: str,
) -> tuple[BatchRoute, str]:
    own = trainable(net)
    device = own[0].device
    inputs, family, z = checked_family(net, observations, device, output)
    _refuse_mean_and_scale(net, inputs)
    N, parts = z.shape[:2]
    weights, gains = checked_distribution(weights, N, "weights", device), None
    if mask is not None:
        mask = check.as_tensor(mask, "mask", device)
        mask = checked_mask(mask.flatten(1) if mask.ndim > 2 else mask, (N, z[0].numel()), device)
        family.of(z, mask := mask.view(z.shape))
    if advantages is not None:
        if actions is None:
            raise ValueError("advantages need the actions that they are of")
        gains = weights * _columns(advantages, "advantages", N, 1, device)[:, 0]
    if actions is not None:
        actions = _columns(actions, "actions", N, parts, device)
        wrong = (actions != actions.round()) | (actions < 0) | (actions >= z.shape[2])
        if family is Categorical and wrong.any():
            raise ValueError(
                f"actions{list(check.first(wrong.any(1)))} is none of the {z.shape[2]} that net "
                "gives logits for. If they are continuous, net must return a torch distribution"
            )
    route = BatchRoute(net, inputs, weights, actions, gains, mask, output)
    if actions is not None and not (possible := route.log_pi.isfinite()).all():
        raise ValueError(f"actions{list(check.first(~possible))} is not an allowed action")
    kind = family.__name__ + f" in {parts} parts" * (parts > 1)
    dtype = str(own[0].dtype).removeprefix("torch.")
    return route, f"{kind}: {N:,} observations, {sum(route.sizes):,} parameters in {dtype}"


def _columns(value: Any, name: str, rows: int, count: int, device: torch.device) -> Tensor:
    found = check.as_tensor(value, name, device).detach()
    if found.ndim == 0 or len(found) != rows or found.numel() != rows * count:
        shape, letters = ((rows, count), "[N, parts]") if count > 1 else ((rows,), "[N]")
        check.require_shape(found, shape, name, letters)
    check.require_finite(found, name)
    return found.reshape(rows, count).clone()


def _refuse_mean_and_scale(net: nn.Module, inputs: Observations) -> None:
    """They would be read as logits and a value, and a right Gaussian F called wrong."""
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
def _left_as_it_was(net: nn.Module) -> Iterator[None]:
    """The user's own product may call `backward`, update a BatchNorm or draw random numbers."""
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
        for p, own, saved in gradients:
            p.grad = own
            buffers += [] if own is None else [(own, saved)]  # type: ignore[list-item]
        for tensor, saved in buffers:
            tensor.data.copy_(saved)  # unseen by the user's graph, which may have saved it
