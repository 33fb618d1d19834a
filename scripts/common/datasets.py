"""The public data sets, as the scripts read them. docs/accuracy.md says where they come from."""

from __future__ import annotations

from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import torch

from torchchord import Frames, Transcription
from torchchord.chords.keys import Key, parse_key, place_of
from torchchord.io import read_chroma, read_labels

#: Billboard songs whose labels are a semitone away from their chroma. They are never trained on.
MISTUNED = {"0074", "0119", "0289", "0426", "0448", "0560", "0618", "0691", "0850", "1087"}


class Song(NamedTuple):
    name: str
    frames: Frames
    truth: Transcription


def billboard(folder: Path) -> list[Song]:
    """McGill Billboard in its published layout, in the order of its song numbers."""
    songs = []
    for path in sorted(folder.glob("billboard-2.0-chordino/*/bothchroma.csv")):
        labels = folder / "billboard-2.0.1-lab" / path.parent.name / "full.lab"
        songs.append(Song(path.parent.name, read_chroma(path), read_labels(labels)))
    if not songs:
        raise SystemExit(f"{folder} holds no billboard-2.0-chordino/*/bothchroma.csv")
    return songs


def split(songs: list[Song]) -> tuple[list[Song], list[Song]]:
    """Songs to train on, and every fifth song, left out.

    A recording that charted twice appears twice. The twin of a left-out song is not trained on.
    """
    means = torch.cat([song.frames.values.mean(1) for song in songs])
    means = torch.nn.functional.normalize(means - means.mean(0), dim=1)
    durations = torch.cat([song.frames.durations for song in songs])
    twins = (means @ means[::5].T > 0.98) & ((durations[:, None] - durations[::5]).abs() < 10)
    usable = [song for song, twin in zip(songs, twins.any(1), strict=True) if not twin]
    return [song for song in usable if song.name not in MISTUNED], songs[::5]


def labelled_features(folder: Path) -> list[Song]:
    """Each ``NAME.npz`` that has a ``NAME.lab``, with the default front end's arrays."""
    paths = [path for path in sorted(folder.rglob("*.npz")) if path.with_suffix(".lab").exists()]
    if not paths:
        raise SystemExit(f"{folder} holds no NAME.npz with a NAME.lab beside it")
    return [Song(p.stem, read_frames(p), read_labels(p.with_suffix(".lab"))) for p in paths]


def read_frames(path: Path) -> Frames:
    """Reads stored frames. Unlike ``read_features``, it needs no format version or kind."""
    with np.load(path) as arrays:
        names = {"values", "notes", "onsets", "edges", "tuning"} & {*arrays}
        fields = {name: torch.tensor(arrays[name], dtype=torch.float32)[None] for name in names}
        lengths = torch.tensor([len(arrays["values"])])
        return Frames(lengths=lengths, hop=float(arrays["hop"]), **fields)


def billboard_tonics(data: Path) -> dict[str, int]:
    """The pitch class of each song that keeps one tonic."""
    rows = map(str.split, (data / "billboard-tonics.tsv").read_text().splitlines())
    return {name: 7 * place_of(tonic) % 12 for name, tonic in rows}


def is_left_out_of_pop909(name: str) -> bool:
    return int(name) % 20 == 3


def pop909_key_changes(folder: Path) -> dict[str, list[tuple[float, Key]]]:
    """Each song's keys, with the times at which they start."""
    changes = defaultdict(list)
    for row in (folder / "keys.tsv").read_text().splitlines():
        name, start, key = row.split("\t")
        changes[name].append((float(start), parse_key(key)))
    return dict(changes)


def pop909_keys(folder: Path, seconds: float | None = None) -> dict[str, Key]:
    """The key that lasts longest in each song, or in its first ``seconds``."""
    keys = {}
    for name, own in pop909_key_changes(folder).items():
        if (path := folder / f"{name}.lab").exists():
            last, lasting = min(read_labels(path).duration, seconds or np.inf), Counter()
            for (start, key), (end, _) in zip(own, [*own[1:], (last, None)], strict=True):
                lasting[key] += min(end, last) - min(start, last)
            keys[name] = lasting.most_common(1)[0][0]
    return keys


def beatles(folder: Path) -> list[Song]:
    """LabROSA's beat-synchronous treble chroma, with Harte's labels."""
    songs = []
    for labels in sorted(folder.glob("chordlabs/*/*.lab")):
        name = f"{labels.parent.name}/{labels.stem}"
        table = scipy.io.loadmat(folder / "beatchroma" / f"{name}-400.mat")
        values, beats = table["F"].T, table["bts"].ravel()
        period = float(np.median(np.diff(beats)))
        edges = np.r_[beats, beats[-1] + period][: len(values) + 1]
        frames = Frames(
            torch.tensor(values[None], dtype=torch.float32),
            torch.tensor([len(values)]),
            torch.tensor(edges[None], dtype=torch.float32),
            hop=0.5,
            unit="beats",
        )
        songs.append(Song(name, frames, read_labels(labels)))
    return songs
