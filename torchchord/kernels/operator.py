"""Chooses between a plain function and its fast versions, by the device and by torch's mode."""

from __future__ import annotations

import contextlib
import functools
import inspect
import io
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchchord.core.tensors import HALF, eager_on_cpu, transforming
from torchchord.kernels.choice import Kernel, find_kernel, kernels_allowed, unless_it_fails

Function = Callable[..., Any]


def _each(function: Function, values: Any) -> Any:
    return tuple(map(function, values)) if isinstance(values, tuple) else function(values)


def _on_tensors(function: Callable[[Tensor], Any], values: Any) -> Any:
    return _each(lambda value: function(value) if isinstance(value, Tensor) else value, values)


def _learning(arguments: tuple[Any, ...]) -> bool:
    return torch.is_grad_enabled() and any(getattr(a, "requires_grad", False) for a in arguments)


class Forms(NamedTuple):
    #: The name in ``torch.ops.torchchord``. Saved exports hold it, so it must never change.
    name: str
    #: ``module.function`` in ``kernels.cpu`` and, for a recurrence, in ``kernels.gpu``.
    kernel: str
    #: A fast version in torch, used where there is no kernel.
    in_torch: Function | None = None
    #: Whether ``kernels.cpu`` has the kernel.
    on_cpu: bool = True


class Operator:
    """A plain function with fast versions, which run on a CPU when no gradient is needed.

    A fast version runs as the single operation ``torch.ops.torchchord.NAME``, so that no tracer
    mistakes its result for a constant.
    """

    #: Each watcher is called with the operator, arguments and result after a kernel has run.
    watchers: ClassVar[list[Callable[[Operator, tuple[Any, ...], Any], None]]] = []

    def __init__(self, forms: Forms, reference: Function, shapes: Function | None = None) -> None:
        self.reference, self.kernel_name, self._on_cpu = reference, forms.kernel, forms.on_cpu
        self.in_torch = forms.in_torch or reference
        self.name, self.__doc__ = f"torchchord::{forms.name}", reference.__doc__
        # Unlike torch.library.custom_op, this never imports the compiler, which takes seconds.
        torch.library.define(self.name, torch.library.infer_schema(reference, mutates_args=()))
        torch.library.impl(self.name, "default", self._run)
        torch.library.register_fake(self.name, shapes or self._shapes)
        self.call = getattr(torch.ops.torchchord, forms.name).default

    def __call__(self, *arguments: Any) -> Any:
        traced = torch.jit.is_tracing() or transforming()
        in_half = arguments[0].dtype in HALF or torch.is_autocast_enabled("cpu")
        plain = traced or in_half or not eager_on_cpu(arguments[0]) or _learning(arguments)
        return (self.reference if plain else self.call)(*arguments)

    def _shapes(self, *arguments: Any) -> Any:
        """Passes over any ``on_cpu`` version, whose real constants cannot meet fake tensors."""
        return _on_tensors(Tensor.contiguous, inspect.unwrap(self.reference)(*arguments))

    def _run(self, *arguments: Any) -> Any:
        first, result = arguments[0], None
        device = first.device.type
        served = first.numel() and (self._on_cpu or device != "cpu")
        if served and (kernel := find_kernel(self.kernel_name, device)):
            with unless_it_fails(self.kernel_name, device, torch.OutOfMemoryError):
                result = self._launch(kernel, _on_tensors(Tensor.contiguous, arguments))
        if result is None:
            return _on_tensors(Tensor.contiguous, self.in_torch(*arguments))
        for watcher in self.watchers:
            watcher(self, arguments, result)
        return result

    def _launch(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        arrays = _on_tensors(lambda tensor: tensor.numpy(force=True), arguments)
        result = kernel(*arrays)  # None if the kernel does not support these arguments
        return result if result is None else _each(torch.from_numpy, result)


class Recurrence(Operator):
    """A loop over time. A compiler sees it as one node, and a GPU runs it in one or two launches.

    Args:
        shapes: makes empty results from the same arguments.
        variant: picks from the arguments the sizes and types that select a GPU's compiled code.
        trial: makes tiny arguments for a variant, to check its code before the first use.
    """

    def __init__(
        self,
        forms: Forms,
        shapes: Function,
        variant: Callable[..., tuple[Hashable, ...]],
        trial: Function,
        reference: Function,
    ) -> None:
        super().__init__(forms, reference, shapes)
        self._variant, self._trial, self._trusted = variant, trial, set[Hashable]()

    def __call__(self, *arguments: Any) -> Any:
        # Without a kernel, autograd through the torch version beats a frame-by-frame gradient.
        by_autograd = _learning(arguments) and not (
            torch.compiler.is_compiling() or kernels_allowed(arguments[0].device.type)
        )
        # A kernel has only a backward pass, and torch would take its tangents for zeros.
        return (self.in_torch if by_autograd or transforming() else self.call)(*arguments)

    def _launch(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        if arguments[0].is_cpu:
            return super()._launch(kernel, arguments)
        with torch.cuda.device(arguments[0].device):
            return self.after_trial(kernel, arguments)

    def after_trial(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        """Runs a GPU kernel. Raises if a new variant differs from the reference in its trial."""
        device, variant = arguments[0].device, self._variant(*arguments)
        if (device, variant) not in self._trusted:
            tiny = self._trial(*variant)
            # Where Triton fails to compile, it prints the whole program among our results.
            with contextlib.redirect_stdout(io.StringIO()):
                found = kernel(*_on_tensors(lambda tensor: tensor.to(device).contiguous(), tiny))
            expected = self.reference(*tiny)
            torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3, check_device=False)
            self._trusted.add((device, variant))
        return kernel(*arguments)


def operator(kernel: str = "", in_torch: Function | None = None) -> Callable[..., Operator]:
    """Decorates a plain function. The operation is named after its first fast version."""
    name = kernel.partition(".")[2] or getattr(in_torch, "__name__", "")
    return functools.partial(Operator, Forms(name, kernel, in_torch, bool(kernel)))


def _instead(applies: Callable[[Tensor], bool], form: Function) -> Callable[[Function], Function]:
    def decorate(reference: Function) -> Function:
        @functools.wraps(reference)
        def choose(*arguments: Any) -> Any:
            return (form if applies(arguments[0]) else reference)(*arguments)

        return choose

    return decorate


def on_cpu(faster: Function) -> Callable[[Function], Function]:
    """Decorates a plain function with a differentiable version that is faster on a CPU."""
    return _instead(lambda first: first.is_cpu and not transforming(), faster)


def when_exported(leaner: Function) -> Callable[[Function], Function]:
    """Decorates a function with a version that takes less memory in an exported program."""
    return _instead(lambda _: torch.compiler.is_exporting(), leaner)
