"""Treble and bass chroma from approximate note transcription."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from torchchord.errors import UsageError
from torchchord.features import notes
from torchchord.features.front_end import SILENCE, FrontEnd
from torchchord.features.tuning import estimate_tuning
from torchchord.frames import Frames
from torchchord.lowering.fourier import fourier_layout, window_sizes
from torchchord.options import Trainable, checked_trainable
from torchchord.tensors import TINY, hold, positive, runs_in_cache, song_mean, zero_padding

#: Whitening hides the level, so frames this far under the song's mean (-50 dB) are silenced.
_GATE = 3e-3
_BANDS = (0, 112, 160, 196, 228, notes.BINS)


class NNLSChroma(FrontEnd):
    """24 values per frame, treble then bass, comparable with the McGill Billboard features.

    Args:
        sample_rate: of the waveforms, in Hz.
        iterations: steps of the least-squares solver.
        lag: seconds by which each window is centred before its frame.
        trainable: True, or ``"fold"``.
    """

    window: Tensor
    bandwidths: Tensor
    running_mean: Tensor
    project: Tensor
    descend: Tensor
    log_fold: Tensor

    def __init__(
        self,
        sample_rate: int = 44100,
        *,
        iterations: int = 10,
        lag: float = 0.0,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("fold",))
        if not 0 <= lag <= 0.1:
            raise UsageError(f"lag must be from 0 to 0.1 seconds, not {lag}")
        super().__init__(sample_rate, functools.partial(fourier_layout, lag=lag))
        self.iterations = iterations
        size, fft_size = window_sizes(self.layout.rate)
        self.zero_padded = size < fft_size
        window = torch.hann_window(size, dtype=torch.float64) * (2 / size)
        hold(self, "window", torch.nn.functional.pad(window, (0, fft_size - size)))
        self._hold_bands(notes.log_frequency_map(fft_size, self.layout.rate))

        project, descend = notes.solver_matrices(notes.note_profiles())
        fold = np.maximum(notes.treble_and_bass_fold(), 1e-3 if "fold" in trainable else 1e-9)
        hold(self, "bandwidths", torch.from_numpy(notes.bin_frequencies()))
        hold(self, "running_mean", torch.from_numpy(notes.running_mean_matrix()))
        hold(self, "project", torch.from_numpy(project))
        hold(self, "descend", torch.from_numpy(descend))
        hold(self, "log_fold", torch.from_numpy(np.log(fold)), "fold" in trainable)

    def _hold_bands(self, matrix: np.ndarray) -> None:
        """The map is nearly all zeros, so keep only a few dense blocks along its diagonal."""
        self.band_rows = []
        for band, columns in enumerate(np.split(matrix, _BANDS[1:-1], axis=1)):
            used = np.flatnonzero(columns.any(1))
            first, stop = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 1)
            self.band_rows.append((first, stop))
            hold(self, f"band{band}", torch.from_numpy(columns[first:stop]))

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        windows = samples.unfold(1, len(self.window), self.layout.step)[:, :count]
        at_once = max(1, 64 // len(samples)) if runs_in_cache(samples) else count
        sizes = torch.cat([self._magnitudes(part) for part in windows.split(at_once, 1)], 1)
        bands = [
            sizes[..., first:stop] @ getattr(self, f"band{band}").to(sizes.dtype)
            for band, (first, stop) in enumerate(self.band_rows)
        ]
        return torch.cat(bands, -1)

    def _magnitudes(self, windows: Tensor) -> Tensor:
        if self.zero_padded:
            # A Hann window of the FFT's own length keeps a DC offset out of the notes. Any other
            # does not, and there a rough mean is enough to take it out.
            windows = windows - windows[..., ::64].mean(-1, keepdim=True)
        spectrum = torch.view_as_real(torch.fft.rfft(windows * self.window.to(windows.dtype)))
        squares = spectrum[:, :, : max(stop for _, stop in self.band_rows)].square()
        return torch.add(*squares.unbind(3)).add_(1e-24).sqrt_()

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        values, lengths = spectrum.values[..., : notes.BINS], spectrum.lengths
        shift = 3 * estimate_tuning(values[..., 2:254], lengths)
        peaks = values.amax(2, keepdim=True)
        level = zero_padding(peaks, lengths)
        threshold = _GATE * song_mean(level, lengths)[:, None] + TINY
        gate = (level / threshold - 1).clamp(0, 1) * (level.amax(1, keepdim=True) > SILENCE)
        at_once = max(1, 2048 // len(values)) if runs_in_cache(values) else values.shape[1]
        parts = zip(values.split(at_once, 1), peaks.split(at_once, 1), strict=True)
        chroma = [self._chroma(_retune(part, shift) / (peak + TINY)) for part, peak in parts]
        return spectrum.with_values(torch.cat(chroma, 1) * gate)

    def _chroma(self, tuned: Tensor) -> Tensor:
        dtype = tuned.dtype
        tuned = notes.roll_on(tuned, self.bandwidths.to(dtype), 0.01)
        white = notes.whiten(tuned, self.running_mean.to(dtype))
        target = white.flatten(0, 1) @ self.project.to(dtype)
        found = notes.least_squares(target, self.descend.to(dtype), self.iterations)
        return (found @ positive(self.log_fold).to(dtype)).unflatten(0, tuned.shape[:2])


def _retune(spectrum: Tensor, shift: Tensor) -> Tensor:
    """Read (batch, time, bins) ``shift`` (batch,) bins higher, by linear interpolation."""
    bins = spectrum.shape[-1]
    below = shift.detach().floor()
    index = torch.arange(bins + 1, device=shift.device) + below.long()[:, None]
    index = index.clamp(0, bins - 1)[:, None].expand(-1, spectrum.shape[1], -1)
    moved = spectrum.gather(2, index)
    return torch.lerp(moved[..., :-1], moved[..., 1:], (shift - below)[:, None, None])
