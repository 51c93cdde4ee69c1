"""Noting the masks and positions that a user's loss gives the net, to give them again for F."""

import inspect
import re
import weakref
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

from torchnpg.policies.outputs import FAILURES

Call = dict[str, Any]  # the arguments of a forward pass, by name
FIRST = ""  # the name of the input itself, which is passed by position

# Other arguments may choose what the net returns, such as its value, so they are not given again.
_DESCRIBES_INPUT = re.compile(r"mask$|_ids$|^positions?$")
_MOST_CALLS = 64


class ForwardLog:
    """The last passes of a net that had autograd on. One with no such argument is empty."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.calls: deque[Call] = deque(maxlen=_MOST_CALLS)

    @classmethod
    def of(cls, net: nn.Module, owner: Any) -> "ForwardLog | None":
        """Log the net's passes while `owner` lives, unless it takes no such argument."""
        names = keywords_of(net)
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
        call: Call = {
            name: x.detach()
            for name, x in arguments.items()
            if _DESCRIBES_INPUT.search(name) and isinstance(x, Tensor)
        }
        if call and isinstance(first, Tensor):
            call[FIRST] = first.detach()
        if call and "use_cache" in arguments:  # With a cache, packed rows are not told apart.
            call["use_cache"] = arguments["use_cache"]
        self.calls.append(call)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the net holds none of the batches."""
        return ForwardLog, (self.names,)

    def call_with(self, observations: Any) -> Call | None:
        """Return a call on these rows, with the arguments that each had, or None if unknown."""
        calls = [call for call in self.calls if call]
        try:
            wanted = torch.as_tensor(observations).to(calls[-1][FIRST])
            fitted = [_cut(call, wanted) for call in calls if call.keys() == calls[-1].keys()]
            usable = [call for call in fitted if call[FIRST].shape[1:] == wanted.shape[1:]]
            if usable[-1][FIRST].equal(wanted):
                return usable[-1]
            return _rows_of(usable, wanted)
        except FAILURES:
            return None  # The observations are of another kind, or of another shape.


def _cut(call: Call, wanted: Tensor) -> Call:
    """Return a call on token ids, cut to the wanted length."""
    if wanted.ndim != 2 or wanted.is_floating_point():
        return call
    shapes = call[FIRST].shape, (1, *call[FIRST].shape[1:])
    return {
        name: x[:, : wanted.shape[1]] if getattr(x, "shape", None) in shapes else x
        for name, x in call.items()
    }


def _rows_of(calls: list[Call], wanted: Tensor) -> Call | None:
    """Return one call on the wanted rows, which may be from several calls."""
    last = calls[-1]
    by_row = [
        name for name, x in last.items() if getattr(x, "shape", ())[:1] == last[FIRST].shape[:1]
    ]
    known = {name: torch.cat([call[name] for call in calls]) for name in by_row}
    if known[FIRST][-len(wanted) :].equal(wanted):
        return last | {name: x[-len(wanted) :] for name, x in known.items()}
    distinct, labels = torch.cat([wanted, known[FIRST]]).unique(dim=0, return_inverse=True)
    of_wanted, of_known = labels[: len(wanted)], labels[len(wanted) :]
    if not torch.isin(of_wanted, of_known).all():
        return None
    numbers = torch.arange(len(of_known), device=labels.device)
    first = numbers.new_zeros(len(distinct))  # the first known row with each label
    first.scatter_reduce_(0, of_known, numbers, "amin", include_self=False)
    matches = numbers[torch.isin(of_known, of_wanted)]
    if not all(x[matches].equal(x[first[of_known[matches]]]) for x in known.values()):
        return None  # Equal rows had different arguments.
    chosen = first[of_wanted]
    return last | {name: x[chosen] for name, x in known.items()}


def keywords_of(net: nn.Module) -> list[str]:
    """Return the names of the net's arguments. One that takes any has its children's too."""
    if isinstance(net, torch.jit.ScriptModule):
        return []
    parameters = inspect.signature(net.forward).parameters.values()
    names = [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    if "attention_mask" in names or not any(x.kind is x.VAR_KEYWORD for x in parameters):
        return names
    inner = max(map(keywords_of, net.children()), key=len, default=[])
    return list(dict.fromkeys([*names, *inner[bool(names) :]]))
