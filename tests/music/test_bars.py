import json
import pickle

import jams
import numpy as np
import pytest
import torch
from support import TUNE, cli, play, write_wav
from torch.nn.utils.rnn import pad_sequence

import torchchord
from torchchord.io import read_boundaries, read_labels, write_labels
from torchchord.io.labels.boundaries import read_cuts

RATE = 22050


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "histogram"])
@pytest.mark.parametrize(("metre", "beat"), [(4, 0.5), (3, 0.6)])
def test_beats_and_bars_after_a_pickup(method, metre, beat):
    sound = np.r_[play(["G:maj"], beat, pulse=beat), play(TUNE * 2, metre * beat, pulse=beat)]
    song = torchchord.transcribe(sound, RATE, method=method, beats="auto")
    assert song.metre == metre and song.tempo == pytest.approx(60 / beat, rel=0.01)
    np.testing.assert_allclose(song.bars[:8], beat * (1 + metre * np.arange(8)), atol=0.07)
    assert set(song.intervals[1:, 0]) <= set(song.beats)


@pytest.mark.parametrize(("metre", "beat"), [("5", 0.45), ("7", 0.4), ("7/8", 0.25), ("5/8", 0.33)])
def test_an_odd_metre_alone_keeps_the_tempo(metre, beat):
    bar = int(metre[0]) * beat
    song = torchchord.transcribe(play(TUNE * 3, bar, pulse=beat), RATE, metre=metre)
    np.testing.assert_allclose(song.bars[:11], bar * np.arange(11), atol=0.07)


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "hmm"])
def test_the_module_gives_what_transcribe_gives(method):
    sounds = [play(TUNE * 2, 1.8, pulse=0.6), play(TUNE * 2), play(["C:maj"], 9, pulse=None)]
    model = torchchord.recognizer(method, sample_rate=RATE, inversions=True, beats="auto")
    batch = pad_sequence([torch.from_numpy(sound) for sound in sounds], batch_first=True)
    out = model(batch, [len(sound) for sound in sounds])
    assert out.tempo.tolist() == pytest.approx([100, 120, 0], abs=1)
    assert out.beat_places[0][out.beat_places[0] > 0].tolist()[:7] == [1, 2, 3, 1, 2, 3, 1]
    for row, (song, sound) in enumerate(zip(model.transcriptions(out), sounds, strict=True)):
        alone = torchchord.transcribe(sound, RATE, method=method, inversions=True, beats="auto")
        assert (song.labels, song.key, song.tempo) == (alone.labels, alone.key, alone.tempo)
        assert float(out.tempo[row]) == pytest.approx(song.tempo or 0, abs=0.06)
        assert song.keys == ((0, song.duration, "C major"),)
        for name in ("intervals", "beats", "bars"):
            np.testing.assert_allclose(getattr(song, name), getattr(alone, name), atol=1e-3)
    is_near = (out.beat_edges[1, :-1] + 0.06) % 2 < 0.12
    probabilities = out.downbeat_scores[1].sigmoid()
    assert probabilities[is_near].sum() > 4 * probabilities[~is_near].sum()
    assert (out.downbeat_scores <= out.beat_scores).all()


def test_a_short_clip_needs_no_two_whole_bars():
    song = torchchord.transcribe(play(TUNE[:2], 2), RATE, beats="auto")
    assert song.bars.tolist() == pytest.approx([0, 2], abs=0.05)


def test_beats_in_the_model_leave_its_stored_forms_as_they_are(tmp_path):
    plain, model = (torchchord.recognizer(sample_rate=RATE, beats=b) for b in (None, "auto"))
    assert list(model.state_dict()) == list(plain.state_dict())
    assert len(pickle.dumps(model)) < len(pickle.dumps(plain)) + 100
    torchchord.save_weights(model, tmp_path / "a.npz")
    loaded = torchchord.recognizer(sample_rate=RATE, weights=tmp_path / "a.npz", beats="auto")
    sound = torch.from_numpy(play())
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.decode(twin.features(sound)).beat_scores, model(sound).beat_scores)
    assert plain(sound).beat_scores is None and model(sound, scores=False).tempo > 0


def test_a_model_refuses_beats_that_it_cannot_find():
    with pytest.raises(torchchord.UsageError, match="'auto' or None"):
        torchchord.recognizer(beats=[1, 2])
    with pytest.raises(torchchord.UsageError, match="reads chroma"):
        torchchord.Recognizer(torchchord.features.Notes(RATE), torch.nn.Identity(), beats="auto")
    model = torchchord.recognizer(sample_rate=RATE, beats="auto")
    with pytest.raises(torchchord.UsageError, match="no segments"):
        model(torch.zeros(RATE), segments=torchchord.Boundaries.from_times([[0.5]]))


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
    monkeypatch.setattr("torchchord.model.recognizer.heard_triads", None)
    monkeypatch.setattr("torchchord.features.onsets.OnsetBands.forward", None)
    file = write_wav(tmp_path / "a.wav")
    assert cli("transcribe", file).exit_code == 0
    assert cli("transcribe", file, "--format", "json").exit_code == 1


def test_a_file_of_beats_named_auto_is_given_with_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "auto").write_text("1\n4.4\n")
    assert torchchord.transcribe(play(), RATE, beats="./auto").intervals[-1, 0] == 4.4
    assert (
        "4.400000" in cli("transcribe", write_wav(tmp_path / "a.wav"), "--beats", "./auto").stdout
    )


