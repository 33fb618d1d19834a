"""Scoring files, folders and tables of estimates against their references."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputError, UsageError, bad_file, warn_of
from torchchord.evaluation.metrics import SongScore, error_shares, merit, score_song, summarise
from torchchord.evaluation.names import OUDRE
from torchchord.evaluation.significance import Comparison, compare, mean_interval
from torchchord.io.folders import Tree
from torchchord.io.kinds import LABEL_SUFFIXES
from torchchord.io.labelled import label_partners, read_song_labels, references, row_partners
from torchchord.io.labels.annotations import LabelFile
from torchchord.io.labels.records import Entry
from torchchord.io.stored.table import is_table
from torchchord.io.stored.table_reader import read_table

#: The files that may hold one song's labels, or the rows of a table.
_Labels = list[Path] | list[Transcription]


@dataclass
class System:
    """One estimate's scores by song, and the references that it has no score for."""

    songs: dict[str, SongScore] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    #: The length of all the references, and how much of it has an estimate.
    reference_seconds: float = 0.0
    covered_seconds: float = 0.0

    def as_json(self) -> dict[str, Any]:
        return {
            "overall": summarise(self.songs.values()),
            "songs": {name: song.metrics for name, song in self.songs.items()},
            "errors": error_shares(self.songs.values()),
            "missing": self.missing,
            "coverage": self.covered_seconds / (self.reference_seconds or 1),
        }

    def values(self, metric: str) -> dict[str, float]:
        found = ((name, song.metrics[metric]) for name, song in self.songs.items())
        return {name: value for name, value in found if value is not None}

    def worst(self, metric: str, count: int) -> list[tuple[str, float]]:
        return sorted(self.values(metric).items(), key=lambda item: merit(metric, item[1]))[:count]


@dataclass
class Report:
    systems: dict[str, System]
    metric: str
    #: One line for each file that is missing or refused.
    problems: list[str] = field(default_factory=list)

    def comparison(self) -> Comparison | None:
        """Compare the systems on the songs that all have. None with no such song or one system."""
        values = {name: system.values(self.metric) for name, system in self.systems.items()}
        shared = sorted(set.intersection(*map(set, values.values())))
        if len(values) < 2 or not shared:
            return None
        return compare({n: [merit(self.metric, v[s]) for s in shared] for n, v in values.items()})

    def difference(self) -> dict[str, Any] | None:
        """For two systems, the second's mean score minus the first's, with a 95 % interval."""
        first, *others = self.systems.values()
        if len(others) != 1:
            return None
        before, after = first.values(self.metric), others[0].values(self.metric)
        if len(shared := sorted(before.keys() & after.keys())) < 2:
            return None
        weights = [1 if self.metric in OUDRE else first.songs[song].seconds for song in shared]
        mean, low, high = mean_interval([after[song] - before[song] for song in shared], weights)
        return {"mean": mean, "low": low, "high": high}

    def as_json(self) -> dict[str, Any]:
        systems = {name: system.as_json() for name, system in self.systems.items()}
        if len(systems) == 1:
            return next(iter(systems.values()))
        comparison = self.comparison()
        return {
            "systems": systems,
            "comparison": comparison and {"metric": self.metric, **asdict(comparison)},
            "difference": self.difference(),
        }


def _system_names(estimates: Sequence[str]) -> list[str]:
    for names in ([Path(path).resolve().name for path in estimates], list(estimates)):
        if len(set(names)) == len(names):
            return names
    raise UsageError("the same estimate is given twice")


def ended_together(truth: LabelFile, estimate: LabelFile) -> tuple[Transcription, Transcription]:
    """Where one side's last chord has no end, the other side's end stands for the recording's."""
    known = not estimate.is_open and estimate.song.duration > truth.last.start
    reference = truth.ended_at(estimate.song.duration if known else None)
    if truth.is_open:
        cause = "the last chord has no end, so it ends with the estimate"
        warn_of(truth.path, f"{cause}, at {reference.duration:g}", truth.last.place)
    return reference, estimate.ended_at(reference.duration)


def _rows(table: str) -> dict[str, Transcription]:
    """A table's rows by id. If an id occurs twice, the later row is used."""
    return {str(song.id): song for song in read_table(table)}


def _partners(songs: Sequence[str], estimate: str) -> Sequence[_Labels]:
    """The label files or the rows that go with each song's relative path or id."""
    if os.path.isdir(estimate):
        return label_partners(songs, Tree(estimate, LABEL_SUFFIXES))
    return (
        row_partners(songs, _rows(estimate).values()) if is_table(estimate) else [[Path(estimate)]]
    )


def _read(labels: _Labels, place: str) -> LabelFile:
    first, *others = labels
    if isinstance(first, Path):
        return read_song_labels(cast(list[Path], labels))
    if others:
        ids = ", ".join(str(row.id) for row in cast(list[Transcription], labels)[:3])
        raise bad_file(place, f"several rows go with one reference: {ids}")
    if not len(first):
        raise bad_file(place, f"{first.id} has no chords")
    return LabelFile(f"{place}: {first.id}", first, Entry(None, *[*first][-1]))


def _covered_seconds(reference: Transcription, estimate: Transcription) -> float:
    return float(
        np.diff(estimate.intervals.clip(reference.intervals[0, 0], reference.duration)).sum()
    )


def evaluate(
    reference: str, estimates: Sequence[str], *, mapping: str = "oudre", metric: str = "majmin"
) -> Report:
    """Scores files against a file, or folders and tables against a folder or a table."""
    if len({os.path.isdir(path) or is_table(path) for path in (reference, *estimates)}) > 1:
        raise UsageError(
            "the reference and the estimates must all be files, or all be folders or tables"
        )
    truths: Mapping[str, _Labels] = {Path(reference).stem: [Path(reference)]}
    relative = [reference]
    if os.path.isdir(reference):
        trees = [Tree(folder, LABEL_SUFFIXES) for folder in filter(os.path.isdir, estimates)]
        truths = files = references(reference, trees)
        relative = [paths[0].relative_to(reference).as_posix() for paths in files.values()]
    elif is_table(reference):
        truths = {id: [row] for id, row in _rows(reference).items()}
        relative = list(truths)
    found = [_partners(relative, estimate) for estimate in estimates]
    systems = {name: System() for name in _system_names(estimates)}
    report = Report(systems, metric)
    for (song, labels), *candidates in zip(truths.items(), *found, strict=True):
        try:
            truth = _read(labels, reference)
        except InputError as error:
            report.problems.append(str(error))
            truth = None
        scores = []
        for system, place, partners in zip(systems.values(), estimates, candidates, strict=True):
            # Without an estimate, a last chord that has no end has no length.
            score, whole = None, truth and truth.ended_at(0)
            try:
                if not partners:
                    named = labels[0] if isinstance(labels[0], Path) else song
                    raise InputError(f"{named}: no estimate in {place}")
                if truth is not None:
                    whole, estimate = ended_together(truth, _read(partners, place))
                    score = score_song(whole, estimate, mapping=mapping)
                    system.covered_seconds += _covered_seconds(whole, estimate)
            except InputError as error:
                report.problems.append(str(error))
            system.reference_seconds += _covered_seconds(whole, whole) if whole else 0
            if score is None:
                system.missing.append(song)
            else:
                scores.append(score)
        # Means over different songs could not be compared, so a song counts for all or for none.
        if len(scores) == len(systems):
            for system, score in zip(systems.values(), scores, strict=True):
                system.songs[song] = score
    return report
