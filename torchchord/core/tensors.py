"""Small tensor helpers that the steps share."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from torchchord.core.errors import UsageError

P = ParamSpec("P")
R = TypeVar("R")

#: The length of each song in a batch.
Lengths = Tensor | Sequence[int]

#: Keeps divisions, roots and logarithms finite, and their gradients too, in float32.
TINY = 1e-12
#: Stands in for log 0 where subtracting minus infinity would give NaN.
LOWEST = -1e30
#: The types of half precision.
HALF = (torch.float16, torch.bfloat16)


def widen(values: Any) -> Any:
    """Raise a half-precision tensor to float32; leave anything else as it is."""
    if isinstance(values, Tensor) and values.dtype in HALF:
        return values.float()
    return values


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a delicate step outside autocast, with its tensor arguments in float32 or wider."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        wide: Any = [widen(argument) for argument in args]
        for device in ("cuda", "cpu", "mps"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*wide, **kwargs)
        return function(*wide, **kwargs)

    return wrapper


def register(module: nn.Module, name: str, value: Tensor, trainable: bool = False) -> None:
    """Keep ``value`` as a parameter, or as a buffer that stays out of the ``state_dict``."""
    value = value.to(torch.float32) if value.is_floating_point() else value
    value = value.clone(memory_format=torch.contiguous_format)
    if trainable:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value, persistent=False)


def positive(logarithm: Tensor) -> Tensor:
    """The value of a parameter kept as its logarithm: positive and finite after any update."""
    return widen(logarithm).clamp(-40, 15).exp()


def moved(values: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Copy ``values`` to ``device``. Only a copy from the CPU to CUDA is non-blocking.

    MPS would read the source later, when it may have been freed (PyTorch issue 139550).
    """
    unwaited = values.is_cpu and torch.device(device).type == "cuda"
    return values.to(device, dtype or values.dtype, non_blocking=unwaited)


