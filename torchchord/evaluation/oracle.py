"""Rocher and Conklin's experiment: how much would knowing the segments help a plain template?"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch

from torchchord.chords.templates import chord_templates
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.errors import InputError
from torchchord.core.frames import Frames
from torchchord.core.options import Progress
from torchchord.core.transcription import run_starts, segment_at
from torchchord.evaluation.mappings import map_label
from torchchord.features.beats import track_beats
from torchchord.features.onsets import onset_strength, spectral_flux
from torchchord.features.pooling import Boundaries, pool
from torchchord.io.folders import Tree, partners
from torchchord.io.kinds import BEAT_SUFFIXES
from torchchord.io.labelled import find_labelled, read_song_labels
from torchchord.io.labels.boundaries import read_boundaries
from torchchord.io.labels.records import check_within
from torchchord.model.building import ModelSettings
from torchchord.runtime.pipeline import process_recording
from torchchord.runtime.settings import Request, Settings

RANKS = 12


def _beat_segments(beats: np.ndarray, truth: Transcription) -> np.ndarray:
    """The beats at which the chord changes, judged by the middle of each beat."""
    bounds = np.unique(np.r_[0, beats, truth.duration])
    labels = np.array([*truth.labels, "N"])[segment_at(truth, (bounds[1:] + bounds[:-1]) / 2)]
    return bounds[run_starts(labels)]


def true_chord_ranks(chroma: Frames, truth: Transcription, cuts: np.ndarray | None) -> np.ndarray:
    """Per frame of one song, the true triad's rank from 1, with chroma summed between ``cuts``.

    Frames with no chord, or one that is neither major nor minor, are left out.
    """
    edges = chroma.edges[0, : int(chroma.lengths[0]) + 1].numpy()
    centres = (edges[1:] + edges[:-1]) / 2
    values = chroma.values[0, : len(centres)]
    if cuts is not None:
        pooled = pool(chroma, Boundaries.from_times([cuts]))
        index = np.searchsorted(pooled.edges[0].numpy(), centres, side="right") - 1
        values = pooled.values[0, torch.from_numpy(index).clamp(0, int(pooled.lengths) - 1)]
    scores = (values[:, :12] @ chord_templates().T).numpy()
    triads = {label: index for index, label in enumerate(vocabulary_labels()[:-1])}
    known = [triads.get(map_label(label, "rocher"), -1) for label in truth.labels]
    target = np.array([*known, -1])[segment_at(truth, centres)]
    order = np.argsort(-scores[target >= 0], axis=1, kind="stable")
    return 1 + (order == target[target >= 0, None]).argmax(1)


@dataclass
class OracleExperiment:
    """Counts of ranks under each oracle, over the songs added so far."""

    counts: dict[str, np.ndarray] = field(default_factory=dict)
    songs: int = 0
    #: How many of them had no annotated beats.
    tracked: int = 0

    def add(self, chroma: Frames, truth: Transcription, beats: np.ndarray) -> None:
        oracles = {
            "frame": None,
            "beat": beats,
            "beat-segment": _beat_segments(beats, truth),
            "chord": np.r_[truth.intervals[run_starts(np.array(truth.labels)), 0], truth.duration],
        }
        for name, cuts in oracles.items():
            ranks = np.bincount(true_chord_ranks(chroma, truth, cuts), minlength=25)[1:]
            self.counts[name] = self.counts.get(name, 0) + ranks
        self.songs += 1

    def recall(self) -> dict[str, list[float]]:
        """r(1) to r(12): the share of frames whose true chord ranks that high."""
        return {
            name: (counts.cumsum()[:RANKS] / counts.sum()).tolist()
            for name, counts in self.counts.items()
            if counts.any()
        }


@torch.inference_mode()
def run_oracles(
    folder: str,
    labels: str | None,
    beats: str | None,
    source: str,
    progress: Progress,
) -> tuple[OracleExperiment, list[str]]:
    """The experiment on a labelled folder, and a line for each song that could not take part."""
    songs, unlabelled = find_labelled(folder, labels, source)
    problems = [f"{item.path}: no labels" for item in unlabelled]
    tree = Tree(beats, BEAT_SUFFIXES) if beats else Tree(labels or folder, (".beats",))
    annotated = partners([song.input.relative for song in songs], tree)
    settings = Settings(ModelSettings("hmm"), Request("frames"), source, "cpu")
    experiment = OracleExperiment()
    for done, (song, beat_file) in enumerate(zip(songs, annotated, strict=True), 1):
        try:
            result = process_recording(settings, song.input.path)
            chroma, seconds = result.features, result.ending.seconds
            assert chroma is not None
            if beat_file:
                times = read_boundaries(beat_file, unit="beats")
                check_within(times[-1], seconds, beat_file)
            else:
                tracked = track_beats(onset_strength(spectral_flux(chroma)))
                times = pool(chroma, tracked).edges[0].numpy()
            truth = read_song_labels(song.labels).of_recording(seconds)
            experiment.add(chroma, truth, times)
            experiment.tracked += beat_file is None
        except InputError as error:
            problems.append(str(error))
        progress("songs", done, len(songs))
    return experiment, problems
