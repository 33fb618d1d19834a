"""Front ends for networks that want more than chroma: the spectrum itself, and its notes."""

from __future__ import annotations

import functools
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchchord.core.frames import Frames, cleaned
from torchchord.core.options import Trainable, checked_option, checked_trainable
from torchchord.core.public import public
from torchchord.core.tensors import register, valid_mask
from torchchord.dsp.constant_q import Bins
from torchchord.features import notes
from torchchord.features.cqt import Transform
from torchchord.features.front_end import FrontEnd
from torchchord.features.nnls import NoteChroma
from torchchord.features.tuning import checked_tuning


class CQT(FrontEnd):
    """The magnitudes of a constant-Q transform, lowest bin first, scaled as by ``librosa.cqt``.

    As in librosa, frame ``t`` is centred on ``t * hop``. So its edges lie half a hop to each side.

    Args:
        sample_rate: of the waveforms, in Hz. If it is left out, each call must state it.
        lowest_note: the MIDI number of the first bin. 24 is C1.
        octaves: how many there are.
        bins_per_octave: also sets the windows' lengths, so that neighbouring bins are resolved.
        hop: seconds per frame. The nearest whole number of samples is taken.
        tuning: the pitch of A in Hz.
        trainable: True, or ``"kernels"``.
    """

    kernels: Tensor

    def __init__(
        self,
        sample_rate: int | None = None,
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
        rule = functools.partial(bins.framing, hop=checked_option("hop", hop))
        super().__init__(sample_rate, rule)
        self.transform = Transform(bins.at(self.framing.rate), self.framing.step)
        kernels = torch.from_numpy(bins.kernels(self.framing))
        register(self, "kernels", kernels, "kernels" in trainable)

    @property
    def frequencies(self) -> Tensor:
        """(bins,) in Hz."""
        return torch.from_numpy(self.bins.hertz()).float()

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        return self.transform(samples, self.kernels, count)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        inside = valid_mask(spectrum.lengths, spectrum.edges.shape[1])
        earlier = (spectrum.edges - spectrum.hop / 2).clamp_min(0)
        edges = torch.where(inside, earlier, spectrum.edges)
        return replace(spectrum, edges=edges, bins_per_octave=self.bins.per_octave)


class Notes(NoteChroma):
    """How strongly each of 84 notes from A0 sounds: what :class:`NoteChroma` folds into chroma.

    ``trainable`` is True or ``"profiles"``, each note's spectrum. The rest is as for the parent.
    """

    profiles: Tensor

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        iterations: int = 10,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("profiles",))
        super().__init__(sample_rate, iterations=iterations, tuning=tuning)
        register(self, "profiles", torch.from_numpy(notes.note_profiles()), "profiles" in trainable)

    def _solver(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return notes.solver_matrices(self.profiles.to(dtype))

    def _fold(self, activations: Tensor) -> Tensor:
        return activations

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        return replace(super().finish(spectrum), bins_per_octave=12)


@public
class Values(nn.Module):
    """From :class:`Frames` to their (batch, time, features) values, zero on padding.

    It joins a front end to plain layers in an ``nn.Sequential``.
    """

    def forward(self, frames: Frames) -> Tensor:
        return cleaned(frames).values.to(frames.values.dtype)
