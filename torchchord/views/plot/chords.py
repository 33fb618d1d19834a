"""Chords as bars over time, alone or against a reference. Nothing here needs a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchchord.chords.labels import NO_CHORD, parse_chord
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import simplify
from torchchord.core.errors import UsageError
from torchchord.core.transcription import excerpt
from torchchord.evaluation.alignment import align
from torchchord.views.plot.canvas import BLUE, ORANGE, RED, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chords:
    """What a figure shows of an estimate and its reference, in the terms of a vocabulary."""

    labels: tuple[str, ...]
    estimate: Transcription
    reference: Transcription | None
    span: tuple[float, float]

    def between(self, start: float, end: float) -> Chords:
        if start >= self.span[1]:
            raise UsageError(f"--start is past the end, which is at {self.span[1]:.1f} s")
        span = start, min(end, self.span[1])
        reference = excerpt(self.reference, *span) if self.reference else None
        return replace(
            self, estimate=excerpt(self.estimate, *span), reference=reference or None, span=span
        )

    def indices(self, labels: list[str]) -> np.ndarray:
        """Each label's place in the vocabulary, or -1."""
        found = (simplify(label, self.labels) for label in labels)
        return np.array([-1 if index is None else index for index in found], dtype=int)

    def shares(self, song: Transcription) -> np.ndarray:
        index = self.indices(song.labels)
        seconds = np.diff(song.intervals)[index >= 0, 0]
        return np.bincount(index[index >= 0], seconds, len(self.labels)) / np.ptp(self.span)

    def main_rows(self, tie_break: np.ndarray | float = 0.0, most: int = 18) -> list[int]:
        """The labels that matter here, in vocabulary order."""
        weight = self.shares(self.estimate) + 1e-3 * tie_break
        weight += 0 if self.reference is None else self.shares(self.reference)
        count = np.clip((weight > 2e-3).sum(), 8, most)
        return sorted(np.argsort(-weight)[:count].tolist())


def own_labels(song: Transcription) -> tuple[str, ...]:
    """The song's chords by root, and ``N``."""
    chords = {label: chord for label in song.labels if (chord := parse_chord(label))}
    return (*sorted(chords, key=lambda label: (chords[label].root, label)), NO_CHORD)


def draw_chords(axes: Axes, chords: Chords, rows: list[int]) -> None:
    def bars(song: Transcription, **style: Any) -> None:
        place = [rows.index(i) if i in rows else len(rows) for i in chords.indices(song.labels)]
        axes.barh(place, np.diff(song.intervals)[:, 0], left=song.intervals[:, 0], **style)

    names = [*(chords.labels[row] for row in rows), "other"]
    if chords.reference is None:
        bars(chords.estimate, height=0.6, color=BLUE)
        axes.set_yticks(range(len(names)), names, fontsize=8)
    else:
        bars(chords.reference, height=0.85, color=ORANGE, label="reference")
        bars(chords.estimate, height=0.35, color=BLUE, label="estimate")
        pieces = align(chords.reference, chords.estimate)
        truth, found = (chords.indices(side.tolist()) for side in pieces[1:])
        wrong = np.column_stack([pieces.edges[:-1], pieces.seconds])[
            (truth != found) & (truth >= 0)
        ]
        axes.broken_barh(wrong.tolist(), (-1.3, 0.6), color=RED, linewidth=0)
        axes.set_yticks(range(-1, len(names)), ["wrong", *names], fontsize=8)
        axes.figure.legend(loc="outside lower right", ncols=2, frameon=False)
    axes.set(xlabel="seconds", xlim=chords.span, axisbelow=True)
    axes.grid(axis="y", color="#e4e4e4")


def labels_figure(title: str, chords: Chords) -> Figure:
    rows = chords.main_rows(most=36)
    figure = new_figure(title, 14, 2 + 0.22 * len(rows))
    draw_chords(figure.subplots(), chords, rows)
    return figure
