import json

import jams
import numpy as np
import pytest
import torch
from support import TUNE, cli, heard, play, timed, write_wav

import torchchord
from torchchord.chords.keys import moved_label, parse_key
from torchchord.io import read_boundaries, read_labels, write_labels
from torchchord.music.key import find_keys, key_of_chords
from torchchord.music.spelling import respelled

RATE = 22050
IN_A_FLAT = ["Ab:maj", "C#:maj", "Eb:maj", "Ab:maj"]


def chords(names):
    return timed([torchchord.chords.to_harte(name) for name in names.split()])


@pytest.mark.parametrize(
    ("names", "key"),
    [
        ("C Am F G", "C major"),
        ("Am Dm E Am", "A minor"),
        ("N Dm7 G7 Cmaj7 Cmaj7 N", "C major"),
        ("Am F C G Am F G Am", "A minor"),
        ("E7 A7 E7 E7 A7 A7 E7 E7 B7 A7 E7 E7", "E major"),
        ("Gm", "G minor"),
    ],
)
def test_the_key_of_plain_progressions_in_every_transposition(names, key):
    for semitones in range(12):
        song = respelled(chords(names), "fixed", semitones)
        assert key_of_chords(song) == str(parse_key(key).moved(semitones))


def test_a_key_does_not_depend_on_batch_mates_or_padding():
    labels, profile = torchchord.chords.vocabulary_labels("full"), torch.rand(20, 12)
    path, edges = torch.randint(len(labels), (20, 30)), torch.rand(20, 31).cumsum(1)
    lengths = torch.randint(1, 31, (20,))
    path[torch.arange(30) >= lengths[:, None]] = -1
    alone = [
        find_keys(path[None, i, :n], edges[None, i, : n + 1], labels, profile[None, i])
        for i, n in enumerate(lengths)
    ]
    assert find_keys(path, edges, labels, profile).tolist() == torch.cat(alone).tolist()


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "hmm"])
def test_a_recording_has_a_key_and_silence_has_none(method):
    assert torchchord.transcribe(play(IN_A_FLAT), RATE, method=method).key == "Ab major"
    assert torchchord.transcribe(np.zeros(RATE), RATE, method=method).key is None
    model = torchchord.recognizer(method, sample_rate=RATE)
    batch = torch.from_numpy(np.stack([play(), 0 * play()]))
    assert [song.key for song in model.transcriptions(model(batch))] == ["C major", None]


def test_spelling_and_transposing(tmp_path):
    sound = play(IN_A_FLAT)
    assert heard(torchchord.transcribe(sound, RATE)) == IN_A_FLAT
    assert heard(torchchord.transcribe(sound, RATE, spelling="key"))[1] == "Db:maj"
    moved = torchchord.transcribe(sound, RATE, transpose=-4)
    assert (heard(moved), moved.key) == (["E:maj", "A:maj", "B:maj", "E:maj"], "E major")
    file = write_wav(tmp_path / "a.wav", sound)
    printed = cli("transcribe", file, "--spelling", "key", "--transpose", -2).stdout
    assert printed.split()[2::3] == ["F#:maj", "B:maj", "C#:maj", "F#:maj"]
    for wrong in ({"spelling": "flats"}, {"transpose": 0.5}):
        with pytest.raises(torchchord.UsageError, match=next(iter(wrong))):
            torchchord.transcribe(sound, RATE, **wrong)


def test_spelling_follows_a_change_of_key():
    names = ("E G#m C#m A B E " * 3 + "Ab Db Eb Fm Bbm Ab " * 2).split()
    song = chords(" ".join(names))
    plain = timed([moved_label(label, 0, None) for label in song.labels])
    assert plain.labels != song.labels == respelled(plain, "key", 0).labels


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "histogram"])
@pytest.mark.parametrize(("metre", "beat"), [(4, 0.5), (3, 0.6)])
def test_beats_and_bars_after_a_pickup(method, metre, beat):
    sound = np.r_[play(["G:maj"], beat, pulse=beat), play(TUNE * 2, metre * beat, pulse=beat)]
    song = torchchord.transcribe(sound, RATE, method=method, beats="auto")
    assert song.metre == metre and song.tempo == pytest.approx(60 / beat, rel=0.01)
    np.testing.assert_allclose(song.bars[:8], beat * (1 + metre * np.arange(8)), atol=0.07)
    assert set(song.intervals[1:, 0]) <= set(song.beats)


