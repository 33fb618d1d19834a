"""Recordings in any form, and many of them, from Python."""

import io
import itertools
import multiprocessing
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import play

import torchchord
from torchchord import InputError, InputWarning, UsageError, transcribe, transcribe_many
from torchchord.io import read_audio


def test_every_form_of_a_recording_gives_the_samples_of_its_file(clips, tmp_path):
    for name, data in clips.items():
        (path := tmp_path / name).write_bytes(data)
        samples, rate = read_audio(path)
        decoded = SimpleNamespace(data=samples[None], sample_rate=rate)
        with path.open("rb") as file:
            for form in (
                data,
                bytearray(data),
                file,
                io.BytesIO(data),
                {"bytes": data, "path": None},
                {"bytes": None, "path": str(path)},
                {"array": samples.numpy(), "sampling_rate": rate, "path": "elsewhere.wav"},
                SimpleNamespace(get_all_samples=lambda decoded=decoded: decoded),
            ):
                found, own = read_audio(form)
                assert own == rate
                torch.testing.assert_close(found, samples)
    assert transcribe(clips["D.mp3"], method="ogf1").labels == ["D:maj"]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: read_audio(b"junk" * 99999), InputError, "the audio: not audio"),
        (lambda: read_audio(b"#EXTM3U\nfile:///a.wav\n"), InputError, "a playlist"),
        (lambda: read_audio(None), UsageError, "not NoneType"),
        (lambda: read_audio(io.StringIO("a")), UsageError, "binary mode"),
        (lambda: transcribe(["a.wav", "b.wav"]), UsageError, "use transcribe_many"),
        (lambda: transcribe({"id": b"x" * 999}), UsageError, "needs 'bytes'"),
        (lambda: transcribe(b"", 44100), UsageError, "brings its own"),
        (lambda: transcribe_many("a.wav"), UsageError, "use transcribe"),
        (lambda: transcribe_many(3), UsageError, "not int"),
        (lambda: transcribe_many([], errors="ignore"), UsageError, "'raise' or 'return'"),
        (lambda: transcribe_many([], jobs=0), UsageError, "jobs"),
        (lambda: transcribe_many([], beats=[1, 2]), UsageError, "'auto' or None"),
        (lambda: transcribe_many([], method="ogf1", colour=1), UsageError, "no option"),
    ],
)
def test_a_wrong_argument_gets_one_short_sentence(call, error, words):
    with pytest.raises(error, match=words) as caught:
        call()
    assert len(str(caught.value)) < 160


@pytest.mark.parametrize(("jobs", "feed"), [(1, ""), (2, ""), (2, "spawn")])
def test_results_come_in_order_with_errors_in_their_place(jobs, feed, clips, labelled, monkeypatch):
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    path = labelled / "song0.wav"
    good = [path, *clips.values(), path, {"array": play(), "sampling_rate": 22050}]
    results = list(
        transcribe_many(iter([b"junk", *good, None, "lost.wav"]), errors="return", jobs=jobs)
    )
    for source, song in zip(good, results[1:], strict=False):
        alone = transcribe(source)
        assert (song.labels, song.key, song.duration) == (alone.labels, alone.key, alone.duration)
        np.testing.assert_allclose(song.confidences, alone.confidences, atol=5e-3)
    errors = [str(result).partition(":")[0] for result in results if type(result) is InputError]
    assert errors == ["recording 0", "recording 10", "lost.wav"] and len(results) == 12


def test_an_error_is_raised_after_the_results_before_it(clips):
    def failing():
        yield clips["C.wav"][:-40000]
        raise KeyError("mine")

    for sources, error in ((failing(), KeyError), ([clips["C.wav"][:-40000], b""], InputError)):
        results = transcribe_many(sources, method="ogf1")
        with pytest.warns(InputWarning, match="recording 0: only partly"):
            assert next(results).labels == ["C:maj"]
        with pytest.raises(error):
            next(results)
    assert list(transcribe_many([])) == []


def test_an_endless_iterable_is_read_lazily_and_may_fill_one_array():
    counter, samples = itertools.count(), np.zeros(4000, np.float32)
    chords = [play([label], 0.5, 8000) for label in ("C:maj", "A:min")]

    def endless():
        for index in counter:
            samples[:] = chords[index % 2]
            yield samples

    results = transcribe_many(endless(), 8000, method="ogf1", jobs=2)
    assert [song.labels for song in itertools.islice(results, 4)] == [["C:maj"], ["A:min"]] * 2
    results.close()
    assert next(counter) < 2000 and not multiprocessing.active_children()


@pytest.mark.parametrize("feed", ["", "spawn"])
@pytest.mark.slow
def test_a_script_needs_no_guard_and_may_have_used_threads(feed, labelled, tmp_path):
    (tmp_path / "script.py").write_text(
        "import glob, torch, torchchord\n"
        "torch.set_num_threads(2)\n"
        "torch.nn.Conv1d(64, 64, 9)(torch.ones(8, 64, 4000)).exp().sum()\n"
        f"print(len(list(torchchord.transcribe_many(glob.glob('{labelled}/*.wav'), jobs=2))))\n"
    )
    command, environment = [sys.executable, tmp_path / "script.py"], {"TORCHCHORD_FEED": feed}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=120)
    assert done.stdout == b"6\n", done.stderr


def test_it_runs_in_a_data_loaders_worker(clips):
    def labels(batch):
        return [song.labels for song in torchchord.transcribe_many(batch, method="ogf1", jobs=2)]

    data = [clips["C.wav"], clips["A.wav"]]
    loader = torch.utils.data.DataLoader(
        data, 2, num_workers=1, collate_fn=labels, multiprocessing_context="fork"
    )
    assert list(loader) == [[["C:maj"], ["A:maj"]]]


def test_a_source_whose_own_decoder_raises_fails_alone(clips):
    def broken():
        raise RuntimeError("bad packet")

    sources = [
        SimpleNamespace(get_all_samples=broken),
        SimpleNamespace(read=broken),
        clips["C.wav"],
    ]
    first, second, song = transcribe_many(sources, method="ogf1", errors="return", jobs=1)
    assert isinstance(first, InputError) and str(second) == "recording 1: bad packet"
    assert song.labels == ["C:maj"]


def test_a_large_recording_in_memory_is_not_sent_to_a_worker(clips, monkeypatch):
    from torchchord.corpus import local, workers

    real, sent = workers._Worker.send, []
    monkeypatch.setattr(workers._Worker, "send", lambda *a: sent.append(a[1]) or real(*a))
    monkeypatch.setattr(local, "_MOST_BYTES_SENT", len(clips["C.wav"]) - 1)
    names = ["D.mp3", "F.ogg", "C.wav", "G.m4a", "D.mp3"]
    songs = torchchord.transcribe_many([clips[name] for name in names], jobs=2, method="ogf1")
    assert [song.labels[0][0] for song in songs] == [name[0] for name in names]
    assert sorted(job.id for job in sent if job) == ["0", "1", "3", "4"]
