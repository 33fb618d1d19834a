"""How badly each template fits each frame once its scale ``h`` is fitted (Oudre et al., table I).

Every function takes chroma ``c`` (..., 12) and templates ``w`` (chords, 12) that sum to 1, and
returns (..., chords). With ``h`` solved for, each measure is a single matrix product.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor


def euclidean(c: Tensor, w: Tensor) -> Tensor:
    """``|c - hw|^2`` with ``h = <c, w> / <w, w>``."""
    return c.square().sum(-1, keepdim=True) - (c @ w.T).square() / w.square().sum(1)


def itakura_saito(c: Tensor, w: Tensor) -> Tensor:
    """``IS(c, hw)`` with ``h = mean(c / w)``."""
    return 12 * (c @ (1 / (12 * w)).T).log() - c.log().sum(-1, keepdim=True) + w.log().sum(1)


def itakura_saito_reverse(c: Tensor, w: Tensor) -> Tensor:
    """``IS(hw, c)`` with ``1 / h = mean(w / c)``."""
    return 12 * ((1 / (12 * c)) @ w.T).log() + c.log().sum(-1, keepdim=True) - w.log().sum(1)


def kullback_leibler(c: Tensor, w: Tensor) -> Tensor:
    """``KL(c, hw)`` with ``h = sum(c)``."""
    return (c * (c / c.sum(-1, keepdim=True)).log()).sum(-1, keepdim=True) - c @ w.log().T


def kullback_leibler_reverse(c: Tensor, w: Tensor) -> Tensor:
    """``KL(hw, c)`` with ``log h = sum(w log(c / w))``."""
    return c.sum(-1, keepdim=True) - (c.log() @ w.T - (w * w.log()).sum(1)).exp()


MEASURES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "euclidean": euclidean,
    "is": itakura_saito,
    "is-reverse": itakura_saito_reverse,
    "kl": kullback_leibler,
    "kl-reverse": kullback_leibler_reverse,
}
