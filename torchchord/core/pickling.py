"""Pickling a public module that has private parts, without naming those parts."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Iterator, KeysView, ValuesView
from typing import Any

import torch
from torch import Tensor, nn

from torchchord.core.constants import ModuleWithConstants, real_tensors
from torchchord.core.initialisation import own_generator
from torchchord.core.public import is_private, public


class RebuiltModule(ModuleWithConstants):
    """A module that is pickled as its public class, its arguments and its state.

    Unpickling calls the constructor again, which supplies the private parts and the constants.
    So the state holds only the ``state_dict`` and what the user has changed or added.
    """

    #: The public class and the arguments that built this module. None for a private class.
    built_by: tuple[type[nn.Module], dict[str, Any]] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_private(cls) and not is_private(public(cls)):
            _record_arguments(cls)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        # A user's own __setstate__ may expect every attribute to be there.
        rebuilds = self.built_by and type(self).__setstate__ is RebuiltModule.__setstate__
        return _Attributes(state) if rebuilds else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        like = state.pop("constants like", None)
        super().__setstate__(state)
        if like is not None:
            rebuild(self, like)


def _record_arguments(kind: type[nn.Module]) -> None:
    construct = kind.__init__
    signature = inspect.signature(construct)

    def lasting(value: Any) -> Any:
        """A generator cannot be read twice or pickled, and a list may be changed later."""
        return tuple(value) if isinstance(value, Iterator | KeysView | ValuesView | list) else value

    @functools.wraps(construct)
    def construct_and_record(self: Any, *args: Any, **kwargs: Any) -> None:
        args, kwargs = tuple(map(lasting, args)), {k: lasting(v) for k, v in kwargs.items()}
        construct(self, *args, **kwargs)
        _, *given = signature.bind(self, *args, **kwargs).arguments.items()
        self.built_by = kind, dict(given)

    kind.__init__ = construct_and_record  # type: ignore[method-assign]


class _Attributes(dict[str, Any]):
    """A module's attributes. A copy takes all of them, so that it need not run the constructor."""

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return copy.deepcopy(dict(self), memo)

    def __reduce__(self) -> tuple[Any, ...]:
        module = _bare_module(nn.Module, self)
        like = first_float(module).new_empty(0)
        return dict, (_changes(module, _constructed(module, like)) | {"constants like": like},)


def first_float(module: nn.Module) -> Tensor:
    """A tensor with the device and the precision that the module was last moved to."""
    return next(t for t in (*module.buffers(), *module.parameters()) if t.is_floating_point())


def _bare_module(kind: type[nn.Module], attributes: dict[str, Any]) -> nn.Module:
    module = kind.__new__(kind)
    vars(module).update(attributes)
    return module


def _constructed(module: Any, like: Tensor) -> nn.Module:
    kind, arguments = module.built_by
    # Saving or loading a network should not move the user's random numbers.
    with own_generator(), real_tensors():
        return kind(**arguments).to(like.device, like.dtype)


def _same(value: object, constructed: object) -> bool:
    """Whether the constructor recreates ``value``, so that the pickle can leave it out."""
    if isinstance(value, Tensor) and isinstance(constructed, Tensor):
        alike = (value.dtype, value.device) == (constructed.dtype, constructed.device)
        return alike and (value.is_meta or torch.equal(value, constructed))
    numbers = isinstance(value, int | float) and isinstance(constructed, int | float)
    return value == constructed if numbers else is_private(constructed)


def _changes(module: nn.Module, fresh: nn.Module) -> dict[str, Any]:
    """The attributes of ``module`` that ``rebuild`` cannot take from a ``fresh`` one."""
    state = {k: v for k, v in vars(module).items() if not _same(v, vars(fresh).get(k))}
    constants = {k: getattr(fresh, k, None) for k in state["_non_persistent_buffers_set"]}
    buffers = state["_buffers"].items()
    state["_buffers"] = {k: v for k, v in buffers if not _same(v, constants.get(k))}
    state["_modules"] = children = dict(state["_modules"])
    for name, part in fresh.named_children():
        if type(children.get(name)) is type(part):
            kind = nn.Module if is_private(part) else type(part)
            children[name] = _bare_module(kind, _changes(children[name], part))
    return state


def rebuild(module: nn.Module, like: Tensor) -> None:
    """Restore an unpickled module's private parts and constants, in ``like``'s device and dtype."""
    _complete(module, _constructed(module, like))


def _complete(module: nn.Module, fresh: nn.Module) -> None:
    state = vars(module)
    state.update({k: v for k, v in vars(fresh).items() if k not in state or is_private(v)})
    for name, constant in fresh.named_buffers(recurse=False):
        if not hasattr(module, name):
            module.register_buffer(name, constant, persistent=False)
    for name, part in fresh.named_children():
        # A list keeps the length that the user gave it.
        if not hasattr(module, name) and not isinstance(module, nn.ModuleList):
            module.add_module(name, part.train(module.training))
        stored: Any = getattr(module, name, None)
        if isinstance(stored, nn.Module) and type(stored).forward is nn.Module.forward:
            stored.__class__ = type(part)  # It was stored without its private class.
        if type(stored) is type(part):
            _complete(stored, part)
    # save_weights compares the parts in order, so they take the order of the constructor.
    children = state["_modules"]
    state["_modules"] = {
        k: children[k] for k in vars(fresh)["_modules"] if k in children
    } | children
