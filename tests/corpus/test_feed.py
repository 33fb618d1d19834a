"""The GPU's arrangement of workers and batches, with the CPU as its device."""

import multiprocessing
import os
import threading
from collections import defaultdict

import numpy as np
import pytest
import torch
from support import TUNE, cli, command_line, encode, outputs, play, write_wav

from torchchord import TorchchordError
from torchchord.core.limits import MAX_SAMPLE_RATE
from torchchord.corpus import ring, workers
from torchchord.corpus.device_worker import process
from torchchord.corpus.jobs import Arrival, Job
from torchchord.corpus.local import feed, local_engine
from torchchord.dsp.constant_q import reference_framing
from torchchord.dsp.downsampling import chunk_frames
from torchchord.features import NoteChroma
from torchchord.features.front_end import FrontEnd
from torchchord.io import read_features
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Request, Settings
from torchchord.temporal import HMM

either_start = pytest.mark.parametrize("start", ["fork", "spawn"])


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    """Songs of many lengths at three rates; the longest take several chunks."""
    folder, rng = tmp_path_factory.mktemp("music"), np.random.default_rng(0)
    for index, chords in enumerate([1, 2, 3, 4, 5, 7, 9, 11, 30, 55]):
        rate = (11025, 16000)[index % 2]
        samples = play(rng.choice(TUNE, chords), rate=rate)
        write_wav(folder / f"{index}.wav", samples + rng.normal(0, 0.003, len(samples)), rate)
    write_wav(folder / "one sample.wav", play()[:1])
    encode(folder / "compressed.mp3", "mp3", "mp3")
    return folder


@pytest.fixture(scope="module")
def plain(music, tmp_path_factory):
    """The labels of a run with no workers and no rounded shapes."""
    folder = tmp_path_factory.mktemp("plain")
    assert cli("transcribe", music, "-o", folder, "--jobs", 1).exit_code == 0
    return outputs(folder)


@pytest.fixture
def fed(music, tmp_path, monkeypatch):
    def run(start="fork", *flags):
        monkeypatch.setenv("TORCHCHORD_FEED", start)
        result = cli("transcribe", music, "-o", tmp_path / "fed", "--jobs", 2, *flags)
        assert result.exit_code == 0, result.stderr
        return outputs(tmp_path / "fed")

    return run


@either_start
def test_the_labels_are_the_same_and_one_thread_does_all_the_work(start, fed, plain, monkeypatch):
    real, threads = torch.nn.Module.__getattr__, set()

    def watched(self, name):
        threads.add(threading.get_ident())
        return real(self, name)

    # Every stage reads its tensors this way. A forked worker that did so would die.
    owner = os.getpid()
    monkeypatch.setattr(
        torch.nn.Module,
        "__getattr__",
        lambda *a: watched(*a) if os.getpid() == owner else os._exit(1),
    )
    assert fed(start) == plain
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("method", ["pcr-gamma", "hmm", "histogram"])
def test_other_front_ends_give_the_same_labels_too(method, music, fed, tmp_path):
    cli("transcribe", music, "-o", tmp_path / "plain", "--jobs", 1, "--method", method)
    assert fed("fork", "--method", method) == outputs(tmp_path / "plain")


