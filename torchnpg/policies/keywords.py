"""Networks that take more than the observations, such as an attention mask and positions.

The rest of the library calls `net(observations)`. `as_called` returns a net and observations for
which that call is the user's own.
"""

import inspect
import re
import warnings
import weakref
from collections import deque
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchnpg.policies.observations import first_rows
from torchnpg.policies.outputs import FAILURES
from torchnpg.policies.pure_call import call_pure, own_dtype

_DESCRIBES_INPUT = re.compile(r"mask$|_ids$|^positions?$")
_MOST_CALLS = 64
_ADVICE = 'Pass its arguments as the observations: {"input_ids": ids, "attention_mask": ...}'


class WithKeywords(nn.Module):
    """Calls a net with the entries of a dict of observations as its keywords.

    The entry "" is passed by position. Entries that are not floats get their `dtypes` back.
    """

    def __init__(self, net: nn.Module, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self.net = net
        tensors = {name: torch.as_tensor(x) for name, x in arguments.items()}
        self.dtypes = {name: x.dtype for name, x in tensors.items() if not x.is_floating_point()}

    def forward(self, observations: Mapping[str, Tensor]) -> Any:
        arguments = {name: x.to(self.dtypes.get(name, x.dtype)) for name, x in observations.items()}
        first = [arguments.pop("")] if "" in arguments else []
        return self.net(*first, **arguments)


class ForwardLog:
    """The masks, positions and ids that a net was given in its last passes with autograd on."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.calls: deque[dict[str, Tensor]] = deque(maxlen=_MOST_CALLS)

    @classmethod
    def of(cls, net: nn.Module, owner: Any) -> "ForwardLog | None":
        """Log the net's passes while `owner` lives, unless it takes no such argument."""
        names = _keywords(net)
        if not any(map(_DESCRIBES_INPUT.search, names[1:])):
            return None
        log = cls(names)
        weakref.finalize(owner, net.register_forward_pre_hook(log, with_kwargs=True).remove)
        return log

    def __call__(self, net: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if torch.compiler.is_compiling() or not torch.is_grad_enabled():
            return
        arguments = dict(zip(self.names, args, strict=False)) | kwargs
        first = arguments.pop(self.names[0], None)
        call = {
            name: x.detach()
            for name, x in arguments.items()
            if _DESCRIBES_INPUT.search(name) and isinstance(x, Tensor)
        }
        if call and isinstance(first, Tensor):
            call[""] = first.detach()
        self.calls.append(call)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the net holds none of the batches."""
        return ForwardLog, (self.names,)


def as_called(
    net: nn.Module, observations: Any, mask: Any = None, log: ForwardLog | None = None
) -> tuple[nn.Module, Any]:
    """Return a net and its observations, with any further arguments of its forward pass.

    They are the entries of a dict that the net takes as keywords; or those that the `log` shows
    for these rows; or, with nothing in the log, an attention mask that hides the padding.
    """
    arguments: Any = None
    if isinstance(observations, Mapping) and _takes_as_keywords(net, observations):
        arguments = dict(observations)
    elif log and log.calls:
        arguments = _logged(list(log.calls), observations)
    elif mask is not None:
        arguments = _without_padding(net, observations, mask)
    return (WithKeywords(net, arguments), arguments) if arguments else (net, observations)


def _takes_as_keywords(net: nn.Module, observations: Mapping[str, Any]) -> bool:
    """Return whether the net has these arguments, and fails on the dict as a whole."""
    if not observations.keys() & {*_keywords(net)}:
        return False
    dtype = own_dtype(net)
    device = next(net.parameters()).device
    try:
        rows = {name: torch.as_tensor(x).to(device) for name, x in observations.items()}
    except FAILURES:
        return False
    rows = {name: x.to(dtype if x.is_floating_point() else x.dtype) for name, x in rows.items()}
    try:
        call_pure(net, lambda: net(first_rows(rows, 2)), (), dtype)
    except FAILURES:
        return True
    return False


def _logged(calls: list[dict[str, Tensor]], observations: Any) -> dict[str, Tensor] | None:
    """Return the arguments with which each row of the observations was last passed to the net."""
    calls = [call for call in reversed(calls) if call]
    if not calls:
        return None
    try:
        wanted = torch.as_tensor(observations).to(calls[0][""])
        fitted = [_fitted(call, wanted) for call in calls if call.keys() == calls[0].keys()]
        usable = [call for call in fitted if call[""].shape[1:] == wanted.shape[1:]]
        if usable[0][""].equal(wanted):
            return usable[0]
        known = {name: torch.cat([call[name] for call in usable]) for name in usable[0]}
        _, kinds = torch.cat([wanted, known[""]]).unique(dim=0, return_inverse=True)
        is_same = kinds[: len(wanted), None] == kinds[len(wanted) :]
        if is_same.any(1).all():
            return {name: x[is_same.byte().argmax(1)] for name, x in known.items()}
    except FAILURES:
        pass  # The observations are of another kind, or of another shape.
    names = ", ".join(filter(None, calls[0]))
    warnings.warn(
        f"the loss gave net {names}, but not with these observations, so F and the KL are taken "
        f"without. {_ADVICE}",
        stacklevel=2,
    )
    return None


def _fitted(call: dict[str, Tensor], wanted: Tensor) -> dict[str, Tensor]:
    """Return a call with a row of each argument for each input, cut to the wanted length."""
    shape = call[""].shape
    call = {name: x.expand(shape[0], *x.shape[1:]) for name, x in call.items()}
    if wanted.ndim != 2 or wanted.is_floating_point():
        return call
    return {name: x[:, : wanted.shape[1]] if x.shape == shape else x for name, x in call.items()}


def _without_padding(net: nn.Module, observations: Any, mask: Any) -> dict[str, Tensor] | None:
    """Return the mask as an attention mask if all that it leaves out is padding.

    It may also leave out a prompt, which the model must still attend to.
    """
    if "attention_mask" not in _keywords(net) or isinstance(observations, Mapping | tuple):
        return None
    ids = torch.as_tensor(observations)
    mask = torch.as_tensor(mask).to(ids.device) != 0
    if ids.ndim != 2 or mask.shape != ids.shape or mask.all():
        return None
    left_out = ids[~mask].unique().tolist()
    is_ragged = bool((mask != mask[0]).any())
    pad = getattr(getattr(net, "config", None), "pad_token_id", None)
    if len(left_out) == 1 and (is_ragged or left_out == [pad]):
        return {"": ids, "attention_mask": mask.long()}
    if is_ragged and (mask[:, 1:] & ~mask[:, :-1]).any():
        warnings.warn(
            "the tokens that mask leaves out are not all one padding token, so net gets no "
            f"attention mask, and attends to them. If some are padding, that is wrong. {_ADVICE}",
            stacklevel=2,
        )
    return None


def _keywords(net: nn.Module) -> list[str]:
    """Return the names of the net's arguments. A wrapper that names none has its child's."""
    if isinstance(net, torch.jit.ScriptModule):
        return []
    parameters = inspect.signature(net.forward).parameters.values()
    names = [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    children = list(net.children())
    return _keywords(children[0]) if not names and len(children) == 1 else names
