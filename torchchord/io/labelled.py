"""Finding and reading the labels of the songs in a folder."""

from __future__ import annotations

import itertools
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchchord.chords.labels import NO_CHORD, Chord, parse_chord
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import bad_file
from torchchord.core.transcription import segment_at
from torchchord.io.folders import Tree, partner_names, raise_error
from torchchord.io.inputs import Input, find_inputs
from torchchord.io.kinds import LABEL_SUFFIXES, archive_kind_by_name
from torchchord.io.labels.annotations import LabelFile, holds_labels, labels_if_any, read_label_file
from torchchord.io.paths import StrPath

#: Two files agree if their chords differ for no longer than this, as after rounding the times.
_SAME_SECONDS = 0.02


class Labelled(NamedTuple):
    input: Input
    #: The files that have the recording's name, for ``read_song_labels``.
    labels: list[Path]


def label_partners(relative_paths: Sequence[str], tree: Tree) -> list[list[Path]]:
    """For each song, the files in ``tree`` that may hold its labels."""
    found = partner_names(relative_paths, tree.files)
    return [tree.namesakes[name] if name else [] for name in found]


def row_partners(
    relative_paths: Sequence[str], rows: Iterable[Transcription]
) -> list[list[Transcription]]:
    """For each song, the rows that may hold its chords. They pair by id, as files do by path.

    An archive's member also pairs by its name within the archive, or by its sample's key.
    """
    by_stem, by_other_name = defaultdict[str, list](list), defaultdict[str, list](list)
    for row in rows:
        id, sample = str(row.id), row.metadata or {}
        member = id.removeprefix(f"{sample.get('archive')}/")
        by_stem[os.path.splitext(id)[0]].append(row)
        for name in {id, member, os.path.splitext(member)[0], sample.get("sample_key") or id}:
            by_other_name[name].append(row)
    stems = [os.path.splitext(path)[0] for path in relative_paths]
    names = zip(relative_paths, stems, partner_names(relative_paths, by_stem), strict=True)
    return [
        by_other_name[path] or by_other_name[stem] or by_stem[own or ""]
        for path, stem, own in names
    ]


def find_labelled(
    folder: StrPath, labels: StrPath | None, source: str
) -> tuple[list[Labelled], list[Input]]:
    """Returns the inputs with a label file beside them or under ``labels``, and the rest."""
    if not os.path.isdir(folder):
        raise bad_file(folder, "not a folder")
    inputs = find_inputs([os.fspath(folder)], source, raise_error)
    tree = Tree(labels or folder, LABEL_SUFFIXES, without={item.path for item in inputs})
    names = [item.relative for item in inputs]
    files = label_partners(names, tree)
    if source == "features" and not any(files):
        files = label_partners(_without_archives(names), tree)
    pairs = list(zip(inputs, files, strict=True))
    found = [Labelled(item, paths) for item, paths in pairs if paths]
    if not found:
        raise bad_file(
            labels or folder, "no label file has the name of an input, as in a.wav, a.lab"
        )
    return found, [item for item, paths in pairs if not paths]


def _without_archives(names: list[str]) -> list[str]:
    """``a.tar/x.npz`` becomes ``x.npz``, unless two songs would then have the same labels."""
    parts = (itertools.filterfalse(archive_kind_by_name, Path(name).parts) for name in names)
    short = list(map("/".join, parts))
    return short if len(set(short)) == len(names) else names


def references(folder: StrPath, estimates: Sequence[Tree]) -> dict[str, list[Path]]:
    """The label files in a folder, by song. An index such as ``songs.csv`` is left out.

    A name counts as a song if one of its files can be read as labels, or if one of the
    ``estimates`` has labels under that name. It also counts if its file is JAMS, or has the first
    of the ``LABEL_SUFFIXES`` that occurs in the folder.
    """
    files = Tree(folder, LABEL_SUFFIXES).namesakes
    if not files:
        raise bad_file(folder, f"no label files here ({', '.join(LABEL_SUFFIXES)})")
    main = min((paths[0].suffix.lower() for paths in files.values()), key=LABEL_SUFFIXES.index)

    def is_song(name: str, paths: list[Path]) -> bool:
        estimated = (path for tree in estimates for path in tree.namesakes.get(name, ()))
        is_usual = paths[0].suffix.lower() in (main, ".jams")
        return is_usual or any(map(holds_labels, itertools.chain(paths, estimated)))

    return {name: paths for name, paths in sorted(files.items()) if is_song(name, paths)}


def read_song_labels(paths: Sequence[Path]) -> LabelFile:
    """The labels in the files of one song, which must agree. Lyrics and the like do not count."""
    first, *others = paths
    if first.suffix.lower() not in (".lab", ".jams") and others and not holds_labels(first):
        first = next(filter(holds_labels, others), first)
    labels = read_label_file(first)
    for other in others:
        if other != first and (rival := labels_if_any(other)):
            time = _first_difference(labels.song, rival.song)
            if time is not None:
                raise bad_file(first, f"it disagrees with {other.name} at {time:g} s; remove one")
    return labels


def _first_difference(one: Transcription, other: Transcription) -> float | None:
    edges = np.unique(np.r_[one.intervals.ravel(), other.intervals.ravel()])
    starts = edges[:-1][np.diff(edges) > _SAME_SECONDS]
    if np.isinf(edges[-1]):  # a last chord without an end agrees with any end
        starts = starts[starts < min(one.duration, other.duration)]

    def chords(song: Transcription) -> list[Chord | None]:
        labels = [*song.labels, NO_CHORD]  # segment_at gives -1 outside the song
        return [parse_chord(labels[index], extensions=True) for index in segment_at(song, starts)]

    pairs = zip(starts.tolist(), chords(one), chords(other), strict=True)
    return next((start for start, ours, theirs in pairs if ours != theirs), None)
