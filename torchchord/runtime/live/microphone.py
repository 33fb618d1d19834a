"""Blocks from a sound device, through sounddevice and PortAudio."""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchchord.core.errors import InputError, UsageError, bad_file, missing_extra, warn_of

#: The seconds by which a block may be late without any audio having been lost.
_JITTER = 0.15
#: Late blocks arrive in one burst, so audio that is still missing after this many seconds is lost.
_PATIENCE = 0.3
#: A sound card's clock may be slower than the computer's by this share.
_DRIFT = 1e-3
_BLOCK_SECONDS = 0.02
#: The most blocks that may wait for a busy listener (30 s). The clock notices dropped blocks.
_MOST_WAITING = 1500
#: A device counts as lost after this many waits of 0.1 s. Counting waits rather than seconds lets
#: a process go on after it was suspended.
_MOST_WAITS = 40


class TimedBlock(NamedTuple):
    #: (samples, channels).
    samples: np.ndarray
    #: When the block arrived, in seconds on a monotonic clock.
    time: float
    #: Whether the sound system says that samples before these were lost.
    overrun: bool = False


class Gap(NamedTuple):
    samples: int


class Clock:
    """Passes blocks on, with a :class:`Gap` wherever their arrival times show that audio was lost.

    A sound system may report an overrun, but not its length, and some report nothing at all.
    """

    def __init__(self, rate: int) -> None:
        self._rate, self._samples = rate, 0
        #: When the first sample would have arrived, judged by the most punctual recent block.
        self._start: float | None = None
        self._held: list[TimedBlock] = []
        self._least_lateness = np.inf

    def admit(self, block: TimedBlock) -> list[np.ndarray | Gap]:
        self._samples += len(block.samples)
        start = block.time - self._samples / self._rate
        self._start = start if self._start is None else self._start
        lateness = start - self._start
        self._held.append(block)
        # Blocks from before an overrun cannot show how much audio it lost.
        self._least_lateness = lateness if block.overrun else min(self._least_lateness, lateness)
        overruns = [index for index, held in enumerate(self._held) if held.overrun]
        if lateness <= _JITTER and not overruns:
            self._start += min(lateness, _DRIFT * len(block.samples) / self._rate)
            return self.release()
        if block.time - self._held[overruns[0] if overruns else 0].time < _PATIENCE:
            return []
        lost = max(0, round(self._least_lateness * self._rate))
        blocks = self.release()
        self._samples += lost
        blocks.insert(overruns[0] if overruns else 0, Gap(lost))
        return blocks

    def release(self) -> list[np.ndarray | Gap]:
        """The blocks that were held back."""
        held, self._held, self._least_lateness = self._held, [], np.inf
        return [block.samples for block in held]


def _sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError:
        raise missing_extra("sounddevice", "live") from None
    except OSError as error:
        raise UsageError(
            f"the microphone needs the PortAudio library ({error}). On Debian and Ubuntu: "
            "apt install libportaudio2"
        ) from None
    except Exception as error:  # PortAudioError cannot be named, since the import has failed
        raise InputError(f"the sound system cannot be started ({error})") from None
    return sounddevice


def input_devices() -> list[dict[str, Any]]:
    """sounddevice's description of each input, with a key ``default`` added."""
    sounddevice = _sounddevice()
    default = sounddevice.default.device[0]
    devices = [own for own in sounddevice.query_devices() if own["max_input_channels"]]
    if not devices:
        raise InputError("no microphone or other sound input was found; '-' reads standard input")
    return [own | {"default": own["index"] == default} for own in devices]


def _chosen(wanted: str | None) -> dict[str, Any]:
    devices = input_devices()
    if wanted is None:
        return max(devices, key=lambda device: device["default"])
    found = [device for device in devices if wanted in (str(device["index"]), device["name"])]
    if not (found or wanted.isdigit()):
        found = [device for device in devices if wanted.lower() in device["name"].lower()]
    # Windows lists a device once for each of its sound interfaces.
    usual = {device["hostapi"] for device in devices if device["default"]}
    interface = min(found, key=lambda device: device["hostapi"] not in usual, default=None)
    found = [device for device in found if interface and device["hostapi"] == interface["hostapi"]]
    if len(found) != 1:
        how_many = "several sound inputs match" if found else "no sound input matches"
        raise UsageError(f"{how_many} {wanted!r}; --list-devices gives their numbers")
    return found[0]


class Microphone:
    """A sound input, chosen by its number or a part of its name. None is the default input."""

    def __init__(self, wanted: str | None, rate: int | None, channels: int | None) -> None:
        device = _chosen(wanted)
        self.name, self._index = device["name"], device["index"]
        self.rate = rate or round(device["default_samplerate"])
        self._channels = channels or min(2, device["max_input_channels"])
        self._waiting: queue.Queue[TimedBlock] = queue.Queue(_MOST_WAITING)

    def blocks(self, stopped: Callable[[], bool]) -> Iterator[np.ndarray]:
        """Yield (samples, channels) blocks until ``stopped``. Silence replaces lost audio."""
        clock, samples = Clock(self.rate), 0
        with self._recording(round(_BLOCK_SECONDS * self.rate)) as stream:
            for arrival in self._arrivals(stream, stopped):
                for block in clock.release() if arrival is None else clock.admit(arrival):
                    if isinstance(block, Gap):
                        yield from self._silence(block.samples, samples / self.rate)
                        samples += block.samples
                    else:
                        yield block
                        samples += len(block)

    def _arrivals(self, stream: Any, stopped: Callable[[], bool]) -> Iterator[TimedBlock | None]:
        """Yield each block as it arrives, and None at the end."""
        waits = 0
        while not stopped() and waits < _MOST_WAITS and (not waits or stream.active):
            try:
                yield self._waiting.get(timeout=0.1)
                waits = 0
            except queue.Empty:
                waits += 1
        yield None
        if not stopped():
            raise bad_file(self.name, "the sound device was lost, or gives no samples")

    def _silence(self, samples: int, moment: float) -> Iterator[np.ndarray]:
        lost = f"{samples / self.rate:.2f} s of audio were lost, and are heard as silence"
        warn_of(self.name, f"overrun at {moment:.1f} s: {lost}")
        for left in range(samples, 0, -self.rate):
            yield np.zeros((min(left, self.rate), self._channels), np.float32)

    def _receive(self, samples: np.ndarray, count: int, times: Any, status: Any) -> None:
        block = TimedBlock(samples.copy(), time.monotonic(), status.input_overflow)
        with contextlib.suppress(queue.Full):
            self._waiting.put_nowait(block)

    @contextlib.contextmanager
    def _recording(self, size: int) -> Iterator[Any]:
        sounddevice = _sounddevice()
        try:
            stream = sounddevice.InputStream(
                self.rate, size, self._index, self._channels, "float32", 0.1, callback=self._receive
            )
            stream.start()
        except sounddevice.PortAudioError as error:
            raise bad_file(self.name, f"the sound device cannot be opened ({error})") from None
        try:
            yield stream
        finally:
            stream.close()
