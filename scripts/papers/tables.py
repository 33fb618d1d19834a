"""The four papers' experiments, on the nearest public data: the tables of docs/papers.md.

usage: python -m scripts.papers.tables DATA_DIR [oudre rocher uemura reinhard]

DATA_DIR holds billboard/, beatles/ and rwc/.
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch

import torchchord
from scripts.common import datasets
from scripts.common.datasets import Song
from scripts.common.experiments import batches, percent, scored, table, transcribe
from torchchord import Transcription, temporal
from torchchord.evaluation import compare, map_label, summarise
from torchchord.evaluation.metrics import ERROR_TYPES, error_shares, merit
from torchchord.evaluation.names import OUDRE
from torchchord.evaluation.oracle import run_oracles
from torchchord.training import fitting


def oudre(data: Path) -> None:
    songs, results = datasets.billboard(data / "billboard"), {}
    for method in ("ogf1", "ogf2", "pcr-gaussian", "pcr-gamma", "pcr-poisson"):
        results[method] = scored(
            songs, transcribe(torchchord.recognizer(method, bass_weight=0), songs)
        )
    overlap, hamming = (
        compare({m: [merit(name, s.metrics[name]) for s in found] for m, found in results.items()})
        for name in ("aos", "ahd")
    )
    rows = [
        [name.upper(), *(f"{summarise(r)[name]:.3f}" for r in results.values())] for name in OUDRE
    ]
    for name, test in (("overlap", overlap), ("Hamming distance", hamming)):
        title = f"mean rank on {name}, ± {test.half_width:.2f} (p = {test.p_value:.0e})"
        rows.append([title, *(f"{rank:.2f}" for rank in test.mean_ranks.values())])
    rows += [
        [f"{kind}, % of errors", *(percent(error_shares(r)[kind]) for r in results.values())]
        for kind in ERROR_TYPES
    ]
    table("Oudre et al., on Billboard", ["", *results], rows)
    pairs = zip(results["pcr-gamma"], results["ogf1"], strict=True)
    print(
        f"\nGamma beats OGF1 on {sum(a.metrics['aos'] > b.metrics['aos'] for a, b in pairs)} songs"
    )


def rocher(data: Path) -> None:
    billboard = data / "billboard"
    corpora = {
        "Billboard": (
            billboard / "billboard-2.0-chordino",
            billboard / "billboard-2.0.1-lab",
            "nnls",
        ),
        "rwc": (data / "rwc", data / "rwc", "audio"),
    }
    rows = []
    for name, (inputs, labels, source) in corpora.items():
        experiment, _ = run_oracles(str(inputs), str(labels), None, source, lambda *_: None)
        for oracle, curve in experiment.recall().items():
            if not (experiment.tracked and oracle.startswith("beat")):
                rows.append([name, oracle, *map(percent, curve[:3])])
    table("Rocher and Conklin", ["data", "oracle", "r(1)", "r(2)", "r(3)"], rows)


def with_triads(songs: list[Song], mapping: str) -> list[Song]:
    return [
        s._replace(
            truth=Transcription(s.truth.intervals, [map_label(x, mapping) for x in s.truth.labels])
        )
        for s in songs
    ]


def prepared(model: torchchord.Recognizer, songs: list[Song]) -> list[fitting.TrainingSong]:
    return [fitting.prepare(model, song.frames, song.truth) for song in songs]


@torch.no_grad()
def uemura(data: Path) -> None:
    songs = with_triads(datasets.beatles(data / "beatles"), "uemura")
    accuracy = {name: [] for name in ("none", "dncof", "combined")}
    flagged = wrong = 0
    for fold, correction in itertools.product(range(3), accuracy):
        model, test = torchchord.recognizer("dncof", correction=correction), songs[fold::3]
        training = [song for index, song in enumerate(songs) if index % 3 != fold]
        fitting.fit_closed_form(model, prepared(model, training))
        accuracy[correction].append(fitting.accuracy(model, prepared(model, test)))
        for chosen, frames in batches(test) if correction == "none" else ():
            out = model.decode(frames)
            truth = torchchord.training.frame_targets(
                out, [test[i].truth for i in chosen], model.labels
            )
            errors = (out.path != truth) & (truth >= 0)
            flagged += int(
                (errors & model.temporal[1].suspects(frames.with_values(out.scores))).sum()
            )
            wrong += int(errors.sum())
    rows = [[name, percent(np.mean(folds))] for name, folds in accuracy.items()]
    table(
        "Uemura and Katto, three folds",
        ["correction", "%"],
        [*rows, ["errors detected", percent(flagged / wrong)]],
    )


def reinhard(data: Path) -> None:
    songs = with_triads(datasets.beatles(data / "beatles"), "reinhard")
    test = [s for s in songs if s.name.startswith(("Please_Please_Me", "Beatles_For_Sale"))]
    training = [s for s in songs if s.name.startswith(("With_The_Beatles", "A_Hard_Day"))]
    wide = ((4, 8, 16, 32), (2, 5, 10), (1, 2, 3, 12, 24), (0, 1, 3), range(5))
    # A window of 0 is the whole song, for which the paper takes 1000.
    grids = {"dot": wide, "mahalanobis": wide}
    grids["naive-bayes"] = ((8, 16, 32, 128, 0), (0, 0.5), (1, 3, 12), (0, 2), range(5))
    names, rows = ("window", "factor", "rank", "bonus", "iterations"), []
    for scorer, grid in grids.items():
        model = torchchord.recognizer("histogram", scorer=scorer, smoothing="none")
        if scorer != "dot":
            fitting.fit_closed_form(model, prepared(model, training))
        ready = prepared(model, test)

        def accuracy(*steps: torch.nn.Module, model=model, ready=ready) -> float:  # noqa: ANN001
            model.temporal = torch.nn.ModuleList(steps)
            return fitting.accuracy(model, ready)

        plain = accuracy()
        found = {
            values: accuracy(temporal.HistogramSmoother(**dict(zip(names, values, strict=True))))
            for values in itertools.product(*grid)
        }
        best, everyone = max(found, key=found.get), np.array(list(found.values()))
        fifths = max(
            accuracy(temporal.HMM(temporal.circle_of_fifths_transitions(epsilon=epsilon)))
            for epsilon in (0, 1, 3, 10, 30)
        )
        keys = accuracy(temporal.HMM(temporal.key_profile_transitions()))
        shares = (plain, everyone.mean(), found[best], (everyone < plain).mean(), fifths, keys)
        rows.append([scorer, *map(percent, shares), best])
    header = [
        "classifier",
        "alone",
        "grid mean",
        "grid best",
        "made worse",
        "fifths",
        "key profiles",
    ]
    table("Reinhard et al., two albums", [*header, "best parameters"], rows)


def main() -> None:
    papers = {paper.__name__: paper for paper in (oudre, rocher, uemura, reinhard)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("papers", nargs="*", default=list(papers))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.papers:
        papers[name](arguments.data)


if __name__ == "__main__":
    main()
