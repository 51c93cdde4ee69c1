"""Networks that take more than the observations, such as an attention mask and positions.

The rest of the library calls `net(observations)`. `as_called` returns a net and observations for
which that call is the user's own.
"""

import itertools
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg.policies.forward_log import FIRST, Call, ForwardLog, keywords_of
from torchnpg.policies.observations import first_rows
from torchnpg.policies.outputs import FAILURES, read_output
from torchnpg.policies.pure_call import call_pure, own_dtype

_ADVICE = 'Pass its arguments as the observations: {"input_ids": ids, "attention_mask": ...}'


class WithKeywords(nn.Module):
    """One call of a net, as a module whose observations are the numbers of that call's rows.

    The arguments named in `by_row` have an entry for each row, and the others serve all rows.
    """

    def __init__(self, net: nn.Module, call: Call, by_row: Collection[str]) -> None:
        super().__init__()
        self.net = net
        self.call = call
        self.by_row = by_row

    def forward(self, rows: Tensor) -> Any:
        arguments = self.call | {name: self.call[name][rows.long()] for name in self.by_row}
        for name, x in arguments.items():
            if isinstance(x, Tensor) and x.is_floating_point() and rows.is_floating_point():
                arguments[name] = x.to(rows.dtype)
        first = [arguments.pop(FIRST)] if FIRST in arguments else []
        return self.net(*first, **arguments)


def as_called(
    net: nn.Module, observations: Any, mask: Any = None, log: ForwardLog | None = None
) -> tuple[nn.Module, Any]:
    """Return a net and its observations, with any further arguments of its forward pass.

    They are the entries of a dict that the net takes as keywords; or those that the `log` shows
    for these rows; or, with nothing in the log, an attention mask that hides the padding.
    """
    if isinstance(observations, Mapping) and _takes_as_keywords(net, observations):
        last = log.calls[-1] if log and log.calls else {}
        cache = {name: x for name, x in last.items() if name == "use_cache"}
        call: Call | None = cache | _on_device_of(net, observations)
    elif log and log.calls:
        call = _logged(log, observations)
    else:
        call = _without_padding(net, observations, mask)
    return _wrapped(net, call) if call else (net, observations)


def _wrapped(net: nn.Module, call: Call) -> tuple[WithKeywords, Tensor]:
    """Return a call as a module, and the numbers of its rows."""
    tensors = {name: x for name, x in call.items() if isinstance(x, Tensor) and x.ndim}
    main = next((name for name in (FIRST, *keywords_of(net)) if name in tensors), None)
    first = tensors[main] if main is not None else next(iter(tensors.values()))
    rows = torch.arange(len(first), device=first.device, dtype=own_dtype(net))
    by_row = {name for name, x in tensors.items() if len(x) == len(rows)}
    # With T rows, a shared mask [T, T] looks like a padding mask. Only one reading of such
    # arguments lets the net run on a row fewer.
    doubtful = [name for name in by_row - {main} if set(tensors[name].shape) == {len(rows)}]
    for count in range(len(doubtful) + 1 if doubtful and len(rows) > 1 else 0):
        for shared in itertools.combinations(sorted(doubtful), count):
            if _runs(WithKeywords(net, call, by_row - {*shared}), rows[1:], len(rows) - 1):
                return WithKeywords(net, call, by_row - {*shared}), rows
    return WithKeywords(net, call, by_row), rows


def _runs(net: nn.Module, inputs: Any, count: int) -> bool:
    """Return whether the net gives a policy for so many rows on these inputs."""
    try:
        return len(call_pure(net, lambda: read_output(net(inputs))[1], (), own_dtype(net))) == count
    except FAILURES:
        return False


def _on_device_of(net: nn.Module, arguments: Mapping[str, Any]) -> Call:
    """Return the arguments with each array as a tensor beside the net, and the others as given."""
    device = next(net.parameters()).device
    is_array = {name: hasattr(x, "shape") or isinstance(x, list) for name, x in arguments.items()}
    return {
        name: torch.as_tensor(x).detach().to(device) if is_array[name] else x
        for name, x in arguments.items()
    }


def _takes_as_keywords(net: nn.Module, observations: Mapping[str, Any]) -> bool:
    """Return whether the net has these arguments, and fails on the dict as a whole."""
    if not observations.keys() & {*keywords_of(net)}:
        return False
    try:
        call = _on_device_of(net, observations)
    except FAILURES:
        return False
    tensors = {name: x for name, x in call.items() if isinstance(x, Tensor) and x.ndim}
    rows = {
        name: x.to(own_dtype(net) if x.is_floating_point() else x.dtype)
        for name, x in first_rows(tensors, 2).items()
    }
    return bool(rows) and not _runs(net, call | rows, max(map(len, rows.values())))


def _logged(log: ForwardLog, observations: Any) -> Call | None:
    """Return the call that the observations' rows were in, and warn if that cannot be told."""
    if not any(log.calls):
        return None
    call = log.call_with(observations)
    if call is None:
        names = ", ".join(filter(None, next(filter(None, reversed(log.calls)))))
        warnings.warn(
            f"the loss gave net {names}, but not with these observations, or with several values "
            f"for equal rows. So F and the KL are taken without. {_ADVICE}",
            stacklevel=2,
        )
    return call


def _without_padding(net: nn.Module, observations: Any, mask: Any) -> Call | None:
    """Return the mask as an attention mask if all that it leaves out is padding.

    It may also leave out a prompt, which the model must still attend to.
    """
    if "attention_mask" not in keywords_of(net) or isinstance(observations, Mapping | tuple):
        return None
    ids = check.as_tensor(observations, "observations", next(net.parameters()).device)
    if ids.ndim != 2 or not ids.numel() or ids.frac().any():
        return None
    ids = ids.long()
    kept = torch.ones_like(ids) if mask is None else check.as_tensor(mask, "mask", ids.device)
    kept = kept != 0 if kept.shape == ids.shape else torch.ones_like(ids, dtype=torch.bool)
    left_out = ids[~kept].unique().tolist()
    is_ragged = bool((kept != kept[0]).any())
    pad = getattr(getattr(net, "config", None), "pad_token_id", None)
    if len(left_out) == 1 and (is_ragged or left_out == [pad]):
        return {FIRST: ids, "attention_mask": kept.long()}
    leading = (ids == (ids[:, :1] if pad is None else pad)).cumprod(1).sum(1)
    looks_padded = leading.max() > leading.min()
    if looks_padded or (is_ragged and (kept[:, 1:] & ~kept[:, :-1]).any()):
        warnings.warn(
            "the rows may be padded on the left, but the tokens that mask leaves out are not all "
            f"one padding token. So net gets no attention mask, and attends to all. {_ADVICE}",
            stacklevel=2,
        )
    return None
