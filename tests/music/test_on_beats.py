import json
from itertools import groupby

import numpy as np
import pytest
import torch
from support import TUNE, cli, play, write_wav

import torchchord
from torchchord import Frames, Transcription
from torchchord.chords import to_harte
from torchchord.chords.labels import parse_chord
from torchchord.core.steps import Wanted
from torchchord.core.transcription import segment_at
from torchchord.io.labels.charts import read_chart
from torchchord.model.on_beats import Tracked, on_beats
from torchchord.music.beats.tracker import BeatTracker
from torchchord.music.tidying import cheapest_path
from torchchord.scoring.network.note_network import NoteNetwork

RATE, TRIADS = 22050, ["maj", "min", "dim", "aug"]


def test_changes_cost_by_their_place_as_in_an_enumeration():
    torch.manual_seed(0)
    scores, costs = 2 * torch.randn(30, 5, 3), 3.5 * torch.rand(30, 5).round(decimals=1)
    lengths = torch.arange(30) % 6
    found = cheapest_path(scores, costs, Frames.from_hop(scores, lengths, hop=1.0))
    for path, own, cost, count in zip(
        found, scores.numpy(), costs.numpy(), lengths.tolist(), strict=True
    ):
        paths = np.array([*np.ndindex(*[3] * 5)])[:, :count]
        totals = 2 * own[np.arange(count), paths].sum(1) - (np.diff(paths) != 0) @ cost[1:count]
        assert path.tolist() == [*paths[totals.argmax()], *[-1] * (5 - count)]


def harte(name):
    return to_harte(name if len(name) > 1 else f"{name}:maj")


def decided(*songs, sure=0.6, metre=4, bass=None, **options):
    """Songs as a chord for each beat. "Am?C" is A minor at ``sure``, and otherwise C major."""
    model, beats = torchchord.recognizer(vocabulary=TRIADS, sample_rate=RATE, **options), []
    for song in map(str.split, songs):
        beats.append(values := torch.full((len(song), len(model.labels)), 1e-4))
        for row, names in zip(values, song, strict=True):
            first, *second = (model.labels.index(harte(name)) for name in names.split("?"))
            row[first], row[second] = sure if second else 0.97, 0.99 - sure
    frames = Frames.batch([Frames.from_hop(values.log()[None], hop=0.5) for values in beats])
    # The network hears each chord 60 ms early.
    edges = torch.where(frames.edges < frames.durations[:, None], frames.edges - 0.06, frames.edges)
    scored = Frames(frames.values, frames.lengths, edges.clamp_min(0), 0.5)
    pulses = [np.arange(len(values)) / 2 for values in beats]
    heard = [Transcription([[0, len(p) / 2]], ["N"], beats=p, bars=p[::metre]) for p in pulses]
    tracked = Tracked((scored, bass), heard)
    return on_beats(model, frames, tracked, Wanted(confidence=True, bass=bass is not None))


def on_each_beat(song):
    return [song.labels[index] for index in segment_at(song, song.beats + 0.1)]


def likeliest(text):
    return [harte(names.partition("?")[0]) for names in text.split()]


LOOPS = [
    "C C C Am?C",
    "C Am?C C C",
    "Am?C C C C",
    "C C Am?C Am?C",
    "Am F?Am F?Am Am",
    "Am Am Am Am  Am Am Am F?Am",
    "Am Am Am Am  Am Am F?Am F?Am",
    "Am Am Am Am  F?Am F?Am F?Am F?Am",
    "C C C C " * 7 + "C C Am?C C",
    "Bm Bm Bm Bm  Bm Bm Bdim?Bm Bdim?Bm",
]


@pytest.mark.parametrize(("sure", "times"), [(0.5, 3), (0.5, 8), (0.6, 8), (0.7, 2), (0.7, 8)])
def test_a_chord_that_returns_in_the_same_place_of_a_loop_is_kept(sure, times):
    songs = [f"{loop} " * times for loop in LOOPS]
    for text, song in zip(songs, decided(*songs, sure=sure), strict=True):
        assert on_each_beat(song) == likeliest(text)


def test_a_loop_is_kept_in_a_waltz_and_against_the_bars():
    for metre in (3, 4):
        [song] = decided(text := "C C Am?C " * 12, metre=metre)
        assert on_each_beat(song) == likeliest(text)


@pytest.mark.parametrize(
    ("heard", "shown"),
    [
        ("C C C C  C Am?C C C  C C Am?C C", "C C C C  C C C C  C C C C"),
        ("C C C G?C  G G G G  " * 4, "C C C C  G G G G  " * 4),
        ("C C C G  Am Am Am Am", "C C C G  Am Am Am Am"),
        ("G G G G  Bdim?Bm Bdim?Bm Bdim?Bm Bdim?Bm", "G G G G  Bm Bm Bm Bm"),
        ("G G G G  Bdim Bdim Caug Caug", "G G G G  Bdim Bdim Caug Caug"),
    ],
    ids=["flickers", "early changes", "a clear beat", "a doubtful fifth", "clear fifths"],
)
def test_only_clutter_is_removed(heard, shown):
    assert on_each_beat(decided(heard)[0]) == likeliest(shown)


