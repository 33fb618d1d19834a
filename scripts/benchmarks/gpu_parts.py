"""The parts of ``scripts.benchmarks.gpu``.

Each part yields the rows of one table as it measures them. Its docstring is the table's title.
What only one part needs is imported inside it, so that a broken package fails no other part.
"""

from __future__ import annotations

import functools
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.profiler import DeviceType, ProfilerActivity, profile

import torchchord
from scripts.common.corpora import first_song, songs_in, transcribe_to_table, write_song
from torchchord.cli.benchmark import timing
from torchchord.cli.benchmark.feed import parts_as_fed
from torchchord.cli.benchmark.material import RATE
from torchchord.cli.benchmark.measure import whole_model
from torchchord.cli.benchmark.verify import verify as verify_checks
from torchchord.corpus.cores import usable_cores
from torchchord.io import read_audio
from torchchord.model.methods import DEFAULT_METHOD, METHODS
from torchchord.runtime.devices import resolve_device
from torchchord.runtime.engine import Engine
from torchchord.runtime.pipeline import Intake, process_recording
from torchchord.runtime.settings import Request, Settings
from torchchord.runtime.threads import torch_threads

Rows = Iterator[dict[str, Any]]

CPU = torch.device("cpu")
_WAITS = ("StreamSynchronize", "EventSynchronize")
#: A name, the method, and whether beats are tracked.
MODELS = [
    ("default", DEFAULT_METHOD, False),
    ("pcr-gamma", "pcr-gamma", False),
    ("hmm", "hmm", False),
    ("default with beats", DEFAULT_METHOD, True),
]
#: A format, whether beats are tracked, and how many songs each of a GPU's workers is given.
FILES = [(".mp3", False, 128), (".wav", False, 256), (".flac", False, 32), (".mp3", True, 96)]
#: The test files that use a device. Others import packages that a GPU machine may lack.
DEVICE_TESTS = ["test_methods.py", "kernels", "runtime/live/test_listener.py"]


class Setup(NamedTuple):
    music: Path
    quick: bool

    @property
    def devices(self) -> list[torch.device]:
        """The GPU, if there is one, and then the CPU."""
        return list(dict.fromkeys([resolve_device("auto"), CPU]))

    @property
    def seconds(self) -> float:
        """The length of a song in a batch."""
        return 6 if self.quick else 240


def machine(setup: Setup) -> Rows:
    """The machine"""
    about = timing.hardware(setup.devices)
    yield {
        "GPU": ", ".join(about["gpus"]) or "none",
        "CPU": about["cpu"],
        "cores": about["cores"],
    } | about["versions"]


def verify(setup: Setup) -> Rows:
    """Results beside those of the CPU's plain path, as in `torchchord bench --verify`"""
    checks = list(verify_checks(setup.devices[:1], ["ogf1"] if setup.quick else list(METHODS)))
    for kind in dict.fromkeys(check.kind for check in checks):
        own = [check for check in checks if check.kind == kind]
        yield {
            "device": own[0].device,
            "check": kind,
            "passed": sum(check.passed for check in own),
            "of": len(own),
            "worst deviation": max(check.deviation or 0.0 for check in own),
        }
    if failed := [check.traceback or str(check) for check in checks if not check.passed]:
        raise AssertionError("\n".join(failed))


