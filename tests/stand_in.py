"""A second device for machines that have none. It computes on the CPU, by the rules of MPS.

It has no float64, refuses tensors of two devices in one operation, and runs only the operators that
torch's own list gives to MPS. Installing it cannot be undone, so it is for a process of its own.
It also notes each place where the host would have to wait for a CUDA device.
"""

import functools
import sys
import traceback
from importlib.resources import files

import torch
import yaml
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
aten = torch.ops.aten
#: Operators that take tensors of both devices.
_MIXED = (aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
#: The names of the operators that have run.
seen = set()
#: The cause and the stack of each wait for the device, as text.
waits = []
#: The tags of operators whose result the host must read, such as ``item`` and ``nonzero``.
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
#: ``moved`` blocks on MPS but not on CUDA. ``upload`` waits once a chunk, before its batch runs.
_UPLOADERS = {"moved", "upload"}


@functools.cache
def _native_functions():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def backends(name):
    """Of an operator such as ``add.Tensor``. One that names none is made of other operators."""
    entry = _native_functions()[name]
    keys = {key.strip() for keys in entry.get("dispatch", ()) for key in keys.split(",")}
    if "structured_delegate" in entry:
        return keys | backends(entry["structured_delegate"])
    return keys or {"CompositeImplicitAutograd"}


@functools.cache
def runs_on_mps(name):
    """A composite hands its work to its ``out`` form or to a helper, so those must run too."""
    keys, stem = backends(name), name.partition(".")[0]
    inner = {f"{stem}.out", f"_{stem}_helper", f"{stem}.values_stable"} - {name}
    return "MPS" in keys or (
        any(key.startswith("Composite") for key in keys)
        and all(map(runs_on_mps, inner & _native_functions().keys()))
    )


def _wait(cause):
    stack = [frame for frame in traceback.extract_stack() if frame.filename != __file__]
    waits.append(f"{cause}\n{''.join(traceback.format_list(stack[-8:]))}")


def _note_copy(source, to_host, non_blocking):
    if to_host and not source.is_cpu:
        _wait("a copy to the host")
    elif source.is_cpu and not to_host and not non_blocking:
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._getframe()))
        if _UPLOADERS.isdisjoint(callers):
            _wait("a blocking copy to the device")


def _note_waits(function, args, kwargs):
    kind = function.overloadpacket
    if kind is aten._to_copy:
        _note_copy(args[0], kwargs.get("device") == torch.device("cpu"), non_blocking=False)
    elif kind is aten.copy_:
        _note_copy(args[1], args[0].is_cpu, any(args[2:]) or kwargs.get("non_blocking"))
    elif kind in _MIXED:
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        if any(tensor.is_cpu for tensor in tensors):
            _wait("indexing with tensors on both devices")
        elif any(index is not None and index.dtype == torch.bool for index in args[1]):
            _wait("indexing by a mask")
    elif _READING.intersection(function.tags) and kwargs.get("output_size") is None:
        _wait(f"the result of {function.name()}")


class StandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError("MPS has no float64")
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        assert force, "only a tensor on the CPU is an array"
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.name().removeprefix("aten::")
        if function.namespace != "aten":
            return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        if function.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            return function.decompose(*args, **kwargs)  # inference mode leaves these whole
        seen.add(name)
        if not runs_on_mps(name):
            raise NotImplementedError(f"the operator {name} is not implemented for MPS")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if function.overloadpacket not in _MIXED and any(t.is_cpu and t.ndim for t in tensors):
            raise RuntimeError(f"{name} got tensors on two devices")
        _note_waits(function, args, kwargs)
        result = function(*tree_map(_on_cpu, args), **tree_map(_on_cpu, kwargs))
        if kwargs.get("device") == torch.device("cpu"):
            return result
        if function._schema.is_mutable:
            return kwargs.get("out", args[0])
        inferred = args[0].is_inference() if function.is_view else torch.is_inference_mode_enabled()
        with torch._C._InferenceMode(inferred):
            result = tree_map(lambda x: StandIn(x) if isinstance(x, torch.Tensor) else x, result)
        return return_and_correct_aliasing(function, args, kwargs, result)


def _on_cpu(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.held if isinstance(value, StandIn) else value


class _Backend(backend_registration._DummyBackendModule):
    def empty_cache(self):
        pass


def _factory(function):
    return lambda *args, **kwargs: StandIn(function(*args, **kwargs | {"device": "cpu"}))


def install():
    """Make it the accelerator that ``auto`` takes."""
    from torchchord.runtime import devices

    global DEVICE, _library
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    DEVICE, _library = torch.device(NAME, 0), torch.library.Library("aten", "IMPL")
    for function in (aten.empty.memory_format, aten.empty_strided.default):
        _library.impl(function, _factory(function), "PrivateUse1")
    _library.impl("_copy_from", _copy, "PrivateUse1")
    torch.accelerator.synchronize = lambda device=None: _wait("synchronising")
    devices.present_devices = lambda: [DEVICE, torch.device("cpu")]
    return DEVICE


def _copy(source, target, non_blocking=False):
    _note_copy(source, target.is_cpu, non_blocking)
    _on_cpu(target).copy_(_on_cpu(source))
    return target