def test_segments_and_imported_chroma_pass_through(labelled, tmp_path, monkeypatch):
    for name, count in (("a", 100), ("b", 130), ("c", 90), ("d", 91), ("e", 99)):
        rows = np.c_[0.05 * np.arange(count), np.random.default_rng(count).random((count, 24))]
        np.savetxt(tmp_path / f"{name}-bothchroma.csv", rows, delimiter=",")
    for start in ("", "spawn"):
        monkeypatch.setenv("TORCHCHORD_FEED", start)
        out = tmp_path / f"out{start}"
        cli("features", tmp_path, "-o", out, "--from", "nnls", "--kind", "scores")
        cli("features", labelled, "-o", out, "--segments", labelled)
    names = outputs(tmp_path / "out").keys()
    assert len(names) == 11
    for name in names:
        one, other = (read_features(tmp_path / folder / name) for folder in ("out", "outspawn"))
        assert torch.equal(one.edges, other.edges)
        torch.testing.assert_close(one.values, other.values, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("command", [["features"], ["transcribe", "--format", "jams"]])
def test_the_threads_that_write_never_call_torch(command, labelled, tmp_path):
    called = set()

    def note(frame, event, function):
        if event == "c_call":
            called.add(function.__module__ or type(function.__self__).__module__)

    threading.setprofile(note)
    try:
        cli(*command, labelled, "-o", tmp_path, "--beats", "auto", "--jobs", 1)
    finally:
        threading.setprofile(None)
    assert "posix" in called or "nt" in called
    assert not [name for name in called if name.startswith("torch")]


def test_a_spawned_worker_never_imports_torch(music, tmp_path):
    import subprocess

    done = subprocess.run(
        command_line("transcribe", music, "-o", tmp_path, "--jobs", 2),
        env=os.environ | {"TORCHCHORD_FEED": "spawn", "PYTHONPROFILEIMPORTTIME": "1"},
        capture_output=True,
        text=True,
    )
    imported = [line.rpartition("|")[2].strip() for line in done.stderr.splitlines()]
    assert done.returncode == 0
    assert (imported.count("torchchord.corpus.jobs"), imported.count("torch")) == (3, 1)


def test_the_device_sees_many_songs_at_once_in_few_shapes(fed, monkeypatch):
    shapes = defaultdict(list)

    def record(kind, name, shape_of):
        real = getattr(kind, name)

        def recording(self, given, **options):
            shapes[name].append(shape_of(self, given))
            return real(self, given, **options)

        monkeypatch.setattr(kind, name, recording)

    record(FrontEnd, "analyse", lambda self, lowered: [int(lowered.lengths) // self.stride])
    record(NoteChroma, "finish", lambda _, spectrum: spectrum.values.shape[:2])
    monkeypatch.setattr("torchchord.corpus.device_worker._LONGEST_WAIT", 600)
    fed()
    few = {base << power for base in (1, 3) for power in range(16)}
    assert {size for found in shapes.values() for shape in found for size in shape} <= few
    assert len(shapes["analyse"]) == 4  # one for each sample rate
    assert max(songs for songs, _ in shapes["finish"]) > 1


@either_start
def test_a_worker_that_is_killed_midway_costs_nothing(start, music, plain, monkeypatch):
    monkeypatch.setenv("TORCHCHORD_FEED", start)
    monkeypatch.setattr(ring, "_MOST", 1 << 20)  # so that no worker gets far ahead
    engine, killed = local_engine(Settings(request=Request(returns=False), device="cpu")), []

    def events():
        for event in feed(engine, [Job(str(path)) for path in music.iterdir()], 2):
            if not killed and isinstance(event, Arrival) and event.job.source.endswith("9.wav"):
                killed.extend(multiprocessing.active_children())
                for child in killed:
                    child.kill()
            yield event

    found = {os.path.basename(o.job.source)[:-3] + "lab": o.data for o in process(engine, events())}
    assert killed and found == plain


def test_workers_that_cannot_start_end_the_run(monkeypatch):
    monkeypatch.setattr(workers, "work", lambda *_: os._exit(1))
    with pytest.raises(TorchchordError, match="die as they start"):
        list(workers.run_workers(iter, [Job("a")], 1, "fork"))


OUT_OF_MEMORY = [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory (MPS")]


@pytest.mark.parametrize("error", OUT_OF_MEMORY, ids=["cuda", "mps"])
@pytest.mark.parametrize("stage", ["analyse", "finish", "decode"])
def test_running_out_of_memory_anywhere_costs_nothing(stage, error, fed, plain, monkeypatch):
    kind = {"analyse": FrontEnd, "finish": NoteChroma, "decode": HMM}[stage]
    real, attempt, refused, places = getattr(kind, stage), Engine._attempt, [], []

    def small_device(self, given, **options):
        """Some single chunks and songs do not fit either."""
        frames = (
            given.lengths // self.stride if stage == "analyse" else given.values[..., 0].numel()
        )
        if places[-1].few_shapes and frames > 300:
            refused.append(frames)
            raise error
        return real(self, given, **options)

    monkeypatch.setattr(Engine, "_attempt", lambda *a: places.append(a[3]) or attempt(*a))
    monkeypatch.setattr(kind, stage, small_device)
    assert fed() == plain
    assert refused and not all(place.few_shapes for place in places)


def test_another_error_fails_only_the_song_that_causes_it(music, tmp_path, monkeypatch):
    real = NoteChroma.finish

    def fussy(self, spectrum, **options):
        if (spectrum.durations == 6).any():
            raise RuntimeError("no\nthanks")
        return real(self, spectrum, **options)

    monkeypatch.setattr(NoteChroma, "finish", fussy)
    monkeypatch.setenv("TORCHCHORD_FEED", "fork")
    messages = cli("transcribe", music, "-o", tmp_path).stderr
    assert "2.wav: RuntimeError: no\n" in messages and "11 done, 0 skipped, 1 failed" in messages


def test_a_ring_never_overwrites_what_is_unread(monkeypatch):
    shared, rng = ring.Ring(1024), np.random.default_rng(0)
    unread, checked = [], []

    def read_one(_):
        span, value = unread.pop(0)
        checked.append((shared.view(span) == value).all())
        shared.release()

    monkeypatch.setattr(ring.time, "sleep", read_one)
    framing = reference_framing(MAX_SAMPLE_RATE)
    longest = framing.span(chunk_frames(framing))
    for value, size in enumerate([longest, *rng.integers(1, longest, 60)]):
        unread.append((shared.write(np.full(size, value, np.float32)), value))
    assert len(checked) > 50 and all(checked)
