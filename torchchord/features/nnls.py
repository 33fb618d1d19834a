"""Treble and bass chroma from approximate note transcription."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchchord.errors import UsageError
from torchchord.features import notes
from torchchord.features.front_end import SILENCE, FrontEnd
from torchchord.features.spikes import without_spikes
from torchchord.features.tuning import in_hertz
from torchchord.frames import Frames, newest_frames
from torchchord.lowering.fourier import fourier_layout, window_sizes
from torchchord.options import ASSUMED_RATE, Trainable, checked_trainable
from torchchord.tensors import (
    TINY,
    framed,
    hold,
    in_pieces,
    newest,
    positive,
    zero_padding,
)

#: Whitening hides the level, so frames this far under the song's mean (-50 dB) are silenced.
_GATE = 3e-3


class NNLSChroma(FrontEnd):
    """24 values per frame, treble then bass, comparable with the McGill Billboard features.

    Args:
        sample_rate: of the waveforms, in Hz.
        iterations: steps of the least-squares solver.
        lag: seconds by which each window is centred before its frame.
        tuning: the pitch of A in Hz. None finds it for each song, within a quarter tone of 440.
        trainable: True, or ``"fold"``.
    """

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
        sample_rate: int = ASSUMED_RATE,
        *,
        iterations: int = 10,
        lag: float = 0.0,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("fold",))
        if not 0 <= lag <= 0.1:
            raise UsageError(f"lag must be from 0 to 0.1 seconds, not {lag}")
        super().__init__(sample_rate, functools.partial(fourier_layout, lag=lag), tuning)
        self.iterations = iterations
        size, fft_size = window_sizes(self.layout.rate)
        self.zero_padded = size < fft_size
        window = torch.hann_window(size, dtype=torch.float64) * (2 / size)
        hold(self, "window", torch.nn.functional.pad(window, (0, fft_size - size)))
        log_map = notes.log_frequency_map(fft_size, self.layout.rate).T
        log_map = log_map[:, : np.flatnonzero(log_map.any(0))[-1] + 1]
        hold(self, "log_map", torch.from_numpy(log_map))
        hold(self, "spans", torch.from_numpy(notes.used_spans(log_map)))

        project, descend = notes.solver_matrices(torch.from_numpy(notes.note_profiles()))
        fold = np.maximum(notes.treble_and_bass_fold(), 1e-3 if "fold" in trainable else 1e-9)
        hold(self, "bandwidths", torch.from_numpy(notes.bin_frequencies()))
        hold(self, "running_mean", torch.from_numpy(notes.running_mean_matrix()))
        hold(self, "project", project)
        hold(self, "descend", descend)
        hold(self, "log_fold", torch.from_numpy(np.log(fold)), "fold" in trainable)

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        windows = framed(samples, 0, len(self.window), self.layout.step, count)
        return in_pieces(self._log_spectrum, 64, windows)

    def _log_spectrum(self, windows: Tensor) -> Tensor:
        if self.zero_padded:
            # A Hann window of the FFT's own length keeps a DC offset out of the notes. Any other
            # does not, and there a rough mean is enough to take it out.
            windows = windows - windows[..., ::64].mean(-1, keepdim=True)
        fourier = torch.view_as_real(torch.fft.rfft(windows * self.window.to(windows.dtype)))
        return notes.LOG_SPECTRUM.where_plain(fourier, self.log_map.to(windows.dtype), self.spans)

    def finish_newest(self, spectrum: Frames, count: int | None) -> Frames:
        values, lengths = spectrum.values[..., : notes.BINS], spectrum.lengths
        values = without_spikes(values, lengths)
        tuning = self._tuning(values[..., 2:254], lengths)
        gate, values = newest(level_gate(values, lengths, _GATE), count), newest(values, count)
        shift = (3 * tuning)[:, None].expand(values.shape[:2])
        chroma = in_pieces(lambda *part: self._fold(self._notes(*part)[0]), 2048, values, shift)
        return replace(
            newest_frames(spectrum, count), values=chroma * gate, tuning=in_hertz(tuning)
        )

    def _notes(self, spectrum: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, time, NOTES) twice: the activations, and the tuned spectrum at each note."""
        dtype = spectrum.dtype
        white, at_notes = notes.WHITENED.where_plain(
            spectrum, shift, self.bandwidths.to(dtype), self.running_mean.to(dtype)
        )
        project, descend = self._solver(dtype)
        found = notes.least_squares(white.flatten(0, 1) @ project, descend, self.iterations)
        return found.view(at_notes.shape), at_notes

    def _solver(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return self.project.to(dtype), self.descend.to(dtype)

    def _fold(self, activations: Tensor) -> Tensor:
        return activations @ positive(self.log_fold).to(activations.dtype)


def level_gate(spectrum: Tensor, lengths: Tensor, share: float) -> Tensor:
    """(batch, time, 1): 0 under that ``share`` of the song's mean level, and 1 from twice that."""
    level = zero_padding(spectrum.amax(2, keepdim=True), lengths)
    threshold = level.sum(1, keepdim=True) * share / lengths.clamp_min(1).view(-1, 1, 1) + TINY
    return (level / threshold - 1).clamp(0, 1) * (level.amax(1, keepdim=True) > SILENCE)
