"""Scoring files and folders of estimates against their references."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputError, UsageError, warn_of
from torchchord.evaluation.metrics import SongScore, error_shares, merit, score_song, summarise
from torchchord.evaluation.significance import Comparison, compare
from torchchord.io.folders import Tree
from torchchord.io.kinds import LABEL_SUFFIXES
from torchchord.io.labelled import label_partners, read_song_labels, references
from torchchord.io.labels.annotations import LabelFile


@dataclass
class System:
    """One estimate's scores by song, and the references that it has no score for."""

    songs: dict[str, SongScore] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        return {
            "overall": summarise(self.songs.values()),
            "songs": {name: song.metrics for name, song in self.songs.items()},
            "errors": error_shares(self.songs.values()),
            "missing": self.missing,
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

    def as_json(self) -> dict[str, Any]:
        systems = {name: system.as_json() for name, system in self.systems.items()}
        if len(systems) == 1:
            return next(iter(systems.values()))
        comparison = self.comparison()
        return {
            "systems": systems,
            "comparison": comparison and {"metric": self.metric, **asdict(comparison)},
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


def evaluate(
    reference: str, estimates: Sequence[str], *, mapping: str = "oudre", metric: str = "majmin"
) -> Report:
    """Files against a file, or folders against a folder."""
    if any(os.path.isdir(path) != os.path.isdir(reference) for path in estimates):
        raise UsageError("the reference and the estimates must all be files, or all be folders")
    if os.path.isdir(reference):
        trees = [Tree(folder, LABEL_SUFFIXES) for folder in estimates]
        truths = references(reference, trees)
        relative = [paths[0].relative_to(reference).as_posix() for paths in truths.values()]
        found = [label_partners(relative, tree) for tree in trees]
    else:
        truths = {Path(reference).stem: [Path(reference)]}
        found = [[[Path(path)]] for path in estimates]
    systems = {name: System() for name in _system_names(estimates)}
    report = Report(systems, metric)
    for (song, paths), *candidates in zip(truths.items(), *found, strict=True):
        try:
            truth = read_song_labels(paths)
        except InputError as error:
            report.problems.append(str(error))
            truth = None
        scores = []
        for system, folder, files in zip(systems.values(), estimates, candidates, strict=True):
            score = None
            try:
                if not files:
                    raise InputError(f"{paths[0]}: no estimate in {folder}")
                if truth is not None:
                    pair = ended_together(truth, read_song_labels(files))
                    score = score_song(*pair, mapping=mapping)
            except InputError as error:
                report.problems.append(str(error))
            if score is None:
                system.missing.append(song)
            else:
                scores.append(score)
        # Means over different songs could not be compared, so a song counts for all or for none.
        if len(scores) == len(systems):
            for system, score in zip(systems.values(), scores, strict=True):
                system.songs[song] = score
    return report
