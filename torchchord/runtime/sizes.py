"""How much goes to a device at once, and in which shapes."""

from __future__ import annotations

from dataclasses import dataclass

import torch

#: What one frame needs at the peak of the largest method, per label and apart from the labels.
_BYTES_PER_FRAME, _BYTES_PER_LABEL = 8192, 64
#: What the analysis needs per downsampled sample.
_BYTES_PER_SAMPLE = 96
#: The memory of a batch where the device's own is not known. A CPU gains nothing from more.
_DEFAULT_ROOM = 256 << 20
_MOST_PACKED_SAMPLES = 6 << 20


def round_up(size: int) -> int:
    """To the next of 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= size else power


def round_down(size: int) -> int:
    """To the same sizes."""
    power = 1 << (size.bit_length() - 1)
    return power * 3 // 2 if power * 3 // 2 <= size else power


@dataclass(frozen=True)
class Place:
    """A device, and whether to spare it new shapes: each costs a cuFFT plan, or a graph on MPS."""

    device: torch.device
    few_shapes: bool

    def songs(self, count: int) -> int:
        return round_up(count) if self.few_shapes else count

    def frames(self, count: int) -> int:
        return round_up(max(count, 64)) if self.few_shapes else count


@dataclass
class Budget:
    """It shrinks when the device runs out of memory."""

    #: Padded frames in a batch of songs.
    batch_frames: int
    #: Downsampled samples in one analysis.
    packed_samples: int

    @classmethod
    def of(cls, device: torch.device, labels: int) -> Budget:
        """On a GPU, what fits a quarter of its memory."""
        room = _DEFAULT_ROOM
        if device.type == "cuda":
            room = torch.cuda.mem_get_info(device)[0] // 4
        elif device.type == "mps":
            room = torch.mps.recommended_max_memory() // 4
        return cls(
            room // (_BYTES_PER_FRAME + _BYTES_PER_LABEL * labels),
            min(room // _BYTES_PER_SAMPLE, _MOST_PACKED_SAMPLES),
        )
