import numpy as np
import pytest
import torch
from support import cli, heard, play, timed, write_wav

import torchchord
from torchchord.chords.keys import moved_label, parse_key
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


def test_the_users_key_sets_the_spelling():
    for key, names in (("F#", ["C#:maj", "F#:maj"]), ("Db major", ["Db:maj", "Gb:maj"])):
        song = torchchord.transcribe(play(["C#:maj", "F#:maj"]), RATE, key=key, spelling="key")
        assert song.key.startswith(key) and song.labels == names
    assert torchchord.transcribe(play(), RATE, key="b♭ minor", transpose=2).key == "C minor"
    for wrong in ("H", "c", "C dorian", 3):
        with pytest.raises(torchchord.UsageError, match="not a key"):
            torchchord.transcribe(play(), RATE, key=wrong)
