"""Treble and bass chroma from approximate note transcription: per frame or per beat."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from torchchord.core.errors import UsageError
from torchchord.core.frames import Boundaries, Frames
from torchchord.core.options import Trainable, checked_trainable
from torchchord.core.tensors import (
    TINY,
    Lengths,
    full_precision,
    positive,
    register,
    song_mean,
    zero_padding,
)
from torchchord.dsp.fourier import fourier_framing, window_sizes
from torchchord.features import notes
from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.front_end import SILENCE, FrontEnd, finished, spike_gains
from torchchord.features.onsets import OnsetBands, onset_strength, spectral_flux
from torchchord.features.pooling import pool
from torchchord.features.tuning import follow_tuning, ripple_basis, tuning_window
from torchchord.kernels.blocks import in_blocks

#: Whitening hides the level, so frames this far under the song's mean (-50 dB) are silenced.
_GATE = 3e-3
#: Only frames 80 dB under the song's mean are silenced: a network tells a quiet intro from noise.
_NOTES_GATE = 1e-4


class NNLSChroma(FrontEnd):
    """24 values per frame, treble then bass, comparable with the McGill Billboard features.

    Args:
        sample_rate: of the waveforms, in Hz. If it is left out, each call must state it.
        iterations: steps of the least-squares solver.
        lag: seconds by which each window is centred before its frame.
        tuning: the pitch of A in Hz. None finds it for each song, within a quarter tone of 440.
        trainable: True, or ``"fold"``.
    """

    _CACHED_FRAMES = 128

    window: Tensor
    log_map: Tensor
    spans: Tensor
    bandwidths: Tensor
    running_mean: Tensor
    project: Tensor
    descend: Tensor
    log_fold: Tensor

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        iterations: int = 10,
        lag: float = 0.0,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("fold",))
        if not 0 <= lag <= 0.1:
            raise UsageError(f"lag must be from 0 to 0.1 seconds, not {lag}")
        super().__init__(sample_rate, functools.partial(fourier_framing, lag=lag), tuning)
        self.iterations = iterations
        size, fft_size = window_sizes(self.framing.rate)
        self.zero_padded = size < fft_size
        window = torch.hann_window(size, dtype=torch.float64) * (2 / size)
        register(self, "window", torch.nn.functional.pad(window, (0, fft_size - size)))
        log_map = notes.log_frequency_map(fft_size, self.framing.rate).T
        log_map = log_map[:, : np.flatnonzero(log_map.any(0))[-1] + 1]
        register(self, "log_map", torch.from_numpy(log_map))
        register(self, "spans", torch.from_numpy(notes.used_spans(log_map)))

        project, descend = notes.solver_matrices(torch.from_numpy(notes.note_profiles()))
        fold = np.maximum(notes.treble_and_bass_fold(), 1e-3 if "fold" in trainable else 1e-9)
        register(self, "bandwidths", torch.from_numpy(notes.bin_frequencies()))
        register(self, "running_mean", torch.from_numpy(notes.running_mean_matrix()))
        register(self, "project", project)
        register(self, "descend", descend)
        register(self, "log_fold", torch.from_numpy(np.log(fold)), "fold" in trainable)
        self.bands = OnsetBands(self.framing)

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        window, log_map = self.window.to(samples.dtype), self.log_map.to(samples.dtype)
        sizes = self.framing.step, count, self.zero_padded
        return notes.log_spectrogram(samples, window, log_map, self.spans, *sizes)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        values = spectrum.values
        gains, gate = gains_and_gate(spectrum, _GATE)
        tuning = self._tuning(values[..., 2:254], spectrum.lengths, gains)
        shift = (3 * tuning)[:, None].expand(values.shape[:2])
        chroma = in_blocks(lambda *part: self._fold(self._notes(*part)[0]), 2048, values, shift)
        return finished(spectrum, chroma * gate, tuning)

    def _notes(self, spectrum: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The activations, and the tuned spectrum at each note. Both are (batch, time, NOTES)."""
        dtype = spectrum.dtype
        white, at_notes = notes.whitened(
            spectrum, shift, self.bandwidths.to(dtype), self.running_mean.to(dtype)
        )
        project, descend = self._solver(dtype)
        found = notes.least_squares(white.flatten(0, 1) @ project, descend, self.iterations)
        return found.view(at_notes.shape), at_notes

    def _solver(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return self.project.to(dtype), self.descend.to(dtype)

    def _fold(self, activations: Tensor) -> Tensor:
        return activations @ positive(self.log_fold).to(activations.dtype)


def gains_and_gate(spectrum: Frames, share: float) -> tuple[Tensor, Tensor]:
    """The ``spike_gains``, and a gate for quiet frames. Both are (batch, time, 1).

    The gate is 0 under a ``share`` of the song's mean level, and 1 from twice as much.
    """
    peaks, lengths = spectrum.values.amax(2, keepdim=True), spectrum.lengths
    gains = spike_gains(peaks, lengths)
    level = zero_padding(peaks * gains, lengths)
    threshold = share * song_mean(level, lengths)[:, None] + TINY
    return gains, (level / threshold - 1).clamp(0, 1) * (level.amax(1, keepdim=True) > SILENCE)


class NoteChroma(NNLSChroma):
    """:class:`NNLSChroma` that also gives its ``notes``, and whose tuning follows the recording.

    Each frame counts the same in the tuning, whatever its level. The arguments are the same.
    """

    ripple: Tensor
    around: Tensor

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        iterations: int = 10,
        lag: float = 0.0,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        super().__init__(
            sample_rate, iterations=iterations, lag=lag, tuning=tuning, trainable=trainable
        )
        register(self, "ripple", ripple_basis(notes.BINS))
        register(self, "around", tuning_window())

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        values = spectrum.values
        gains, gate = gains_and_gate(spectrum, _NOTES_GATE)
        if self.fixed_tuning is None:
            # With so few columns, the product is three times as fast if each is contiguous.
            basis = self.ripple.to(values.dtype).T.contiguous().T
            ripples, sums = (values @ basis).split(2, 2)
            window = self.around.to(values.dtype)
            tuning, overall = follow_tuning(ripples / (sums + TINY), gate, window)
        else:
            overall = self._tuning(values, spectrum.lengths, gains)
            tuning = overall[:, None].expand(values.shape[:2])
        gates = torch.stack([gate, gate * gains], 2)
        found = in_blocks(self._gated_notes, 2048, values, 3 * tuning, gates)
        return finished(spectrum, self._fold(found[:, :, 0]), overall, found)

    def _gated_notes(self, spectrum: Tensor, shift: Tensor, gates: Tensor) -> Tensor:
        return torch.stack(self._notes(spectrum, shift), 2) * gates


class BeatChroma(NNLSChroma):
    """:class:`NNLSChroma` averaged between tracked beats. The arguments are the same."""

    with_onsets = True

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        iterations: int = 10,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        super().__init__(sample_rate, iterations=iterations, tuning=tuning, trainable=trainable)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        chroma = super().finish(spectrum)
        if fixed_hop:
            return chroma
        return pool(chroma, track_beats(onset_strength(spectral_flux(chroma))))

    @full_precision
    def onsets(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Frames:
        """(batch, time, 1) onset strengths every 23 ms. Unlike the beats, they have a gradient."""
        lowered = self.lower(waveforms, lengths, sample_rate=sample_rate)
        return onset_strength(spectral_flux(self.analyse(lowered)))

    def find_beats(self, chroma: Frames) -> Boundaries:
        """Track beats in chroma that comes without audio, from how the chroma changes."""
        return track_beats(chroma_change(chroma))
