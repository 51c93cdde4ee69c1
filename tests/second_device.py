"""A stand-in for a GPU, and the library's main paths on it. `test_devices.py` runs this file.

Its tensors wrap CPU tensors. Like a GPU's, they refuse NumPy and refuse to mix with the CPU's, and
they have a random generator of their own. That says nothing of speed, cuDNN or TF32.
"""

import contextlib
import types

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchnpg as npg
from torchnpg.tracking.store import encoding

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
        tensor = cls._make_wrapper_subclass(
            cls, inner.shape, **layout, dtype=inner.dtype, device=DEVICE
        )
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

    def new_tensor(self, data):
        return OnDevice(self.held.new_tensor(data))

    def __format__(self, style):
        return format(self.held, style)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def __repr__(self):
        return f"OnDevice({self.held})"


def run(func, args, kwargs):
    """Run an operation on the wrapped tensors, as a GPU would accept or refuse it."""
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    wrappers = {id(x.held): x for x in tensors if isinstance(x, OnDevice)}
    target = next((x for x in (*args, *kwargs.values()) if isinstance(x, torch.device)), None)
    is_there = target.type == "second" if target else bool(wrappers)
    if not (wrappers or is_there):
        return func(*args, **kwargs)
    strangers = [x for x in tensors if x.ndim and not isinstance(x, OnDevice)]
    indexes_the_cpu = func.overloadpacket in MAY_MIX[1:] and not isinstance(args[0], OnDevice)
    if wrappers and strangers and (func.overloadpacket not in MAY_MIX or indexes_the_cpu):
        raise RuntimeError(f"{func} mixes tensors of two devices")
    inner_args, kwargs = tree_map(on_cpu, (args, kwargs))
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


def on_cpu(x):
    return torch.device("cpu") if isinstance(x, torch.device) else getattr(x, "held", x)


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
encoding._SAFE += (OnDevice,)  # A real device's tensors are of no subclass.


def results(device):
    """Return a number from each of the main paths."""
    torch.manual_seed(0)
    mdp = npg.problems.garnet(5, 2).to(device)
    dense = npg.MDP(mdp.P.to_dense().view(5, 2, 5), mdp.r, 0.9)
    optimizers = [
        npg.NPG(npg.TabularPolicy(mdp), mdp, 0.1, 0.5, critic=npg.critics.Noisy(0.1)),
        npg.NPG(npg.LogLinearPolicy(dense, torch.randn(5, 2, 3)), dense, 0.1, 0.5),
        npg.NPG(npg.mlp_policy(mdp, torch.eye(5), 4), mdp, 0.1, 0.5, "auto", 0.1),
    ]
    runs = [npg.train(x, 2, pictures=False, progress=False) for x in optimizers]
    assert not any("VIOLATED" in repr(run) for run in runs)
    numbers = [run.metrics["value"][-1] for run in runs]
    study = npg.study([mdp, dense], 2, tau=0.1, critic=npg.critics.Noisy(0.1), progress=False)
    numbers.append(study.metrics["error/value"].sum())
    best = npg.solve(mdp.replace(gamma=1).with_horizon(3), 0.1)
    assert best.v.device == mdp.device
    numbers.append(best.v[0].item())

    net = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 2)).double().to(device)
    x = torch.randn(9, 4).double().to(device)
    npg.theory.check_batch(net, x, npg.module_fisher(net, x).to_dense()).assert_holds()
    numbers.append(npg.SampledNPG(net, "CartPole-v1", batch_size=64).step().kl)
    net(x).log_softmax(1)[:, 0].mean().backward()
    return [*numbers, npg.NaturalGradient(net, cg_iterations=None).step(x).kl]


def dropout_is_replayed():
    net = nn.Linear(4, 2).to(DEVICE)
    x = torch.randn(9, 4).to(DEVICE)
    masks = []

    def closure():
        masks.append(nn.functional.dropout(torch.ones(50, device=DEVICE)).tolist())
        return net(x).log_softmax(1)[:, 0].mean()

    closure().backward()
    npg.NaturalGradient(net).step(x, closure)
    closure()
    assert masks[0] != masks[1] == masks[2] != masks[-1]


def no_float64_is_refused():
    net = nn.Linear(4, 2).to(DEVICE)
    x = torch.randn(9, 4).to(DEVICE)
    net(x).sum().backward()
    BACKEND.has_float64 = False
    for call in (
        lambda: npg.problems.garnet().to(DEVICE),
        lambda: npg.NaturalGradient(net).step(x),
        lambda: npg.module_fisher(net, x),
        lambda: npg.SampledNPG(net, "CartPole-v1"),
    ):
        with pytest.raises(ValueError, match="device 'second:0' has no float64"):
            call()


if __name__ == "__main__":
    assert results(DEVICE) == pytest.approx(results("cpu"), rel=1e-6)
    with pytest.raises(RuntimeError, match="mixes tensors"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    dropout_is_replayed()
    no_float64_is_refused()
