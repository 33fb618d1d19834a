"""Keeping a module's constants right under any default device and dtype, and after ``meta``."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchchord.core.public import is_private
from torchchord.core.tensors import HALF

Module = TypeVar("Module", bound=nn.Module)


@contextlib.contextmanager
def real_tensors() -> Iterator[None]:
    """Inside the block, new tensors are on the CPU and have at least the precision of float32."""
    with contextlib.ExitStack() as stack:
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        # All threads share the default dtype, so it is changed only where it would lose digits.
        if torch.get_default_dtype() in HALF:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        yield


def to_defaults(module: Module) -> Module:
    """Move a module that was built in a ``real_tensors`` block to the default device and dtype."""
    if torch.get_default_device().type != "cpu":
        module.to(torch.get_default_device())
    if torch.get_default_dtype() != torch.float32:
        module.to(torch.get_default_dtype())
    return module


class ModuleWithConstants(nn.Module):
    """A module with buffers that are not in the ``state_dict``, in itself or in its parts.

    No checkpoint can fill such buffers. So while they are on the meta device, the module keeps
    their values aside, and it writes them back once the buffers have memory again.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_private(cls) and "__init__" in vars(cls):
            _construct_for_real(cls)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # This is what ``to`` and ``to_empty`` call.
        values = {path: getattr(*place) for path, place in _constants(self).items()}
        values = {path: value for path, value in values.items() if not value.is_meta}
        vars(self)["_kept_aside"] = values | vars(self).get("_kept_aside", {})
        super()._apply(fn, recurse)
        self._write_back()
        return self

    def _load_from_state_dict(  # type: ignore[override]
        self, state: Mapping[str, Any], prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *others)
        allocate_constants(self, state, metadata)
        self._write_back()

    def train(self, mode: bool = True) -> Self:
        # Hugging Face's ``from_pretrained`` replaces the buffers with uninitialised ones. Then it
        # calls only ``eval``, which calls ``train``, so the values are written back here.
        self._write_back()
        return super().train(mode)

    @torch.no_grad()
    def _write_back(self) -> None:
        values = vars(self).pop("_kept_aside", {})
        for path, place in _constants(self).items():
            if path not in values or (constant := getattr(*place)) is values[path]:
                continue
            if constant.is_meta:
                vars(self).setdefault("_kept_aside", {})[path] = values[path]
            else:
                constant.copy_(values[path])


def allocate_constants(
    module: nn.Module, state: Mapping[str, Any], metadata: Mapping[str, Any]
) -> None:
    """When loading with ``assign=True``, allocate meta constants on the device of ``state``.

    torch passes each module only its own state. A part without state cannot tell the device, so
    its parent calls this function for it.
    """
    if metadata.get("assign_to_params_buffers"):
        device = next((v.device for v in state.values() if isinstance(v, Tensor)), "cpu")
        parts = (part for part in module.modules() if isinstance(part, ModuleWithConstants))
        for owner, name in (place for part in parts for place in _constants(part).values()):
            if (constant := getattr(owner, name)).is_meta:
                setattr(owner, name, torch.empty_like(constant, device=device))


def _constants(module: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    """The path of each buffer that is not in the ``state_dict``, with its owner and its name."""
    return {
        f"{path}.{name}": (part, name)
        for path, part in module.named_modules()
        for name in vars(part)["_non_persistent_buffers_set"]
        if getattr(part, name, None) is not None
    }


def _construct_for_real(kind: type[nn.Module]) -> None:
    construct = kind.__init__

    @functools.wraps(construct)
    def construct_and_move(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        with real_tensors():
            construct(self, *args, **kwargs)
        to_defaults(self)

    kind.__init__ = construct_and_move  # type: ignore[method-assign]
