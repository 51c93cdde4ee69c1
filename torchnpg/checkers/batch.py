"""`check_batch`: the entry point that checks a user's natural gradient on a batch."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import TanhTransform

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import preserved_random_state, probe
from torchnpg.checkers.gradients.batch import BatchChecker
from torchnpg.checkers.gradients.batch_oracle import BatchOracle
from torchnpg.checkers.gradients.candidate import Candidate, Computed, read_product, read_vector
from torchnpg.checkers.gradients.checker import CHECKS
from torchnpg.fisher_matrix.batches import BatchPolicy, as_indices
from torchnpg.mdp.validation import epsilon_of
from torchnpg.policies.families import Categorical
from torchnpg.policies.keywords import as_called
from torchnpg.policies.networks import Probe, probe_network
from torchnpg.policies.softmax import trainable
from torchnpg.theory.report import Reports, Verdict

_PROBES = 3
_NOT_COVERED = "how the batch was sampled, whether its advantages are right, and training mode"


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
        lines = [
            f"  {name:<12}{shown.get(report.verdict, 'n/a'):<10}"
            + f"\n{' ' * 24}".join(textwrap.wrap(report.reason, 76, break_on_hyphens=False))
            for name, report in self.items()
        ]
        if self.not_covered:
            lines.append(f"  not covered {self.not_covered}")
        return "\n".join([self.title, *lines])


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
    fisher_rows: Any = None,
    entropy_bonus: float = 0.0,
    squashed: bool = False,
    step: Any = None,
    max_kl: float | None = None,
) -> BatchReports:
    """Check your natural gradient on a batch against plain autograd. It needs no model.

        "gradient"     the mean of ∇log π(a|s)·advantage, which points uphill
        "fisher"       the Hessian of the mean KL(π_old ‖ π), with or without damping·I
        "solve"        (F + damping·I) w = g, or w is an iterate of CG on the way there
        "least norm"   without damping, w has no part in F's null space
        "step"         if it is given, the step is along w, and its true KL is within `max_kl`

    A wrong input violates its own check, and no earlier one. A check that is given nothing is not
    applicable. Vectors list the trainable parameters in the order of `net.parameters()`.

    Args:
        net: returns logits or a torch distribution. It is evaluated in eval mode.
        fisher: your F, as an array [P, P] or as a function v ↦ F v of a tensor [P] in net's dtype.
        gradient, direction: your g and your w: flat, or one array for each parameter.
        actions, advantages: [N, ...], and [N] or [N, T] for tokens. Without them your g is taken
            on trust by "solve".
        tol: the relative residual that your solver promises. It then need not be CG, and may not
            stop short of that.
        weights, mask, output: as for `module_fisher`. Weights and a padding mask may be [N, T].
        fisher_rows: the rows that your F averages over, if it is of a subsample: indices, a slice
            or a mask. The step's KL is then of those rows too.
        entropy_bonus: the multiple of the mean entropy that your objective adds.
        squashed: whether `actions` are the tanh of the samples of what net returns. That is read
            from a `TransformedDistribution` without being told.
        step, max_kl: the change that you made to the parameters, and your limit on its KL. Pass
            the net as it was before that step.
    """
    damping = check.nonnegative(damping, "damping")
    tol = None if tol is None else check.nonnegative(tol, "tol")
    entropy_bonus = check.number(entropy_bonus, "entropy_bonus")
    if (step is None) != (max_kl is None):
        raise ValueError("give step and max_kl together")
    max_kl = None if max_kl is None else check.positive(max_kl, "max_kl")
    if advantages is not None and actions is None:
        raise ValueError("advantages need the actions that they belong to")
    if (entropy_bonus and advantages is None) or (squashed and actions is None):
        raise ValueError("entropy_bonus needs actions and advantages, and squashed needs actions")
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch.nn.Module, got {type(net).__name__}")
    with _preserving_state(net):
        net, observations = as_called(net, observations)
        network = probe_network(net, observations, trainable(net)[0].device, output)
        batch = BatchPolicy(network.family, network.z, weights, mask)
        oracle = BatchOracle(
            net, network.observations, batch.weights, mask=batch.action_mask, output=output
        )
        if advantages is not None:
            oracle = _with_objective(oracle, network, advantages, entropy_bonus)
        if actions is not None:
            oracle = _with_actions(oracle, network, batch, actions, squashed)
        if fisher_rows is not None:
            oracle = replace(oracle, weights=_subsample_weights(oracle.weights, fisher_rows))
        candidate = _candidate(oracle, gradient, fisher, direction, damping, step, max_kl)
        checker = BatchChecker(oracle, candidate, tol, truncated=False, with_cosines=True)
        reports = BatchReports(checker.run(CHECKS[:4] if step is None else [*CHECKS[:4], "step"]))
    violated = checker.violated
    if "solve" in violated[1:] and checker.residual is not None:
        reason = (
            f"the residual is {checker.residual:.3g}: it is not the natural gradient, which may "
            f"follow from the {violated[0]} above"
        )
        reports["solve"] = replace(reports["solve"], reason=reason)
    reports.title = _title(oracle, network)
    reports.not_covered = _NOT_COVERED
    reports.residual = checker.residual
    reports.cosine = checker.cosine
    reports.natural_cosine = checker.natural_cosine
    return reports


def _candidate(
    oracle: BatchOracle,
    gradient: Any,
    fisher: Any,
    direction: Any,
    damping: float,
    step: Any,
    max_kl: float | None,
) -> Candidate:
    """Read the user's arrays. No array counts as more precise than the network's coarsest dtype."""
    parameters = trainable(oracle.net)
    dtype = max((p.dtype for p in parameters), key=lambda x: torch.finfo(x).eps)

    def coarsened(computed: Computed) -> Computed:
        return replace(computed, eps=max(computed.eps, torch.finfo(dtype).eps))

    def vector(value: Any, name: str) -> Computed | None:
        return None if value is None else coarsened(read_vector(value, parameters, name))

    with _noting_idle_parameters(oracle):
        g = vector(gradient, "gradient")
        w = vector(direction, "direction")
        change = vector(step, "step")
        product = None if fisher is None else read_product(fisher, parameters)

    def times(v: Tensor) -> Computed:
        assert product is not None
        with _noting_idle_parameters(oracle):
            return coarsened(product(v.to(dtype) if callable(fisher) else v))

    probes = probe((_PROBES, sum(oracle.sizes)), oracle.weights.device).to(dtype).double()
    fisher_times = None if product is None else times
    return Candidate(g, fisher_times, w, probes, damping, change, max_kl)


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


def _with_objective(
    oracle: BatchOracle, network: Probe, advantages: Any, entropy_bonus: float
) -> BatchOracle:
    """Add the advantages [N] or [N, T], and the entropy bonus."""
    weights = oracle.weights
    rows, n_parts = network.z.shape[:2]
    advantages = check.as_tensor(advantages, "advantages", weights.device).detach()
    if advantages.ndim and len(advantages) == advantages.numel() == rows:
        advantages = advantages.reshape(rows, *[1] * (weights.ndim - 1))
    elif weights.ndim == 2:
        check.require_shape(advantages, tuple(weights.shape), "advantages", "[N] or [N, T]")
    else:
        check.require_shape(advantages, (rows, n_parts), "advantages", f"[N] = [{rows}] or [N, T]")
        weights = weights[:, None].expand(rows, n_parts)
    if weights.ndim == 2:  # Padding may hold anything.
        advantages = torch.where(weights > 0, advantages, 0.0)
    check.require_finite(advantages, "advantages")
    return replace(
        oracle,
        weights=weights,
        weighted_advantages=weights * advantages,
        entropy_weights=entropy_bonus * weights if entropy_bonus else None,
    )


def _with_actions(
    oracle: BatchOracle, network: Probe, batch: BatchPolicy, actions: Any, squashed: bool
) -> BatchOracle:
    """Add the actions, as samples [N, entries] of the base distribution."""
    eps = epsilon_of(actions)
    typical = torch.from_numpy(batch.family.mode()).to(oracle.weights)
    rows, entries = typical.shape
    actions = as_indices(check.as_tensor(actions, "actions", typical.device).detach(), batch.family)
    if actions.ndim == 0 or len(actions) != rows or actions.numel() != rows * entries:
        shape, axes = ((rows, entries), "[N, entries]") if entries > 1 else ((rows,), "[N]")
        check.require_shape(actions, shape, "actions", axes)
    actions = actions.reshape(rows, entries)

    inverse: Any = None if network.bijection is None else network.bijection.inverse
    if squashed and inverse is None:
        if batch.family.to_distribution().support.is_discrete:  # type: ignore[union-attr]
            raise ValueError("squashed=True is for continuous actions, but net's are discrete")
        inverse = TanhTransform().inv
    rounding = None
    if inverse is not None:
        actions, rounding = _base_samples(inverse, actions, eps)
    if oracle.weights.ndim == 2:  # Padding may hold anything, such as -100.
        is_token = oracle.weights.repeat_interleave(entries // oracle.weights.shape[1], 1) > 0
        actions = torch.where(is_token, actions, typical)
    if inverse is not None and not actions.isfinite().all():
        row, _ = check.first(~actions.isfinite())
        raise ValueError(f"actions[{row}] is outside the bounds of the squashed distribution")
    check.require_finite(actions, "actions")
    if issubclass(network.family, Categorical):
        _require_indices(actions, network.z.shape[2])
    oracle = replace(oracle, actions=actions, action_rounding=rounding)
    is_possible = oracle.log_pi.isfinite()
    if not is_possible.all():
        raise ValueError(f"actions{list(check.first(~is_possible))} is not an allowed action")
    return oracle


def _base_samples(inverse: Any, actions: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Undo a bijection. Also return how far the rounding of an action moves its sample."""
    samples = inverse(actions)
    inward = inverse(actions * (1 - eps))
    # An action that was rounded onto a bound is taken from just inside it, as libraries do.
    samples = torch.where(samples.isinf(), inward, samples)
    return samples, (samples - inward).abs().nan_to_num(0, 0, 0)