def test_a_passing_bass_is_removed_and_a_lasting_bass_is_kept():
    def labels(*notes):
        return decided("G " * 8, bass=torch.eye(12)[None, notes])[0].labels

    assert labels(7, 7, 7, 11, 7, 2, 7, 11) == ["G:maj"]
    assert labels(7, 7, 7, 7, 11, 11, 11, 11) == ["G:maj", "G:maj/3"]


def test_a_confidence_is_the_mean_probability_before_tidying():
    [song] = decided("C Am?C C C  F?Am F?Am F?Am F?Am")
    np.testing.assert_allclose(song.confidences, [(3 * 0.97 + 0.39) / 4, 0.6], atol=0.03)


def test_the_options_of_the_temporal_steps_count():
    assert len(decided(f"{LOOPS[0]} " * 4, evidence=0.5)[0]) == 1


def shows(path, labels):
    return [*map(parse_chord, read_chart(path).labels)] == [*map(parse_chord, labels)]


@pytest.mark.parametrize(
    ("loop", "level"),
    [("C C C Am", 0.45), ("C C Am Am", 0.9), ("Am " * 7 + "F", 0.6), ("Am " * 6 + "F F", 0.45)],
)
def test_a_sheet_shows_the_faint_second_chord_of_a_played_loop(loop, level, tmp_path):
    chords = likeliest(loop) * (32 // len(loop.split()))
    sound = level * play(chords, 0.5) + (1 - level) * play(chords[:1] * 32, 0.5)
    file = write_wav(tmp_path / "a.wav", sound)
    cli("sheet", file, "--bpm", 120, "--no-inversions", "-o", tmp_path / "a.txt")
    assert shows(tmp_path / "a.txt", [label for label, _ in groupby(chords)])


@pytest.mark.parametrize(
    "flags",
    [
        "--vocabulary triads.txt --beats auto",
        "--vocabulary sevenths --beats a.beats",
        "--vocabulary triads.txt --beats a.beats --inversions",
        "--method prior-hmm --beats auto --inversions",
        "--method hmm --beats a.beats",
    ],
)
def test_a_sheet_and_the_json_show_the_same_chords(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bars = ["C C C/E G", "Am Am Bdim Bdim", "F/A F/A F/A F/A", "G7 Em G7 G7"]
    write_wav(tmp_path / "a.wav", play(likeliest("F " + " ".join(bars * 2)), 0.5))
    (tmp_path / "triads.txt").write_text(" ".join(TRIADS))
    (tmp_path / "a.beats").write_text("".join(f"{n / 2 + 0.5} {n % 4 + 1}\n" for n in range(32)))
    cli(
        "sheet",
        "a.wav",
        "-o",
        "a.txt",
        "--no-inversions",
        *flags.replace("--beats auto", "").split(),
    )
    run = cli("transcribe", "a.wav", "--format", "json", "--spelling", "key", *flags.split())
    labels = [segment["label"] for segment in json.loads(run.stdout)["segments"]]
    assert len(labels) > 6 and shows(tmp_path / "a.txt", labels)
    assert any("/" in label for label in labels) == ("--inversions" in flags)


@pytest.mark.parametrize("method", ["neural", "prior-hmm"])
@pytest.mark.parametrize(
    "beats",
    [np.arange(7, 17, 0.5), [0.3, 3.9, 4.2, 9, 9.1, 16.5, 21], [1, 11.5, 22], [5, 12.4, 19]],
    ids=["a lead-in and a tail", "irregular", "very sparse", "sparse"],
)
def test_chords_change_only_on_the_users_beats(beats, method):
    song = torchchord.transcribe(play(TUNE, 6), RATE, beats=beats, method=method)
    assert len(song) > 1 and set(song.intervals[1:, 0]) <= set(beats)


@pytest.mark.parametrize(
    "beats",
    [np.arange(0, 8, 0.5), np.arange(16, 24, 0.5), np.r_[0:2:0.5, 12, 22:24:0.5], [2.0]],
    ids=["a tail", "a lead-in", "two gaps", "one beat"],
)
def test_no_chord_is_lost_in_a_long_stretch_without_the_users_beats(beats):
    song = torchchord.transcribe(play(TUNE * 3), RATE, beats=beats)
    assert song.labels == TUNE * 3 and song.key == "C major"
    np.testing.assert_allclose(song.intervals[:, 0], 2 * np.arange(12), atol=0.1)


def test_beats_with_bars_need_no_beat_network_and_one_run_of_the_chord_network(
    tmp_path, monkeypatch
):
    calls, forward = [], NoteNetwork.forward
    monkeypatch.setattr(BeatTracker, "listen", None)
    monkeypatch.setattr(NoteNetwork, "forward", lambda *a, **k: calls.append(1) or forward(*a, **k))
    (beats := tmp_path / "a.beats").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(16)))
    song = torchchord.transcribe(play(), RATE, beats=beats)
    assert song.labels == TUNE and song.bars.tolist() == [0, 2, 4, 6] and len(calls) == 1
