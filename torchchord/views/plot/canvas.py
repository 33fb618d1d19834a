"""Making and saving figures, without a display and without matplotlib's global state."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from torchchord.core.errors import UsageError, missing_extra
from torchchord.io.atomic import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, SKY, RED, PINK, GREY = (
    *("#0072B2", "#E69F00", "#009E73", "#56B4E9", "#D55E00", "#CC79A7", "#999999"),
)
PALETTE = (BLUE, ORANGE, GREEN, SKY, RED, PINK, GREY)


def check_drawable(path: str) -> None:
    """Fail before the work, rather than after, if the figure could not be drawn."""
    if Path(path).suffix.lower() not in (".png", ".svg"):
        raise UsageError(f"{path}: a figure must be a .png or .svg file")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise missing_extra("matplotlib", "plot") from None


def literal(text: str) -> str:
    """A name as matplotlib will print it unchanged, rather than read it as mathematics."""
    return "".join(c if c.isprintable() else "?" for c in text).replace("$", r"\$")


def new_figure(title: str, width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    figure.suptitle(literal(title))
    return figure


def save(figure: Figure, path: str) -> None:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=Path(path).suffix[1:].lower())
    write_whole(path, data.getvalue())