def _require_indices(actions: Tensor, count: int) -> None:
    is_wrong = (actions != actions.round()) | (actions < 0) | (actions >= count)
    if is_wrong.any():
        raise ValueError(
            f"actions{list(check.first(is_wrong.any(1)))} is none of the {count} that net gives "
            "logits for. If they are continuous, net must return a torch distribution"
        )


def _subsample_weights(weights: Tensor, rows: Any) -> Tensor:
    """Return F's weights if it averages over these rows alone. A row may be listed twice."""
    try:
        index = rows if isinstance(rows, slice) else torch.as_tensor(rows)
        chosen = torch.arange(len(weights))[index]
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"fisher_rows must index the {len(weights):,} rows: {error}") from None
    counts = chosen.flatten().bincount(minlength=len(weights)).to(weights)
    kept = weights * counts.view(-1, *[1] * (weights.ndim - 1))
    if not kept.any():
        raise ValueError("fisher_rows leaves no row with a weight")
    if weights.ndim == 2:  # Per-token weights have no fixed sum, so scale by the share of the rows.
        return kept * len(weights) / counts.sum()
    return kept / kept.sum()


def _title(oracle: BatchOracle, network: Probe) -> str:
    rows, n_parts = network.z.shape[:2]
    kind = network.family.__name__ + (f" in {n_parts} parts" if n_parts > 1 else "")
    if network.bijection is not None:
        kind += ", under a bijection"
    dtype = str(trainable(oracle.net)[0].dtype).removeprefix("torch.")
    return f"{kind}: {rows:,} observations, {sum(oracle.sizes):,} parameters in {dtype}"


@contextmanager
def _preserving_state(net: nn.Module) -> Iterator[None]:
    """Restore gradients, buffers and random states, which the user's product may change."""
    gradients = [(p, p.grad, None if p.grad is None else p.grad.clone()) for p in net.parameters()]
    buffers = [(x, x.clone()) for x in net.buffers()]
    devices = {p.device for p in net.parameters() if p.device.type == "cuda"}
    try:
        with preserved_random_state(devices):
            yield
    finally:
        for p, grad, saved in gradients:
            p.grad = grad
            if grad is not None and saved is not None:
                buffers.append((grad, saved))
        for tensor, saved in buffers:
            tensor.data.copy_(saved)  # through .data, as the user's graph may hold the tensor
