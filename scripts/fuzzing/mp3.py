"""Mutate MP3 files for our own reader, with numba's bounds checking on. Seeded.

usage: python -m scripts.fuzzing.mp3 [FILE...] [--runs N] [--seconds S] [--seed N]

A finding is an error in a kernel, a sample that is not finite, or a file that the reader takes
though FFmpeg would warn of it or find another length. It is kept as ``finding.mp3``.
"""

from __future__ import annotations

import argparse
import io
import itertools
import os
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import av
import numpy as np

from torchchord.core.errors import InputError
from torchchord.dsp.constant_q import constant_q_framing
from torchchord.dsp.fourier import fourier_framing
from torchchord.runtime.reading import LOW_BAND, Ending, Reader


def encoded(rate: int, layout: str, bit_rate: int, header: bool, rng: np.random.Generator) -> bytes:
    """Bursts of noise, which call for every kind of block."""
    size, file = 24 * 576, io.BytesIO()
    samples = rng.uniform(-1, 1, (2, size)) * np.exp(-(np.arange(size) % 4000) / 300)
    samples[1] = np.where(np.arange(size) < size // 2, samples[0], samples[1])
    with av.open(file, "w", "mp3", container_options={"write_xing": str(int(header))}) as container:
        stream = container.add_stream("mp3", rate, layout=layout, bit_rate=bit_rate)
        frame = av.AudioFrame.from_ndarray(samples.astype("f4"), "fltp", "stereo")
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def mutated(original: bytes, rng: np.random.Generator) -> bytes:
    data = np.frombuffer(original, np.uint8).copy()
    syncs = np.flatnonzero((data[:-40] == 255) & (data[1:-39] & 246 == 242))
    for kind in rng.integers(7, size=rng.integers(1, 4)):
        anywhere, frame = rng.integers(len(data)), rng.choice(syncs) % len(data)
        if kind == 0:
            data[anywhere] = rng.integers(256)
        elif kind == 1:  # the main data
            part = data[frame + 38 :][: rng.integers(60)]
            part[:] = rng.choice([0, 255, rng.integers(256)], len(part))
        elif kind in (2, 3, 4):  # the header and the side information
            data[(frame + rng.integers(2, 38)) % len(data)] ^= 1 << rng.integers(8)
        elif kind == 5:  # the tags and the encoder's header
            data[anywhere % 240] = rng.integers(256)
        else:
            data = data[anywhere // 3 :] if rng.integers(2) else data[: len(data) - anywhere // 3]
    return data.tobytes()


def ending(reader: Reader, path: Path) -> Ending | None:
    try:
        *chunks, last = reader.read(str(path))
    except InputError:
        return None
    assert all(np.isfinite(chunk.samples).all() for chunk in chunks)
    return last


def check(path: Path, rng: np.random.Generator) -> str:
    rule, top = (fourier_framing, constant_q_framing)[rng.integers(2)], rng.choice([0, 4500])
    ours = ending(Reader(rule, top=top), path)
    if ours is None or ours.decoder != LOW_BAND:
        return "left to FFmpeg"
    theirs = ending(Reader(rule, numba=False, low_band=False), path)
    if theirs is None and not path.read_bytes().startswith((b"ID3", b"\xff")):
        return "cut within a frame and not recognised by FFmpeg"
    assert theirs and theirs._replace(decoder=LOW_BAND) == ours, (ours, theirs)
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="more files to start from")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seconds", type=float, default=1800)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, counts = np.random.default_rng(arguments.seed), Counter[str]()
    forms = itertools.product((44100, 32000, 22050), ("mono", "stereo"), (48000, 160000), (0, 1))
    originals = [encoded(*form, rng) for form in forms] + [f.read_bytes() for f in arguments.files]
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        # numba reads these as it is imported, and its cache cannot tell checked code from other.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=folder, TORCHCHORD_KERNELS="on")
        import numba

        assert numba.config.BOUNDSCHECK
        path, end = Path(folder, "mutated.mp3"), time.monotonic() + arguments.seconds
        while counts.total() != arguments.runs and time.monotonic() < end:
            path.write_bytes(data := mutated(originals[rng.integers(len(originals))], rng))
            try:
                counts[check(path, rng)] += 1
            except Exception:
                Path("finding.mp3").write_bytes(data)
                raise
    print(", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
