"""Figures of one song."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchchord.chords.labels import ROOTS
from torchchord.chords.relations import ring_positions
from torchchord.chords.vocabulary import simplify, vocabulary_labels
from torchchord.engine.engine import Engine
from torchchord.engine.intake import analysed, finished
from torchchord.engine.songs import Batch
from torchchord.evaluation.alignment import align
from torchchord.plot.canvas import BLUE, GREY, ORANGE, RED, new_figure
from torchchord.temporal.dncof import dncof_vector
from torchchord.transcription import Transcription

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 18


@dataclass(frozen=True)
class Analysis:
    title: str
    labels: tuple[str, ...]
    chroma: np.ndarray
    chroma_edges: np.ndarray
    scores: np.ndarray
    edges: np.ndarray
    probabilities: np.ndarray
    estimate: Transcription
    reference: Transcription | None

    def index(self, label: str) -> int:
        """The label's place in the vocabulary, or -1."""
        found = simplify(label, self.labels)
        return -1 if found is None else found

    def shares(self, song: Transcription) -> np.ndarray:
        index = np.array([self.index(label) for label in song.labels])
        seconds = np.diff(song.intervals)[index >= 0, 0]
        return np.bincount(index[index >= 0], seconds, len(self.labels)) / song.duration

    def main_rows(self) -> list[int]:
        """The labels that matter in this song, in vocabulary order."""
        weight = self.shares(self.estimate) + 1e-3 * self.probabilities
        weight += 0 if self.reference is None else self.shares(self.reference)
        count = np.clip((weight > 2e-3).sum(), 8, _MOST_ROWS)
        return sorted(np.argsort(-weight)[:count].tolist())


def analyse(engine: Engine, path: str, title: str, reference: Transcription | None) -> Analysis:
    song, title = analysed(engine, engine.reader.file(path)), f"{title} ({engine.method})"
    return finished(engine, lambda batch: [_analysis(batch, title, reference)], song)


def _analysis(batch: Batch, title: str, reference: Transcription | None) -> Analysis:
    model, frames = batch.model, batch.features()
    out = model.decode(frames)
    assert out.scores is not None
    size, count = int(frames.lengths), int(out.lengths)
    scores = out.scores[0, :count].cpu().numpy()
    own = out.chord_probabilities
    return Analysis(
        title,
        tuple(model.labels),
        frames.values[0, :size, :12].cpu().numpy(),
        frames.edges[0, : size + 1].cpu().numpy(),
        scores,
        out.edges[0, : count + 1].cpu().numpy(),
        np.exp(scores).mean(0) if own is None else own[0].cpu().numpy(),
        model.transcriptions(out)[0],
        reference,
    )


def _heat(axes: Axes, edges: np.ndarray, values: np.ndarray, names: list[str], title: str) -> None:
    rows = np.arange(len(names) + 1) - 0.5
    mesh = axes.pcolormesh(edges, rows, values.T, cmap="cividis", vmin=0, vmax=1, rasterized=True)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.figure.colorbar(mesh, ax=axes, pad=0.005, aspect=15, label=title)


def _bars(
    axes: Axes, song: Transcription, rows: list[int], view: Analysis, **style: object
) -> None:
    index = np.array([view.index(label) for label in song.labels])
    place = np.array([rows.index(i) if i in rows else len(rows) for i in index])
    axes.barh(place, np.diff(song.intervals)[:, 0], left=song.intervals[:, 0], **style)  # type: ignore[arg-type]


def song_figure(view: Analysis) -> Figure:
    """Chroma, scores, and the estimate against the reference, on one time axis."""
    figure, rows = new_figure(view.title, 14, 9), view.main_rows()
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 4, 4.5))
    names = [view.labels[row] for row in rows]
    peaks = view.chroma.max(1, keepdims=True) + 1e-12
    _heat(top, view.chroma_edges, view.chroma / peaks, list(ROOTS), "chroma")
    _heat(middle, view.edges, np.exp(view.scores[:, rows]), names, "probability")
    if view.reference is not None:
        _bars(bottom, view.reference, rows, view, height=0.85, color=ORANGE, label="reference")
        pieces = align(view.reference, view.estimate)
        truth, found = (np.array([*map(view.index, side.tolist())]) for side in pieces[1:])
        wrong = (truth != found) & (truth >= 0)
        spans = np.column_stack([pieces.edges[:-1], pieces.seconds])[wrong]
        bottom.broken_barh(spans.tolist(), (-1.3, 0.6), color=RED, linewidth=0)
    _bars(bottom, view.estimate, rows, view, height=0.35, color=BLUE, label="estimate")
    first = 0 if view.reference is None else -1
    bottom.set_yticks(
        range(first, len(rows) + 1), ["wrong"] * -first + names + ["other"], fontsize=8
    )
    bottom.set(xlabel="seconds", xlim=(0, view.edges[-1]), axisbelow=True)
    bottom.grid(axis="y", color="#e4e4e4")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return figure


def probabilities_figure(view: Analysis) -> Figure:
    """The song's chord probabilities, beside each chord's share of the reference."""
    figure, rows = new_figure(view.title, 9, 4.5), view.main_rows()
    axes, place = figure.subplots(), np.arange(len(rows))
    shift = 0 if view.reference is None else 0.2
    axes.bar(place - shift, view.probabilities[rows], 0.4, color=BLUE, label="estimate")
    if view.reference is not None:
        shares = view.shares(view.reference)[rows]
        axes.bar(place + shift, shares, 0.4, color=ORANGE, hatch="//", label="reference")
    axes.set_xticks(place, [view.labels[row] for row in rows], rotation=45, ha="right")
    axes.set_ylabel("chord probability")
    axes.legend(frameon=False)
    return figure


def dncof_figure(view: Analysis) -> Figure:
    """The angle of the DNCOF vector over time; a larger dot is a longer vector."""
    figure = new_figure(view.title, 14, 6)
    axes = figure.subplots()
    x, y = dncof_vector(torch.from_numpy(view.scores), view.labels).numpy().T
    steps, size = np.arctan2(x, y) * 12 / np.pi, np.hypot(x, y)
    # The ring is cut opposite the song's centre, so that its path does not wrap.
    lowest = round(np.arctan2(x.sum(), y.sum()) * 12 / np.pi) - 12

    def unwrapped(position: np.ndarray) -> np.ndarray:
        return (position - lowest + 0.5) % 24 + lowest - 0.5

    for start, end, label in view.reference or ():
        for position in ring_positions([label]):
            row = unwrapped(np.array(position))
            axes.barh(row, end - start, 0.8, start, color=ORANGE)
    centres = (view.edges[1:] + view.edges[:-1]) / 2
    axes.scatter(centres, unwrapped(steps), s=8 * size**2, color=BLUE, linewidths=0, zorder=3)
    triads = vocabulary_labels()[:-1]
    axes.set_yticks(unwrapped(np.array(ring_positions(triads))), triads, fontsize=8)
    legend = "dots: DNCOF vector" + ("" if view.reference is None else "; bars: reference")
    axes.set(xlabel=f"seconds ({legend})", xlim=(0, view.edges[-1]), axisbelow=True)
    axes.grid(axis="y", color=GREY, alpha=0.25)
    return figure


FIGURES = {"song": song_figure, "probabilities": probabilities_figure, "dncof": dncof_figure}
