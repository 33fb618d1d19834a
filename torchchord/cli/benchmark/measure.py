"""The measurements behind ``torchchord bench``."""

from __future__ import annotations

import copy
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchchord.cli.benchmark.feed import measure_feed, raise_failures, repeated_jobs, verdicts
from torchchord.cli.benchmark.material import RATE
from torchchord.cli.benchmark.timing import (
    hardware,
    peak_megabytes,
    reset_peak_memory,
    steady_throughput,
    throughput,
)
from torchchord.core.errors import InputError, InputWarning
from torchchord.core.metre import Overrides
from torchchord.core.options import Progress
from torchchord.core.steps import Wanted
from torchchord.core.tensors import moved
from torchchord.corpus.local import local_engine, run_locally
from torchchord.io.audio.files import open_audio, read_audio
from torchchord.model.on_beats import on_beats, track
from torchchord.model.recognizer import Recognizer, add_beats, score, smooth
from torchchord.runtime.batches import front_end_of
from torchchord.runtime.devices import using
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Settings

STAGES = ("transfer", "features", "scoring", "temporal", "model")


def _decode(paths: Sequence[str]) -> float:
    seconds = 0.0
    for path in paths:
        with open_audio(path) as stream:
            seconds += sum(map(len, stream)) / stream.rate
    return seconds


def readable(paths: Sequence[str], progress: Progress) -> dict[str, float]:
    """The seconds of each file that can be read. The others get a warning."""
    seconds = {}
    for index, path in enumerate(paths):
        progress("reading", index, len(paths))
        try:
            seconds[path] = _decode([path])
        except InputError as error:
            warnings.warn(f"{error}; it is left out", InputWarning, stacklevel=1)
    if not seconds:
        raise InputError("none of the files can be read")
    return seconds


def _transcribe(engine: Engine, paths: Sequence[str], workers: int, count: int) -> float:
    outcomes = list(run_locally(engine, repeated_jobs(paths, count), workers))
    raise_failures(outcomes)
    return sum(outcome.seconds for outcome in outcomes)


def whole_model(
    model: Recognizer, waveforms: Tensor, lengths: Tensor, with_beats: bool
) -> Callable[[], object]:
    """A call that takes a batch on the device to its path or, with beats, to its transcriptions."""
    if not with_beats:
        return lambda: model(waveforms, lengths, scores=False)
    model = add_beats(copy.deepcopy(model))
    durations = (lengths / front_end_of(model).sample_rate).tolist()

    def run() -> object:
        frames, wanted = model.features(waveforms, lengths, wanted=Wanted(fixed_hop=True)), Wanted()
        return on_beats(model, frames, track(model, frames, wanted, durations, Overrides()), wanted)

    return run


@torch.inference_mode()
def _stages(
    settings: Settings, device: torch.device, songs: Sequence[Tensor], repeats: int
) -> tuple[dict[str, Any], Tensor]:
    """Each stage alone on one batch that is already decoded, and the path that results."""
    model = settings.model.build(RATE).to(device)
    host = pad_sequence(list(songs), batch_first=True)
    host = host.pin_memory() if device.type == "cuda" else host
    lengths = torch.tensor([len(song) for song in songs], device=device)
    reset_peak_memory(device)
    waveforms = host.to(device)
    frames = model.features(waveforms, lengths)
    scored, _ = score(model, frames, None, Wanted())
    work: dict[str, Callable[[], object]] = {
        "transfer": lambda: moved(host, device),
        "features": lambda: model.features(waveforms, lengths),
        "scoring": lambda: score(model, frames, None, Wanted()),
        "temporal": lambda: smooth(model.temporal, scored, Wanted()),
        "model": whole_model(model, waveforms, lengths, settings.request.needs_beat_tracker),
    }
    if device.type == "cpu":
        del work["transfer"]
    seconds = sum(map(len, songs)) / RATE
    speeds = {name: throughput(job, seconds, device, repeats) for name, job in work.items()}
    row = {"device": str(device), "batch_size": len(songs), "stages": speeds}
    path = model(waveforms, lengths, scores=False).path.cpu()
    return row | {"peak_megabytes": peak_megabytes(device)}, path


def benchmark(
    durations: Mapping[str, float],
    choices: Sequence[Settings],
    batch_sizes: Sequence[int],
    devices: Sequence[torch.device],
    repeats: int,
    workers: int,
    feed_only: Sequence[str] = (),
    progress: Progress = lambda stage, done, total: None,
) -> dict[str, Any]:
    """Speeds in multiples of real time. Other devices are compared with the CPU if it is there."""
    devices = sorted(devices, key=lambda device: device.type != "cpu")
    paths, seconds, cpu = list(durations), sum(durations.values()), torch.device("cpu")
    songs = [read_audio(path, sample_rate=RATE)[0] for path in paths[: max(batch_sizes)]]
    batches, files, feed = [], [], []
    done, total = itertools.count(), len(choices) * len(devices) * (len(batch_sizes) + 2)
    for settings in choices:
        method, options = settings.described()
        about = {"method": method, "options": options}
        for size in batch_sizes:
            batch = list(itertools.islice(itertools.cycle(songs), size))
            results = []
            for device in devices:
                progress(f"{method} on {device}, batches of {size}", next(done), total)
                with using(device):
                    results.append(_stages(settings, device, batch, repeats))
            (base, base_path), *others = results
            for row, path in others if devices[0] == cpu else ():
                row["times_cpu"] = (
                    row["stages"]["model"]["median"] / base["stages"]["model"]["median"]
                )
                row["agreement"] = float((path == base_path)[base_path >= 0].float().mean())
            batches += [about | row for row, _ in results]
        for device in devices:
            progress(f"{method} on {device}, from files", next(done), total)
            engine = local_engine(replace(settings, device=str(device)))
            run = functools.partial(_transcribe, engine, paths, workers)
            speed = steady_throughput(run, max(2, workers), repeats)
            files.append(about | {"device": str(device), "speed": speed})
            progress(f"{method} on {device}, the feed", next(done), total)
            feed += measure_feed(engine.settings, [*paths, *feed_only], repeats, workers)
    report = {
        "hardware": hardware(devices),
        "audio": {"files": len(paths), "seconds": seconds},
        "repeats": repeats,
        "workers": workers,
        "decoding": throughput(lambda: _decode(paths), seconds, cpu, repeats),
        "batches": batches,
        "end_to_end": files,
        "feed": feed,
    }
    return report | {"verdicts": verdicts(report)}