def test_a_change_of_tempo_and_a_silence_are_followed():
    parts = play(TUNE * 2, 2.6, pulse=0.65), play(TUNE * 2, 1.9, pulse=0.475)
    song = torchchord.transcribe(np.r_[np.zeros(6 * RATE), *parts], RATE, beats="auto")
    expected = 6 + np.r_[2.6 * np.arange(8), 20.8 + 1.9 * np.arange(8)]
    np.testing.assert_allclose(song.bars, expected, atol=0.07)
    assert song.beats[0] == song.bars[0] and song.labels[0] == "N"


@pytest.mark.parametrize(
    ("words", "signature", "tempo", "bar"),
    [
        ({"bpm": 60}, "4/4", 60, None),
        ({"bpm": 240, "bar_at": 2}, "4/4", 240, 2),
        ({"metre": 3, "bpm": 120}, "3/4", 120, None),
        ({"metre": "6/8", "bpm": 60}, "6/8", 60, 2),
        ({"bar_at": 4.56}, "4/4", 120, 4.5),
        ({"bar_at": 4.25}, "4/4", 120, 4.25),
    ],
    ids=str,
)
def test_the_user_has_the_last_word(words, signature, tempo, bar, tmp_path):
    song = torchchord.transcribe(play(TUNE * 3), RATE, **words)
    assert song.time_signature == signature and song.tempo == pytest.approx(tempo, rel=0.02)
    assert bar is None or np.abs(song.bars - bar).min() < 0.05
    write_labels(song, tmp_path / "a.json")
    assert read_labels(tmp_path / "a.json").time_signature == signature


def test_a_tempo_that_the_user_gives_needs_no_beat_to_be_heard():
    song = torchchord.transcribe(
        np.r_[np.zeros(4 * RATE), play(["C:maj"], 12, pulse=None)], RATE, bpm=100
    )
    assert (
        song.tempo == pytest.approx(100, rel=0.04)
        and 3.5 < song.beats[0] < 4.7 < 15 < song.beats[-1]
    )


@pytest.mark.parametrize(
    "words",
    [{"bpm": 5}, {"bpm": "x"}, {"metre": 1}, {"metre": "4/3"}, {"bar_at": -1},
     {"bpm": 99, "beats": [1, 2]}, {"metre": 3, "segments": [1]}],
    ids=str,
)  # fmt: skip
def test_wrong_words(words):
    with pytest.raises(torchchord.UsageError):
        torchchord.transcribe(play(), RATE, **words)


@pytest.mark.parametrize(
    ("row", "bars"),
    [
        ("{time}\t{place}", [1, 2.5]),
        ("{time},{bar},{place}", [1, 2.5]),
        ("{time},{bar}.{place}", [1, 2.5]),
        ("{time} {place}.0", [1, 2.5]),
        ("{time} {index}", None),
        ("{time}", None),
    ],
)
def test_places_in_the_bar_are_read(row, bars, tmp_path):
    fields = (
        {"time": 0.5 + n / 2, "index": n + 1, "bar": (n + 5) // 3, "place": (n + 2) % 3 + 1}
        for n in range(7)
    )
    (tmp_path / "a").write_text("\n".join(row.format(**own) for own in fields))
    cuts = read_cuts(tmp_path / "a", "beats")
    assert len(cuts.times) == 7 and (cuts.bars if bars is None else cuts.bars.tolist()) == bars


def test_the_users_beats_reach_the_json_with_their_bars_or_with_ours(tmp_path):
    sound, beats = write_wav(tmp_path / "a.wav", play(TUNE * 2)), tmp_path / "a.beats"
    for places, bars in (("", [0, 2, 4]), (" {}", [0, 1.5, 3])):
        beats.write_text("".join(f"{n / 2}{places.format(n % 3 + 1)}\n" for n in range(34)))
        song = json.loads(cli("transcribe", sound, "--beats", beats, "--format", "json").stdout)
        assert song["beats"] == [n / 2 for n in range(32)] and song["bars"][:3] == bars
    assert torchchord.transcribe(sound, beats=np.arange(32) / 2, bar_at=0.6).bars[0] == 0.5


@pytest.mark.parametrize("beats", [[], [3.0], [-1, 99.0]], ids=str)
@pytest.mark.filterwarnings("ignore")
def test_too_few_given_beats_make_no_bars(beats):
    assert torchchord.transcribe(play(), RATE, beats=beats, bar_at=1).metre is None


def test_chroma_from_a_file_gets_bars_from_its_changes(tmp_path):
    frames = torchchord.features.NNLSChroma(RATE)(torch.from_numpy(play(TUNE * 4)))
    treble, bass = np.split(frames.values[0].numpy().repeat(2, 0), 2, 1)
    rows = np.c_[np.arange(len(bass)) * frames.hop / 2, np.roll(bass, 3, 1), np.roll(treble, 3, 1)]
    np.savetxt(path := tmp_path / "bothchroma.csv", rows, delimiter=",")
    result = cli("transcribe", path, "--from", "nnls", "--beats", "auto", "--format", "json")
    assert np.median(np.diff(json.loads(result.stdout)["bars"])) == pytest.approx(2, abs=0.05)
