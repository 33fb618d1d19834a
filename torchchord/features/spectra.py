"""Front ends for networks that want more than chroma: the spectrum itself, and its notes."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchchord.features import notes
from torchchord.features.cqt import constant_q
from torchchord.features.decimation import Decimator
from torchchord.features.front_end import FrontEnd
from torchchord.features.note_chroma import NoteChroma
from torchchord.features.tuning import checked_tuning
from torchchord.frames import Frames, cleaned, newest_frames
from torchchord.lowering.spectrum import ATTENUATION_DB, Bins
from torchchord.options import ASSUMED_RATE, Trainable, checked_option, checked_trainable
from torchchord.tensors import hold, valid_mask


def hann_kernels(cycles: Tensor, quality: float, half: int) -> Tensor:
    """(2 * half, 2 * bins), real then imaginary, for (bins,) frequencies in cycles per sample.

    Each is ``quality`` cycles under a Hann window that sums to the root of its length.
    """
    time, lengths = torch.arange(-half, half, dtype=cycles.dtype)[:, None], quality / cycles
    windows = (math.pi * (time / lengths).clamp(-0.5, 0.5)).cos().square()
    windows = windows * lengths.sqrt() / windows.sum(0)
    angles = 2 * math.pi * cycles * time
    return torch.cat([windows * angles.cos(), windows * angles.sin()], 1)


class CQT(FrontEnd):
    """The magnitudes of a constant-Q transform, lowest bin first, scaled as by ``librosa.cqt``.

    As there, frame ``t`` is centred on ``t * hop``. So its edges lie half a hop to each side.

    Args:
        sample_rate: of the waveforms, in Hz.
        lowest_note: the MIDI number of the first bin. 24 is C1.
        octaves: how many there are.
        bins_per_octave: also sets the windows' lengths, so that neighbouring bins just part.
        hop: seconds per frame. The nearest whole number of samples is taken.
        tuning: the pitch of A in Hz.
        trainable: True, or ``"kernels"``.
    """

    kernels: Tensor

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
        *,
        lowest_note: float = 24,
        octaves: int = 7,
        bins_per_octave: int = 12,
        hop: float = 512 / 22050,
        tuning: float = 440,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("kernels",))
        self.bins = bins = Bins(
            checked_option("lowest_note", lowest_note),
            checked_option("octaves", octaves),
            checked_option("bins_per_octave", bins_per_octave),
            checked_tuning(tuning) or 0.0,
        )
        rule = functools.partial(bins.layout, hop=checked_option("hop", hop))
        super().__init__(sample_rate, rule)
        rate = self.layout.rate
        self.halve = Decimator(2, bins.halving_passband(rate), ATTENUATION_DB)
        half = bins.half_window(rate)
        self.offset = half + self.halve.size // 2
        cycles = torch.from_numpy(bins.hertz()[-bins.per_octave :]) / rate
        # The scale goes by each window's length at the waveforms' own rate.
        gains = (self.layout.factor * 2.0 ** torch.arange(bins.octaves)).sqrt().view(-1, 1, 1)
        kernels = gains * hann_kernels(cycles, bins.quality, half)
        hold(self, "kernels", kernels, "kernels" in trainable)

    @property
    def frequencies(self) -> Tensor:
        """(bins,) in Hz."""
        return torch.from_numpy(self.bins.hertz()).float()

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        kernels, halving = self.kernels.to(samples.dtype), self.halve.matrix.to(samples.dtype)
        return constant_q(samples, kernels, halving, self.offset, self.layout.step, count)

    def finish_newest(self, spectrum: Frames, count: int | None) -> Frames:
        inside = valid_mask(spectrum.lengths, spectrum.edges.shape[1])
        earlier = (spectrum.edges - spectrum.hop / 2).clamp_min(0)
        edges = torch.where(inside, earlier, spectrum.edges)
        return newest_frames(replace(spectrum, edges=edges), count)


class Notes(NoteChroma):
    """How strongly each of 84 notes from A0 sounds: what :class:`NoteChroma` folds into chroma.

    ``trainable`` is True or ``"profiles"``, each note's spectrum. The other arguments are as there.
    """

    profiles: Tensor

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
        *,
        iterations: int = 10,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("profiles",))
        super().__init__(sample_rate, iterations=iterations, tuning=tuning)
        hold(self, "profiles", torch.from_numpy(notes.note_profiles()), "profiles" in trainable)

    def _solver(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return notes.solver_matrices(self.profiles.to(dtype))

    def _fold(self, activations: Tensor) -> Tensor:
        return activations


class Values(nn.Module):
    """From :class:`Frames` to their (batch, time, features) values, zero on padding.

    It joins a front end to plain layers in an ``nn.Sequential``.
    """

    def forward(self, frames: Frames) -> Tensor:
        return cleaned(frames).values
