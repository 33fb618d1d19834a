"""Scoring files and folders of estimates against their references."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchchord.core.errors import InputError, UsageError, warn_of
from torchchord.core.transcription import Transcription
from torchchord.evaluation.metrics import SongScore, error_shares, merit, score_song, summarise
from torchchord.evaluation.significance import Comparison, compare
from torchchord.io.folders import label_files, label_tree, partners
from torchchord.io.labels.annotations import LabelFile, read_label_file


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
        truths = label_files(reference)
        relative = [path.relative_to(reference).as_posix() for path in truths.values()]
        found = [partners(relative, label_tree(folder)) for folder in estimates]
    else:
        truths = {Path(reference).stem: Path(reference)}
        found = [[Path(path)] for path in estimates]
    systems = {name: System() for name in _system_names(estimates)}
    report = Report(systems, metric)
    for (song, path), *candidates in zip(truths.items(), *found, strict=True):
        try:
            truth = read_label_file(path)
        except InputError as error:
            report.problems.append(str(error))
            truth = None
        for system, folder, file in zip(systems.values(), estimates, candidates, strict=True):
            try:
                if file is None:
                    raise InputError(f"{path}: no estimate in {folder}")
                if truth is not None:
                    pair = ended_together(truth, read_label_file(file))
                    system.songs[song] = score_song(*pair, mapping=mapping)
            except InputError as error:
                report.problems.append(str(error))
            if song not in system.songs:
                system.missing.append(song)
    return report