def on_host(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the CPU. One copy in a common dtype waits for the device only once."""
    if tensors[0].is_cpu:
        return list(tensors)
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def with_tensors(record: R, change: Callable[[Tensor], Tensor]) -> R:
    """A copy of a dataclass, with ``change`` applied to each field that is a tensor."""
    fields = vars(record).items()
    return type(record)(**{name: change(v) if torch.is_tensor(v) else v for name, v in fields})


def valid_mask(lengths: Tensor, size: int) -> Tensor:
    """(batch,) lengths to a (batch, size) mask that is true before each song's end."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def zero_padding(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, time, features) with zeros past each song's end, whatever stood there."""
    time = torch.arange(values.shape[1], device=lengths.device)
    return values.masked_fill(time[:, None] >= lengths.view(-1, 1, 1), 0)


def song_mean(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, time, features) to (batch, features): the mean over each song's own frames."""
    return zero_padding(values, lengths).sum(1) / lengths.clamp_min(1)[:, None]


def relative_exp(logs: Tensor, floor: float = -40.0) -> Tensor:
    """``exp(logs - max)`` along the last axis, with a floor that avoids slow denormal numbers."""
    return (logs - logs.detach().amax(-1, keepdim=True)).clamp_min(floor).exp()


def transforming() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work.

    Their tensors can carry derivatives although ``requires_grad`` is false.
    """
    in_forward_mode = torch.autograd.forward_ad._current_level >= 0  # noqa: SLF001
    return in_forward_mode or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def log_sum(values: Tensor, axis: int) -> Tensor:
    """``logsumexp``, with a finite gradient where every term is log 0."""
    if not (values.requires_grad or transforming()):
        return values.logsumexp(axis)
    total = values.clamp_min(LOWEST).logsumexp(axis)
    return total.masked_fill(total < LOWEST / 2, -torch.inf)


def log_add(*pair: Tensor) -> Tensor:
    if any(term.requires_grad for term in pair) or transforming():
        return log_sum(torch.stack(torch.broadcast_tensors(*pair)), 0)
    return torch.logaddexp(*pair)


# Slicing or reshaping an axis of dynamic length makes torch.compile add guards, and then refuse
# some lengths or compile again. So while compiling, the next three functions use indexing instead.


def leading(values: Tensor, count: int) -> Tensor:
    """The first ``count`` frames of (batch, time, ...) values, which must have that many."""
    if not torch.compiler.is_compiling():
        return values[:, :count]
    return values.index_select(1, torch.arange(count, device=values.device))


def unrolled(values: Tensor) -> Tensor:
    """(batch, groups, size, ...) to (batch, groups * size, ...)."""
    if not torch.compiler.is_compiling():
        return values.flatten(1, 2)
    places = torch.arange(values.shape[1] * values.shape[2], device=values.device)
    return values[:, places // values.shape[2], places % values.shape[2]]


def framed(samples: Tensor, start: int, size: int, step: int, count: int) -> Tensor:
    """(batch, time, ...) to (batch, count, size, ...): windows from ``start`` on.

    Windows that would pass the end are either left out or hold meaningless values.
    """
    if not torch.compiler.is_compiling():
        if size == step and start + count * size <= samples.shape[1]:
            # The gradient of a view is cheaper than that of windows
            return samples[:, start : start + count * size].unflatten(1, (count, size))
        return samples[:, start:].unfold(1, size, step)[:, :count].movedim(-1, 2)
    firsts = start + step * torch.arange(count, device=samples.device)
    places = firsts[:, None] + torch.arange(size, device=samples.device)
    return samples[:, places.clamp_max(samples.shape[1] - 1)]


def take_frames(values: Tensor, index: Tensor) -> Tensor:
    """Rows ``index`` (batch, n) of ``values`` (batch, time, features)."""
    batch, time, features = values.shape
    first = torch.arange(batch, device=index.device)[:, None] * time
    rows = values.reshape(batch * time, features).index_select(0, (index + first).flatten())
    return rows.view(batch, index.shape[1], features)


def unit_length(values: Tensor) -> Tensor:
    return values * (values.square().sum(-1, keepdim=True) + 1e-18).rsqrt()


def magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    """A modulus whose gradient is finite at zero."""
    return torch.addcmul(real.square().add_(1e-24), imaginary, imaginary).sqrt_()


def eager_on_cpu(values: Tensor) -> bool:
    return values.is_cpu and not torch.compiler.is_compiling()


def describe(value: object) -> str:
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"


def check_floats(values: object, name: str, *axes: str) -> None:
    if not (isinstance(values, Tensor) and values.ndim == len(axes) and values.is_floating_point()):
        raise UsageError(
            f"{name} must be a floating-point tensor of shape ({', '.join(axes)}), "
            f"not {describe(values)}"
        )


def checked_lengths(lengths: Lengths | None, values: Tensor) -> Tensor:
    """Check ``lengths`` against ``values``, and move them to its device. None is full length."""
    batch, size = values.shape[:2]
    if lengths is None:
        return torch.full((batch,), size, dtype=torch.long, device=values.device)
    if isinstance(lengths, list | tuple) and all(isinstance(n, numbers.Integral) for n in lengths):
        lengths = torch.tensor(lengths, dtype=torch.long, device="cpu")
    if not (
        isinstance(lengths, Tensor)
        and lengths.shape == (batch,)
        and lengths.dtype in (torch.int64, torch.int32, torch.int16)
    ):
        raise UsageError(
            f"lengths must be an integer tensor or list of shape ({batch},), "
            f"not {describe(lengths)}"
        )
    # Reading the numbers would stall a GPU, so there they are clamped instead.
    if eager_on_cpu(lengths) and type(lengths) is Tensor:
        # Under ``vmap``, only the unwrapped tensor has numbers to read.
        given = torch.func.debug_unwrap(lengths).flatten() if transforming() else lengths
        wrong = [length for length in given.tolist() if not 0 <= length <= size]
        if wrong:
            raise UsageError(f"lengths must lie between 0 and {size}, not {wrong[0]}")
    return moved(lengths, values.device, torch.long).clamp(0, size)
