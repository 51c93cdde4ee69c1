"""Solving the systems of many states a few thousand at a time, so that they stay in the cache."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpg.functional.cg import CGSolution

CHUNK_ENTRIES = 2**17  # The A×A blocks of one chunk take a megabyte.


def in_chunks(solve: Callable[..., CGSolution], *tables: Tensor) -> CGSolution:
    """Return `solve(*tables)` for tables [..., A] or [..., 1], whose rows are separate systems."""
    batch = torch.broadcast_shapes(*(x.shape[:-1] for x in tables))
    length = max(1, CHUNK_ENTRIES // tables[0].shape[-1] ** 2)
    chunks = [x.expand(*batch, -1).reshape(-1, x.shape[-1]).split(length) for x in tables]
    parts = [solve(*chunk) for chunk in zip(*chunks, strict=True)]
    iterations = max(part.residuals.shape[-1] for part in parts)
    parts = [
        part._replace(residuals=pad(part.residuals, (0, iterations - part.residuals.shape[-1])))
        for part in parts
    ]
    return CGSolution(*(torch.cat(field).unflatten(0, batch) for field in zip(*parts, strict=True)))