def tests(setup: Setup) -> Rows:
    """The tests that use a device"""
    import pytest

    outcomes, device = Counter[str](), setup.devices[0].type

    class Tally:
        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            outcomes[report.outcome] += report.when == "call" or not report.passed

    folder = Path(__file__).parents[2] / "tests"
    flags = ["--device", device, "-q", "--tb=short", "-p", "no:cacheprovider"]
    flags += ["-n", str(usable_cores() // 4)]
    flags += ["-k", "test_an_operator_gives_its_reference"] if setup.quick else []
    status = pytest.main([*(str(folder / name) for name in DEVICE_TESTS), *flags], [Tally()])
    yield {"device": device} | {name: outcomes[name] for name in ("passed", "failed", "skipped")}
    if status:
        raise AssertionError(f"pytest ended with {status!r}")


def songs(setup: Setup) -> Rows:
    """The songs, each on its own"""
    for path in songs_in(setup.music)[:8]:
        here, on_cpu = (
            process_recording(Settings(device=str(device)), str(path))
            for device in (setup.devices[0], CPU)
        )
        agreement = torchchord.evaluation.score_song(on_cpu.song, here.song).metrics["majmin"]
        yield {
            "song": path.name,
            "reader": here.ending.decoder,
            "seconds": round(here.song.duration),
            "key": here.song.key,
            "chords": len(here.song),
            "time with the CPU's label": f"{agreement:.2%}",
        }


@torch.inference_mode()
def model(setup: Setup) -> Rows:
    """The model alone, on a batch of four-minute songs that is on the device already"""
    song = torch.from_numpy(first_song(setup.music, setup.seconds))
    for device in setup.devices:
        sizes = [2] if setup.quick else [1, 8] if device == CPU else [1, 8, 32, 128]
        for name, method, with_beats in MODELS:
            recognizer = torchchord.recognizer(method, sample_rate=RATE).to(device)
            for size in sizes:
                waveforms = song.to(device).repeat(size, 1)
                lengths = torch.full((size,), len(song), device=device)
                work = whole_model(recognizer, waveforms, lengths, with_beats)
                with torch_threads(usable_cores()):
                    speed = timing.throughput(work, size * setup.seconds, device, 3)
                yield {
                    "model": name,
                    "device": str(device),
                    "batch": size,
                    "times real time": speed["median"],
                }


def files(setup: Setup) -> Rows:
    """The default, from files to a Parquet table with a worker for each core, without start-up"""
    real, workers = songs_in(setup.music)[:2], usable_cores()
    with tempfile.TemporaryDirectory() as folder:
        for suffix, beats, each in FILES:
            corpus = [path for path in real if path.suffix.lower() == suffix] or [
                write_song(
                    read_audio(path, sample_rate=RATE)[0].numpy(), Path(folder, f"{n}{suffix}")
                )
                for n, path in enumerate(real)
            ]
            for device in setup.devices:
                run = functools.partial(
                    transcribe_to_table, corpus, str(device), workers, beats=beats
                )
                many = workers * (each // 3 if device == CPU else each)
                seconds, many = (0.1, 0) if setup.quick else (3, many)
                speed = timing.steady_throughput(run, max(2, workers), 1, seconds, many)
                yield {
                    "format": suffix[1:].upper() + " with beats" * beats,
                    "device": str(device),
                    "times real time": speed["median"],
                    "per CPU second": speed["per_cpu_second"],
                }


def backward(setup: Setup) -> Rows:
    """A forward and backward pass over clips of 30 s, beside plain torchaudio and nnAudio"""
    from scripts.benchmarks import training

    device = setup.devices[0]
    for clips in [2] if setup.quick else [16] if device == CPU else [16, 256]:
        yield from training.beside_plain(device, clips, 2 if setup.quick else training.SECONDS)


def _profiled_batches(setup: Setup) -> Iterator[tuple[str, int, Any, float | None]]:
    """Without and with beats: a name, the songs in the batch, its profile and its peak memory."""
    device = setup.devices[0]
    count = 2 if setup.quick else 4 if device == CPU else 32
    activities = [ProfilerActivity.CPU] + [ProfilerActivity.CUDA] * (device.type == "cuda")
    with tempfile.TemporaryDirectory() as folder:
        song = write_song(first_song(setup.music, setup.seconds), Path(folder, "song.wav"))
        for name, boundaries in (("default", None), ("default with beats", "auto")):
            engine = Engine(Settings(request=Request(boundaries=boundaries), device=str(device)))
            parts = parts_as_fed(engine, str(song))
            _run_batch(engine, parts, count)
            timing.reset_peak_memory(device)
            with profile(activities=activities) as profiled:
                _run_batch(engine, parts, count)
            yield name, count, profiled.key_averages(), timing.peak_megabytes(device)


def _run_batch(engine: Engine, parts: list[Any], count: int) -> None:
    intake = Intake[int](engine)
    for key in range(count):
        for part in parts:
            intake.add(key, part)
    for _, result in intake.finish():
        if isinstance(result, Exception):
            raise result


def batch(setup: Setup) -> Rows:
    """One batch, from downsampled samples to transcriptions, and its ten costliest kernels"""
    for name, count, events, peak in _profiled_batches(setup):
        # Without a GPU, torch's operations stand in for kernels.
        kernels = {e: e.device_time_total for e in events if e.device_type == DeviceType.CUDA}
        kernels = kernels or {e: e.self_cpu_time_total for e in events if "::" in e.key}
        yield {
            "model": name,
            "kernel": f"all, for {count} songs",
            "ms": sum(kernels.values()) / 1000,
            "launches": sum(event.count for event in kernels),
            # The profiler itself calls cudaDeviceSynchronize, which our code never does.
            "waits": sum(e.count for e in events if e.key.endswith(_WAITS)),
            "peak MB": peak,
        }
        for event in sorted(kernels, key=kernels.get, reverse=True)[:10]:
            yield {
                "model": name,
                "kernel": event.key[:70],
                "ms": kernels[event] / 1000,
                "launches": event.count,
            }


def host(setup: Setup) -> Rows:
    """The host's share on four-minute MP3 files, in µs of CPU for each second of audio"""
    from scripts.benchmarks.host import host_costs

    sizes = {"seconds": 60, "songs_per_worker": 4} if setup.quick else {}
    yield host_costs(setup.music, setup.devices[0], **sizes)
