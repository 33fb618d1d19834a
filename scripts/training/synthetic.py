"""Training material: Billboard's progressions, played by the project's synthesiser."""

from __future__ import annotations

import numpy as np
import torch

from scripts.common.datasets import Song
from torchchord import Transcription
from torchchord.chords.labels import QUALITIES, ROOTS, parse_chord, with_bass
from torchchord.features import NNLSChroma
from torchchord.synthesis.band import perform

RATE = 11025
SECONDS = 30
#: Billboard is short of these, so some of its chords are replaced by them.
RICHER = {
    "maj": ("7", "7", "7", "maj7", "maj7", "maj7", "maj6", "sus4", "sus2", "aug"),
    "min": ("min7", "min7", "min7", "min7", "min6", "minmaj7", "dim", "dim7", "hdim7"),
}


#: Each ensemble's share of ordinary clips, and of slow ones. Without slow clips a network learns
#: that whatever stays the same for long is no chord.
ENSEMBLES = {
    False: {"band": 0.55, "solo": 0.22, "duo": 0.18, "drums": 0.05},
    True: {"band": 0.25, "solo": 0.15, "duo": 0.25, "organ": 0.35},
}


def excerpt(truth: Transcription, slowness: float, rng: np.random.Generator) -> Transcription:
    """Thirty seconds at another tempo and key, with some chords enriched, swapped or inverted."""
    stretch, shift = slowness * rng.uniform(0.65, 1.25), rng.integers(12)
    enrich, swap, invert = (rng.choice([0, 0, share]) for share in (0.6, 0.3, 0.3))
    first = rng.uniform(0, max(0, truth.duration * stretch - SECONDS))
    intervals, labels = [], []
    for start, end, label in truth:
        start, end = max(start * stretch - first, 0), min(end * stretch - first, SECONDS)
        if end - start < 1e-3:
            continue
        chord, quality = parse_chord(label), label.partition("/")[0].partition(":")[2]
        if chord is None:
            label = "N"
        else:
            root, bass = (chord.root + shift) % 12, chord.bass
            if len(chord.tones) < 3 or rng.random() < swap / 2:
                quality, bass = rng.choice(["maj", "min"]), 0
            if rng.random() < swap / 2:
                root = rng.integers(12)
            if quality in RICHER and rng.random() < enrich:
                quality, bass = rng.choice(RICHER[quality]), 0
            if quality in ("maj", "min", "7") and rng.random() < invert:
                bass = rng.choice(QUALITIES[quality][1:3])
            label = with_bass(f"{ROOTS[root]}:{quality}", bass)
        intervals.append((start, end))
        labels.append(label)
    return Transcription(np.array(intervals), labels)


def synthesise(songs: list[Song], seeds: range, slow: bool) -> list[Song]:
    front_end, made = NNLSChroma(RATE), []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        slowness = 8 ** rng.uniform(-0.3, 1) if slow else 1
        truth = excerpt(songs[rng.integers(len(songs))].truth, slowness, rng)
        ensemble = rng.choice(list(ENSEMBLES[slow]), p=list(ENSEMBLES[slow].values()))
        if ensemble == "drums":
            truth = Transcription(truth.intervals, ["N"] * len(truth))
        audio = perform(truth, RATE, seed, ensemble=ensemble, beat=rng.uniform(0.3, 0.7))
        if ensemble == "drums" and rng.random() < 0.25:
            audio = (
                np.cumsum(rng.normal(size=len(audio)))
                if rng.random() < 0.3
                else rng.normal(size=len(audio))
            )
        with torch.no_grad():
            made.append(Song(str(seed), front_end(torch.from_numpy(audio)[None].float()), truth))
    return made
