"""Solving the systems of many states a few thousand at a time, so that they stay in the cache."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpg.functional.batches import rows_last
from torchnpg.functional.cg import CGSolution

CHUNK_ENTRIES = 2**17  # The A×A blocks of one chunk take a megabyte.


def in_chunks(
    solve: Callable[..., CGSolution], log_pi: Tensor, d: Tensor, target: Tensor, reachable: Tensor
) -> CGSolution:
    """Return `solve` of the arguments of `tabular_natural_gradient`, chunk by chunk."""
    A = target.shape[-1]
    batch = torch.broadcast_shapes(log_pi.shape[:-1], d.shape, target.shape[:-1], reachable.shape)
    length = max(1, CHUNK_ENTRIES // A**2)
    tables = [x.expand(*batch, A).reshape(-1, A).split(length) for x in (log_pi, target)]
    columns = [x.expand(batch).reshape(-1).split(length) for x in (d, reachable)]
    parts = [
        solve(rows_last(log_pi), d, rows_last(target), reachable=reachable)
        for log_pi, target, d, reachable in zip(*tables, *columns, strict=True)
    ]
    return CGSolution(*(field.unflatten(0, batch) for field in joined(parts)))


def joined(parts: Sequence[CGSolution]) -> CGSolution:
    """Return batches of solutions as one batch. The residuals after a batch's end are 0."""
    iterations = max(part.residuals.shape[-1] for part in parts)
    parts = [
        part._replace(residuals=pad(part.residuals, (0, iterations - part.residuals.shape[-1])))
        for part in parts
    ]
    return CGSolution(*map(torch.cat, zip(*parts, strict=True)))