def test_a_waltz_in_eighths_is_not_counted_in_dotted_quarters():
    sound = play(TUNE * 3, 1.8, pulse=0.3) + play(TUNE * 3, 1.8, pulse=0.6)
    song = torchchord.transcribe(sound + 2 * play(TUNE * 3, 1.8, pulse=1.8), RATE, beats="auto")
    assert (song.metre, round(song.tempo)) == (3, 100)


def free_time():
    lengths = np.random.default_rng(0).uniform(0.7, 3, 12)
    return np.concatenate([play([c], n, pulse=9) for c, n in zip(TUNE * 3, lengths, strict=True)])


@pytest.mark.parametrize(
    "sound",
    [free_time(), play(["C:maj"], 20, pulse=None), np.zeros(RATE), np.ones(9)],
    ids=["free time", "a drone", "silence", "nine samples"],
)
def test_music_without_a_pulse_gets_no_bars(sound):
    song = torchchord.transcribe(sound, RATE, beats="auto")
    assert (song.tempo, song.metre, len(song.beats), len(song.bars)) == (None, None, 0, 0)
    assert list(song) == list(torchchord.transcribe(sound, RATE))


def test_a_folder_gets_the_bars_that_each_song_gets_alone(labelled, tmp_path):
    cli("transcribe", labelled, "-o", tmp_path, "--beats", "auto", "--format", "json", "--jobs", 1)
    for path in sorted(labelled.glob("*.wav"))[:3]:
        alone = torchchord.transcribe(path, beats="auto")
        stored = read_labels(tmp_path / f"{path.stem}.json")
        assert (stored.labels, stored.key, stored.tempo) == (alone.labels, alone.key, alone.tempo)
        assert stored.bars.tolist() == alone.bars.tolist()
    assert cli("features", path, "-o", tmp_path, "--beats", "auto").exit_code == 0
    assert torchchord.io.read_features(tmp_path / f"{path.stem}.npz").unit == "beats"


def test_json_and_jams_hold_the_key_and_the_bars(tmp_path):
    song = torchchord.transcribe(play(TUNE * 2), RATE, beats="auto")
    for path in (tmp_path / "a.json", tmp_path / "a.jams"):
        write_labels(song, path)
        again = read_labels(path)
        assert again.key == "C major" and again.bars.tolist() == song.bars.tolist()
        assert read_boundaries(path, unit="beats").tolist() == song.beats.tolist()
    document = json.loads((tmp_path / "a.json").read_text())
    assert document["metre"] == 4 and document["tempo"] == pytest.approx(120, abs=1)
    found = {a.namespace: a.data for a in jams.load(str(tmp_path / "a.jams")).annotations}
    assert found["key_mode"][0].value == "C:major"
    assert [beat.value for beat in found["beat"]][:5] == [1, 2, 3, 4, 1]


def test_a_plain_lab_pays_for_no_key_and_no_beats(tmp_path, monkeypatch):
    for name in ("recognition.find_keys", "pipeline.chroma_profile", "engine.packing.OnsetBands"):
        monkeypatch.setattr(f"torchchord.{name}", None)
    file = write_wav(tmp_path / "a.wav")
    assert cli("transcribe", file).exit_code == 0
    assert cli("transcribe", file, "--format", "json").exit_code == 1


def test_a_file_named_auto_is_still_a_file_of_beats(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "auto").write_text("1\n4.4\n")
    assert torchchord.transcribe(play(), RATE, beats="auto").intervals[-1, 0] == 4.4
    assert "4.400000" in cli("transcribe", write_wav(tmp_path / "a.wav"), "--beats", "auto").stdout
