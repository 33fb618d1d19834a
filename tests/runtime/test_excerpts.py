"""``transcribe(start=, end=)``, and the decoding of only that part."""

import json
import warnings

import numpy as np
import pytest
from support import TUNE, encode, heard, play, write_wav

import torchchord
from torchchord import InputError, InputWarning, UsageError
from torchchord.io import read_audio, write_labels
from torchchord.io.audio import ffmpeg
from torchchord.io.audio.files import Span, open_audio

RATE = 48000
SONG = [*TUNE, "D:min", "E:min", "Bb:maj", "Eb:maj", *TUNE]


@pytest.mark.parametrize(
    ("codec", "container"),
    [
        *(("pcm_s16le", "wav"), ("pcm_alaw", "wav"), ("mp3", "mp3"), ("flac", "flac")),
        *(("flac", "ogg"), ("libopus", "ogg"), ("aac", "mp4"), ("aac", "adts"), ("mp2", "mpegts")),
    ],
)
def test_an_excerpt_has_the_samples_of_the_whole_file(codec, container, tmp_path):
    path = encode(tmp_path / "song", codec, container, samples=play(SONG[:5], rate=RATE))
    whole = read_audio(path)[0].numpy()
    for start, end in ((0, 1), (0.5, 3), (6.3, 7), (8, 60)):
        with open_audio(path, Span(start, end)) as stream:
            found = np.concatenate(list(stream))
        assert stream.warning is None
        np.testing.assert_allclose(found, whole[round(start * RATE) : end * RATE], atol=0.01)
    with pytest.raises(InputError, match="song: it ends before the excerpt's start at 30 s"):
        torchchord.transcribe(path, start=30)


def test_little_more_than_the_excerpt_is_decoded(tmp_path, monkeypatch):
    path = encode(tmp_path / "song.mp3", "mp3", "mp3", 8000, samples=play(SONG * 8, rate=8000))
    decode, seconds = ffmpeg.FFmpegDecoder._decode, []

    def counted(self):
        for frames in decode(self):
            seconds.append(sum(frame.samples for frame in frames) / 8000)
            yield frames

    monkeypatch.setattr(ffmpeg.FFmpegDecoder, "_decode", counted)
    song = torchchord.transcribe(path, start=104, end=112)
    assert heard(song, 56)[52:] == SONG[4:8] and sum(seconds) < 45


def test_times_count_from_the_recordings_start(tmp_path):
    sound = play(SONG)
    alone = torchchord.transcribe(sound[8 * 22050 : 20 * 22050], 22050, beats="auto")
    song = torchchord.transcribe(sound, 22050, start=8, end=20, beats="auto")
    assert song.labels == alone.labels and len(song.bars)
    for name in ("intervals", "beats", "bars"):
        np.testing.assert_allclose(getattr(song, name), getattr(alone, name) + 8)
    path = write_wav(tmp_path / "song.wav", sound)
    cut = torchchord.transcribe(path, start=7, end=11, segments=[2, 8, 10, 22])
    assert list(cut) == [(7, 8, "G:maj"), (8, 10, "D:min"), (10, 11, "E:min")]
    counted = torchchord.transcribe(path, start=9, beats=np.arange(48) / 2, metre=4, bar_at=0.5)
    assert counted.beats[0] == 9 and counted.bars.tolist() == np.arange(10.5, 24, 2).tolist()


def test_a_cut_file_is_reported_only_if_the_excerpt_reaches_the_cut(tmp_path):
    path = encode(tmp_path / "song.mp3", "mp3", "mp3", samples=play(SONG, rate=RATE))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with warnings.catch_warnings(action="error"):
        torchchord.transcribe(path, start=3, end=5)
    with pytest.warns(InputWarning, match="only partly decoded"):
        torchchord.transcribe(path, start=8, end=20)


@pytest.mark.parametrize("span", [(-1, None), (3, 3), (None, 0), ("1:00", None), (np.nan, 2)])
def test_a_wrong_span_is_refused(span):
    with pytest.raises(UsageError, match="start < end"):
        torchchord.transcribe(play(), 22050, start=span[0], end=span[1])


def test_to_dict_is_the_json_file(tmp_path):
    song = torchchord.transcribe(play(TUNE * 2), 22050, beats="auto")
    write_labels(song, tmp_path / "song.json", source="song.wav")
    document = song.to_dict("song.wav")
    assert document == json.loads((tmp_path / "song.json").read_text())
    assert [row["label"] for row in document["segments"]] == song.labels
    assert document["bars"] == pytest.approx(song.bars)
