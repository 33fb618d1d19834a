"""Registering a function with torch as one operation, with its kernels behind it.

A compiler then sees one node rather than a loop, and a GPU gets one launch.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchchord.errors import first_line
from torchchord.kernels.choice import Kernel, find_kernel, unless_it_fails
from torchchord.tensors import runs_plainly


class Trial(NamedTuple):
    """How a GPU kernel is checked against its reference before its first use."""

    #: From the arguments to what selects the compiled code.
    variant: Callable[..., tuple[Hashable, ...]]
    #: From a variant to tiny arguments on the CPU.
    arguments: Callable[..., tuple[Any, ...]]


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    return tuple(map(function, values)) if isinstance(values, tuple) else function(values)


def _on_tensors(function: Callable[[Tensor], Any], values: Any) -> Any:
    return _each(lambda value: function(value) if isinstance(value, Tensor) else value, values)


class Operator:
    """``torch.ops.torchchord.NAME``, for a reference function of that name.

    Args:
        reference: the plain torch form. Its first argument is a floating-point tensor.
        shapes: makes empty results from the same arguments.
        module: where the kernels of that name are, in ``kernels.cpu`` and ``kernels.gpu``.
        saving: the seconds that the CPU's kernel saves for each value of the first argument.
        trial: None if there is no GPU kernel.
    """

    #: Each is told the operator, the arguments and the result whenever a kernel has run.
    watchers: ClassVar[list[Callable[[Operator, tuple[Any, ...], Any], None]]] = []

    def __init__(
        self,
        reference: Callable[..., Any],
        shapes: Callable[..., Any],
        module: str,
        saving: float,
        trial: Trial | None = None,
    ) -> None:
        self.reference, self._saving, self._trial = reference, saving, trial
        name = reference.__name__
        self.name, self.kernel_name = f"torchchord::{name}", f"{module}.{name}"
        self._trusted: dict[Hashable, bool] = {}
        # Unlike torch.library.custom_op, these never import the compiler, which takes seconds.
        torch.library.define(self.name, torch.library.infer_schema(reference, mutates_args=()))
        torch.library.impl(self.name, "default", self._run)
        torch.library.register_fake(self.name, shapes)
        self.call = getattr(torch.ops.torchchord, name).default

    def where_plain(self, *arguments: Any) -> Any:
        """For a kernel of the CPU alone: anything else sees the reference's own operations."""
        plain = all(runs_plainly(value) for value in arguments if isinstance(value, Tensor))
        return (self.call if plain else self.reference)(*arguments)

    def _run(self, *arguments: Any) -> Any:
        first, result = arguments[0], None
        if first.numel() and first.is_cpu:
            if kernel := find_kernel(self.kernel_name, "cpu", self._saving * first.numel()):
                with unless_it_fails(self.kernel_name, "cpu"):
                    arrays = _on_tensors(lambda t: t.contiguous().numpy(force=True), arguments)
                    result = _each(torch.from_numpy, kernel(*arrays))
        elif first.numel() and (kernel := find_kernel(self.kernel_name, first.device.type, 0)):
            with torch.cuda.device(first.device):
                result = self.guarded(kernel, arguments)
        if result is not None:
            for watcher in self.watchers:
                watcher(self, arguments, result)
        if result is None:
            result = _on_tensors(Tensor.contiguous, self.reference(*arguments))
        return result

    def guarded(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        """A GPU kernel's result; or None, with one warning, if it fails or fails its trial."""
        assert self._trial is not None
        device, variant = arguments[0].device, self._trial.variant(*arguments)
        key = (device, variant)
        try:
            if key not in self._trusted:
                tiny = self._trial.arguments(*variant)
                # Where Triton fails to compile, it prints the whole program among our results.
                with contextlib.redirect_stdout(io.StringIO()):
                    found = kernel(*_on_tensors(lambda t: t.to(device).contiguous(), tiny))
                expected = self.reference(*tiny)
                torch.testing.assert_close(
                    found, expected, atol=1e-3, rtol=1e-3, check_device=False
                )
                self._trusted[key] = True
            return (
                kernel(*_on_tensors(Tensor.contiguous, arguments)) if self._trusted[key] else None
            )
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler's or a driver's errors have no common kind
            self._trusted[key] = False
            cause = first_line(error)
            message = f"the kernel {self.name} is not used on {device}, which is slower ({cause})"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            return None
