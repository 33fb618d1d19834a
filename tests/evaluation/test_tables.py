"""Evaluating tables, the share of the reference that is covered, and the difference's interval."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import cli, timed, write_tar

from torchchord.evaluation.significance import mean_interval
from torchchord.io import write_labels


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def evaluated(*paths):
    return json.loads(cli("evaluate", *paths, "--json").stdout)


def write_table(path, songs):
    rows = ({"id": id, "intervals": s.intervals.tolist(), "labels": s.labels} for id, s in songs)
    Path(path).write_text("".join(f"{json.dumps(row)}\n" for row in rows))


def test_a_table_scores_as_the_label_files_of_its_run(labelled):
    flags = "--method", "ogf1", "--jobs", 1
    cli("transcribe", labelled, *flags, "-o", "out", "--table", "t.parquet")
    expected = evaluated(labelled, "out")
    assert len(expected["songs"]) == 6 and evaluated(labelled, "t.parquet") == expected
    stems = [(f"{path.stem}.mix.wav", path.read_bytes()) for path in labelled.glob("*.wav")]
    cli("transcribe", write_tar("a.tar", stems), *flags, "--table", "t.jsonl")
    assert evaluated(labelled, "t.jsonl")["overall"] == pytest.approx(expected["overall"], abs=0.01)
    for pair in (("t.parquet", "out"), ("out", "t.parquet"), ("t.jsonl", "t.jsonl")):
        result = evaluated(*pair)
        assert len(result["songs"]) == 6 and result["overall"]["root"] == pytest.approx(1)


def test_coverage_counts_short_and_missing_estimates():
    for name in "abc":
        write_labels(timed(), f"truth/{name}.lab")
    write_table("t.jsonl", [("a.wav", timed(seconds=3)), ("b.wav", timed(seconds=1))])
    result = cli("evaluate", "truth", "t.jsonl")
    assert result.exit_code == 1 and "c.lab: no estimate in t.jsonl" in result.stderr
    assert ["coverage", "50.0", "%"] in map(str.split, result.stdout.splitlines())
    write_table("t.jsonl", [("a.wav", timed()), ("a.mp3", timed())])
    assert "several rows go with one reference" in cli("evaluate", "truth", "t.jsonl").stderr


def test_two_systems_get_the_paired_t_interval():
    right = np.array([[1, 2, 2, 0, 3], [2, 4, 3, 1, 2]])
    for name, counts in zip(("truth", "a", "b"), ([4] * 5, *right), strict=True):
        songs = [(f"{n}.wav", timed(["C"] * k + ["D"] * (4 - k))) for n, k in enumerate(counts)]
        write_table(f"{name}.jsonl", songs)
    paths = "truth.jsonl", "a.jsonl", "b.jsonl"
    low, high = stats.ttest_rel(right[1] / 4, right[0] / 4).confidence_interval()
    assert evaluated(*paths)["difference"] == pytest.approx({"mean": 0.2, "low": low, "high": high})
    assert "b.jsonl minus a.jsonl: 20.0 % (95 % interval" in cli("evaluate", *paths).stdout


def test_the_weighted_interval_holds_the_truth_as_often_as_it_says():
    rng = np.random.default_rng(0)
    draws = (mean_interval(rng.normal(1, 2, 50), rng.uniform(1, 9, 50)) for _ in range(1000))
    assert np.mean([low < 1 < high for _, low, high in draws]) == pytest.approx(0.95, abs=0.02)
