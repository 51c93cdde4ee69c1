"""A stand-in for a GPU, and the library's main paths on it. `test_devices.py` runs this file.

Its tensors wrap CPU tensors. Like a GPU's, they refuse NumPy and refuse to mix with the CPU's, and
they have a random generator of their own. That says nothing of speed, cuDNN or TF32.
"""

import contextlib
import copy
import tempfile
import types

import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
GENERATOR = torch.Generator().manual_seed(1)
BACKEND = types.SimpleNamespace(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=GENERATOR.manual_seed,
    get_rng_state=lambda device=None: GENERATOR.get_state(),
    set_rng_state=lambda new_state, device=None: GENERATOR.set_state(new_state),
    device=lambda device: contextlib.nullcontext(),
    has_float64=True,
)
_setup_privateuseone_for_python_backend("second", BACKEND)
DEVICE = torch.device("second:0")
MAY_MIX = (aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not BACKEND.has_float64:
            raise TypeError("this device has no float64")
        layout = {}
        if inner.layout == torch.strided:
            layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, inner.shape, **layout, dtype=inner.dtype, device=DEVICE)
        tensor.held = inner
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})

    @property
    def layout(self):
        return self.held.layout

    def to_dense(self):
        return self if self.layout == torch.strided else OnDevice(self.held.to_dense())

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.held})"


def run(func, args, kwargs):
    """Run an operation on the wrapped tensors, as a GPU would accept or refuse it."""
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    wrappers = {id(x.held): x for x in tensors if isinstance(x, OnDevice)}
    target = kwargs.get("device")
    is_there = target.type == "second" if target else bool(wrappers)
    if not (wrappers or is_there):
        return func(*args, **kwargs)
    strangers = [x for x in tensors if x.ndim and not isinstance(x, OnDevice)]
    indexes_the_cpu = func.overloadpacket in MAY_MIX[1:] and not isinstance(args[0], OnDevice)
    if wrappers and strangers and (func.overloadpacket not in MAY_MIX or indexes_the_cpu):
        raise RuntimeError(f"{func} mixes tensors of two devices")
    inner_args, kwargs = tree_map(lambda x: getattr(x, "held", x), (args, kwargs))
    if target:
        kwargs["device"] = torch.device("cpu")
    is_random = torch.Tag.nondeterministic_seeded in func.tags and not kwargs.get("generator")
    with own_generator() if is_random else contextlib.nullcontext():
        result = func(*inner_args, **kwargs)
    if func._schema.is_mutable and func.overloadpacket is aten.copy_:
        return args[0]

    def wrapped(x):
        if not (is_there and isinstance(x, torch.Tensor)):
            return x
        if func._schema.is_mutable and id(x) in wrappers:
            return wrappers[id(x)]
        is_inference = func.is_view and args[0].is_inference()
        with torch.inference_mode(is_inference) if func.is_view else contextlib.nullcontext():
            return OnDevice(x)

    return tree_map(wrapped, result)


@contextlib.contextmanager
def own_generator():
    with torch.random.fork_rng(devices=[], device_type="cpu"):
        torch.set_rng_state(GENERATOR.get_state())
        yield
        GENERATOR.set_state(torch.get_rng_state())


def copy_from(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


class Generator(torch.Generator):
    """A backend in Python cannot have generators, so the CPU's serve."""

    def __new__(cls, device="cpu"):
        return CPU_GENERATOR()


# These reach the backend with no wrapped tensor among their arguments.
KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("_copy_from", copy_from, "PrivateUse1")
for op in (aten.empty.memory_format, aten.empty_strided.default):
    KERNELS.impl(op, lambda *args, op=op, **kwargs: run(op, args, kwargs), "PrivateUse1")
CPU_GENERATOR, torch.Generator = torch.Generator, Generator
