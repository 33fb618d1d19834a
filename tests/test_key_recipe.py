"""The recipe of the key finder, and the benchmark on records, on songs that the tests make."""

import sys

import numpy as np
import pytest
import torch
from support import TUNE, play, timed

import torchchord
from scripts.benchmarks import records
from scripts.common.datasets import Song
from scripts.training.keys import songs
from scripts.training.keys.training import Source, examples, train
from torchchord.io import write_labels
from torchchord.music.key import KeyFinder
from torchchord.music.triads import labelled_triads

RATE = 22050
CHART = """# title: A song
# metre: 4/4
# tonic: A

0.0\tsilence
0.1\tA, intro, | A:min | D:maj | A:min | E:5 |
# tonic: Bb
8.0\tB, verse, | Bb:7 | Eb:7 |, (voice)
12.0\t| F:7 | Bb:7 |
16.0\tend
"""


def test_a_chart_gives_the_tonics_and_the_chords_give_the_modes(tmp_path):
    labels = ["A:min", "D:maj", "A:min", "E:5", "Bb:7", "Eb:7", "F:7", "Bb:7"]
    model = torchchord.recognizer(sample_rate=RATE).requires_grad_(False)
    (tmp_path / "chart.txt").write_text(CHART)
    heard = Song("a", model.features(torch.from_numpy(play(labels))), timed(labels))
    song = songs.billboard_song(heard, tmp_path / "chart.txt", model)
    assert song.right.nonzero()[:, 1].tolist() == [21] * 11 + [10] * 11
    assert song.starts.tolist() == [0, 11, 16]
    assert song.inputs[:, 1, :24].argmax(1).tolist() == [21] * len(song.inputs)


def test_the_finder_learns_a_key_in_one_transposition_and_knows_it_in_another():
    rng, finder = np.random.default_rng(0), KeyFinder()
    train(finder, *examples(Source([songs.synthetic(rng) for _ in range(150)]), 640, rng), 100)
    for labels, key in (
        (["E:maj", "A:maj", "B:maj", "E:maj"], 4),
        (["G:min", "Eb:maj", "C:min"], 19),
    ):
        triads = labelled_triads(timed(labels * 2))
        assert finder([triads], None, triads.edges).key.tolist() == [key]


def test_the_benchmark_scores_right_and_wrong_labels(tmp_path, monkeypatch, capsys):
    front_end = torchchord.recognizer(sample_rate=RATE, beats="auto").features
    frames = front_end(torch.from_numpy(play(TUNE * 2)))
    names = ("values", "notes", "onsets", "edges", "tuning")
    arrays = {name: getattr(frames, name)[0].numpy() for name in names}
    for name, late in (("hooktheory", 0), ("gtzan", 1)):
        (folder := tmp_path / "records" / name).mkdir(parents=True)
        np.savez(folder / "a.npz", hop=frames.hop, **arrays)
        np.savetxt(folder / "a.beats", [(n / 2, (n + late) % 4 + 1) for n in range(32)])
    write_labels(timed(TUNE + TUNE[::-1]), tmp_path / "records/hooktheory/a.lab")
    (tmp_path / "records/hooktheory/keys.tsv").write_text("a\tC major\n")
    monkeypatch.setattr(sys, "argv", ["records", str(tmp_path)])
    records.main()
    rows = [row.strip("| ").split(" | ") for row in capsys.readouterr().out.splitlines()]
    pop, genres, chords, *_ = (row for row in rows if row[0] in records.SETS)
    assert chords[1:5] == ["confidence", "majmin", pop[2], pop[2]] and float(chords[5]) > 80
    assert float(pop[2]) == pytest.approx(50, abs=2) and pop[5:] == ["100.0"] * 3
    assert genres[2:6] == ["-"] * 4 and float(genres[6]) > 95 and genres[7] == "0.0"
