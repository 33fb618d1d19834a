"""What the network should say of a label, where a label may leave the exact quality open."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import NO_CHORD, parse_chord
from torchchord.scoring.network.vocabulary_mapping import KNOWN

#: A code's columns. The two sets have a bit for each of ``KNOWN``, and ``TONES`` for each note.
ROOT, QUALITIES, TRIADS, BASS, TONES = range(5)
#: In ``ROOT``: no chord. In any column: not known.
NONE, UNKNOWN = 12, -1

#: The start, the end and the label of each chord.
Chords = Iterable[tuple[float, float, str]]

_FIFTH = (0, 7)


def _bits(places: list[int]) -> int:
    return sum(1 << place for place in set(places))


@functools.cache
def encode(label: str, fidelity: str = "exact") -> np.ndarray:
    """``fidelity`` is a clip's. A richer chord counts as the fullest known one within it."""
    chord, whole = parse_chord(label), parse_chord(label, extensions=True)
    within = [known for known in KNOWN if chord and set(known.tones) <= set(chord.tones)]
    if not (chord and whole and within):
        return np.array([NONE if label == NO_CHORD else UNKNOWN, 0, 0, UNKNOWN, UNKNOWN], np.int32)
    fullest = max(within, key=lambda known: len(known.tones))
    exact = [i for i, known in enumerate(KNOWN) if known.tones == fullest.tones]
    family = [i for i, known in enumerate(KNOWN) if known.triad and known.triad == fullest.triad]
    family, tones = exact if fullest.tones == _FIFTH else family or exact, whole.tones
    if fidelity == "fifths":
        exact, tones = [i for i in family if KNOWN[i].tones == _FIFTH], _FIFTH
    code = [chord.root, _bits(exact), _bits(family), (chord.root + chord.bass) % 12]
    code.append(_bits([(chord.root + tone) % 12 for tone in tones]))
    if fidelity in ("loose", "sheet"):
        code[TONES] = UNKNOWN
    if fidelity == "sheet":
        code[QUALITIES], code[BASS] = code[TRIADS], UNKNOWN
    return np.array(code, np.int32)


class Timeline:
    """The codes of clips that are laid end to end, at any place on or between their frames.

    Args:
        clips: for each, the times of its frames' centres, its chords and its fidelity.
        between: the label of any time that no chord covers.
    """

    def __init__(self, clips: Iterable[tuple[np.ndarray, Chords, str]], between: str) -> None:
        starts, codes, first = [], [], 0
        for centres, chords, fidelity in clips:
            times = [-np.inf]
            codes.append(encode(between))
            for start, end, label in chords:
                times += [start, end]
                codes += [encode(label, fidelity), encode(between)]
            frames = len(centres)
            starts.append(first + np.interp(times, centres, np.arange(frames), -0.5, frames - 0.5))
            first += frames
        places = np.maximum.accumulate(np.concatenate(starts))
        lasts = np.diff(places, append=np.inf) > 1e-3
        self.starts, self.codes = (torch.from_numpy(a[lasts]) for a in (places, np.stack(codes)))

    def codes_at(self, places: Tensor) -> Tensor:
        return self.codes[torch.searchsorted(self.starts, places, right=True) - 1]
