"""Figures of one song."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchchord.chords.keys import ring_positions
from torchchord.chords.labels import ROOTS
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.io.labels.annotations import LabelFile
from torchchord.runtime.pipeline import process_recording
from torchchord.runtime.settings import Request, Settings
from torchchord.temporal.dncof import dncof_vector
from torchchord.views.plot.canvas import BLUE, GREY, ORANGE, new_figure
from torchchord.views.plot.chords import Chords, draw_chords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Analysis:
    title: str
    chords: Chords
    chroma: np.ndarray
    chroma_edges: np.ndarray
    scores: np.ndarray
    edges: np.ndarray
    probabilities: np.ndarray

    def between(self, start: float, end: float) -> Analysis:
        """A part of the song. Its chord probabilities are the means of its scores."""
        chords = self.chords.between(start, end)
        if chords.span == self.chords.span:
            return self
        chroma, chroma_edges = _cropped(self.chroma, self.chroma_edges, start, end)
        scores, edges = _cropped(self.scores, self.edges, start, end)
        means = np.exp(scores).mean(0)
        return Analysis(self.title, chords, chroma, chroma_edges, scores, edges, means)


def _cropped(
    values: np.ndarray, edges: np.ndarray, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    first, last = np.searchsorted(edges[1:-1], [start, end])
    return values[first : last + 1], edges[first : last + 2]


def analyse(settings: Settings, path: str, name: str, truth: LabelFile | None) -> Analysis:
    result = process_recording(replace(settings, request=Request(with_frames=True)), path)
    song, chroma, scores = result.song, result.features, result.scores
    assert song is not None and chroma is not None and scores is not None
    reference = None if truth is None else truth.of_recording(result.ending.seconds)
    probabilities = result.chord_probabilities
    if probabilities is None:
        probabilities = scores.values[0].exp().mean(0)
    return Analysis(
        f"{name} ({settings.model.described()[0]})",
        Chords(result.columns, song, reference, (0.0, song.duration)),
        chroma.values[0, :, :12].numpy(),
        chroma.edges[0].numpy(),
        scores.values[0].numpy(),
        scores.edges[0].numpy(),
        probabilities.numpy(),
    )


def _heat(axes: Axes, edges: np.ndarray, values: np.ndarray, names: list[str], title: str) -> None:
    rows = np.arange(len(names) + 1) - 0.5
    mesh = axes.pcolormesh(edges, rows, values.T, cmap="cividis", vmin=0, vmax=1, rasterized=True)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.figure.colorbar(mesh, ax=axes, pad=0.005, aspect=15, label=title)


def song_figure(view: Analysis) -> Figure:
    """Chroma, scores, and the estimate against the reference, on one time axis."""
    figure, rows = new_figure(view.title, 14, 9), view.chords.main_rows(view.probabilities)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 4, 4.5))
    names = [view.chords.labels[row] for row in rows]
    peaks = view.chroma.max(1, keepdims=True) + 1e-12
    _heat(top, view.chroma_edges, view.chroma / peaks, list(ROOTS), "chroma")
    _heat(middle, view.edges, np.exp(view.scores[:, rows]), names, "probability")
    draw_chords(bottom, view.chords, rows)
    return figure


def probabilities_figure(view: Analysis) -> Figure:
    """The song's chord probabilities, beside each chord's share of the reference."""
    figure, rows = new_figure(view.title, 9, 4.5), view.chords.main_rows(view.probabilities)
    axes, place = figure.subplots(), np.arange(len(rows))
    shift = 0 if view.chords.reference is None else 0.2
    axes.bar(place - shift, view.probabilities[rows], 0.4, color=BLUE, label="estimate")
    if view.chords.reference is not None:
        shares = view.chords.shares(view.chords.reference)[rows]
        axes.bar(place + shift, shares, 0.4, color=ORANGE, hatch="//", label="reference")
    axes.set_xticks(place, [view.chords.labels[row] for row in rows], rotation=45, ha="right")
    axes.set_ylabel("chord probability")
    axes.legend(frameon=False)
    return figure


def dncof_figure(view: Analysis) -> Figure:
    """The angle of the DNCOF vector over time; a larger dot is a longer vector."""
    figure = new_figure(view.title, 14, 6)
    axes = figure.subplots()
    x, y = dncof_vector(torch.from_numpy(view.scores), view.chords.labels).numpy().T
    steps, size = np.arctan2(x, y) * 12 / np.pi, np.hypot(x, y)
    # The ring is cut opposite the song's centre, so that its path does not wrap.
    lowest = round(np.arctan2(x.sum(), y.sum()) * 12 / np.pi) - 12

    def unwrapped(position: np.ndarray) -> np.ndarray:
        return (position - lowest + 0.5) % 24 + lowest - 0.5

    for start, end, label in view.chords.reference or ():
        for position in ring_positions([label]):
            row = unwrapped(np.array(position))
            axes.barh(row, end - start, 0.8, start, color=ORANGE)
    centres = (view.edges[1:] + view.edges[:-1]) / 2
    axes.scatter(centres, unwrapped(steps), s=8 * size**2, color=BLUE, linewidths=0, zorder=3)
    triads = vocabulary_labels()[:-1]
    axes.set_yticks(unwrapped(np.array(ring_positions(triads))), triads, fontsize=8)
    legend = "dots: DNCOF vector" + ("" if view.chords.reference is None else "; bars: reference")
    axes.set(xlabel=f"seconds ({legend})", xlim=view.chords.span, axisbelow=True)
    axes.grid(axis="y", color=GREY, alpha=0.25)
    return figure


FIGURES = {"song": song_figure, "probabilities": probabilities_figure, "dncof": dncof_figure}
