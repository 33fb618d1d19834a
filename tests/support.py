"""Signals and helpers that the tests share."""

import contextlib
import io
import json
import subprocess
import sys
import tarfile
import zipfile

import av
import numpy as np
import soundfile
import torch
from click.testing import CliRunner
from torch.utils._python_dispatch import TorchDispatchMode

from torchchord import Frames, Transcription
from torchchord.chords.labels import parse_chord
from torchchord.cli import main

TUNE = ["C:maj", "A:min", "F:maj", "G:maj"]
DEVICES = [
    "cpu",
    *["cuda"] * torch.cuda.is_available(),
    *["mps"] * torch.backends.mps.is_available(),
]


def play(labels=TUNE, seconds=2.0, rate=22050, cents=0.0, pulse=0.5):
    """Each chord over its bass, struck once a pulse; a pulse of None holds it."""
    t = np.arange(round(seconds * rate)) / rate
    envelope = 1.0 if pulse is None else np.exp(-2 * (t % pulse))
    parts = []
    for label in labels:
        chord, wave = parse_chord(label), 0 * t
        if chord:
            pitches = [55 + (chord.root + tone - 55) % 12 for tone in chord.tones]
            for pitch in [38 + (chord.root + chord.bass - 38) % 12, *pitches]:
                hertz = 440 * 2 ** ((pitch - 69 + cents / 100) / 12)
                wave += sum(0.5**k * np.sin(2 * np.pi * k * hertz * t) for k in (1, 2, 3))
        parts.append(0.15 * wave * envelope)
    return np.concatenate(parts).astype(np.float32)


def timed(labels=TUNE, seconds=2.0):
    edges = seconds * np.arange(len(labels) + 1)
    return Transcription(np.column_stack([edges[:-1], edges[1:]]), list(labels))


def heard(song, count=4, seconds=2.0):
    """The label in the middle of each chord."""
    middles = seconds * (np.arange(count) + 0.5)
    return [song.labels[i] for i in np.searchsorted(song.intervals[:, 1], middles)]


@contextlib.contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def write_wav(path, samples=None, rate=22050, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        soundfile.write(
            file, play(rate=rate) if samples is None else samples, rate, format="WAV", **options
        )
    return path


def encode(path, codec, container, rate=48000, layout="mono", samples=None, options=None, tags=()):
    samples = play(rate=rate) if samples is None else samples
    with av.open(str(path), "w", format=container, container_options=options or {}) as file:
        file.metadata.update(tags)
        stream = file.add_stream(codec, rate=rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = rate, 0
        file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return path


def random_frames(lengths, features, seed=0, hop=0.1, dtype=torch.float64, unit="frames"):
    """Positive values, with NaN on the padding."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.rand(len(lengths), max(lengths), features, generator=generator, dtype=dtype)
    frames = Frames.from_hop(values + 0.01, torch.tensor(lengths), hop=hop)
    values = frames.values.masked_fill(~frames.mask[..., None], torch.nan)
    return Frames(values, frames.lengths, frames.edges, hop, unit)


def distance(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm())


def outputs(folder):
    """Every file under a folder but its manifest."""
    files = (p for p in folder.rglob("*") if p.is_file() and not p.match(".torchchord-*.jsonl"))
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in files}


class Counter(TorchDispatchMode):
    """Counts torch's operations."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.namespace in ("aten", "torchchord")
        return function(*args, **(kwargs or {}))


def cli(*arguments, stdin=None):
    return CliRunner().invoke(main, [str(a) for a in arguments], stdin, catch_exceptions=False)


def command_line(*arguments):
    return [sys.executable, "-m", "torchchord", *map(str, arguments)]


@contextlib.contextmanager
def running(command, **options):
    """``Popen`` alone would wait for ever for a process that a failed test leaves behind."""
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_tar(path, members, mode="w"):
    """``members`` are pairs of a name and bytes."""
    with tarfile.open(path, mode) as tar:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return path


def write_zip(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return path


def write_parquet(path, members, rows=2):
    import pyarrow.parquet

    audio = [{"bytes": data, "path": name} for name, data in members]
    table = pyarrow.table({"genre": ["pop"] * len(audio), "audio": audio})
    pyarrow.parquet.write_table(table, path, row_group_size=rows)
    return path


def table_rows(path):
    """By id, which none may share."""
    if path.suffix == ".jsonl":
        rows = list(map(json.loads, path.read_text().splitlines()))
    else:
        import pyarrow.parquet

        rows = pyarrow.parquet.read_table(path).to_pylist()
    assert len({row["id"] for row in rows}) == len(rows)
    return {row["id"]: row for row in rows}
