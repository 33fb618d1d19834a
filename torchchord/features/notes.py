"""From a log-frequency spectrum to notes, after Mauch and Dixon (ISMIR 2010)."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchchord.core.tensors import TINY, framed, magnitude
from torchchord.kernels import in_torch
from torchchord.kernels.operator import on_cpu, operator

NOTES = 84
#: Three per semitone. Bin 3 is A0, and one spare semitone at each end leaves room for tuning.
BINS = 256
_A0_BIN = 3
_HARMONIC_DECAY = 0.7
#: The share of a frame's power that is cut from its lowest bins as rumble.
_RUMBLE = 0.01


def _bump(distance: np.ndarray) -> np.ndarray:
    """A raised cosine that reaches 0 at a distance of 1."""
    return np.where(np.abs(distance) < 1, 0.5 + 0.5 * np.cos(np.pi * distance), 0)


def bin_frequencies() -> np.ndarray:
    return 27.5 * 2 ** ((np.arange(BINS) - _A0_BIN) / 36)


def log_frequency_map(fft_size: int, rate: float) -> np.ndarray:
    """(FFT bins, BINS): each log bin's weighted mean of the interpolated FFT magnitudes."""
    offsets = np.linspace(-1, 1, 201)
    weights = _bump(offsets) / _bump(offsets).sum()
    matrix = np.zeros((fft_size + 2, BINS))
    columns = np.arange(BINS)[:, None]
    position = bin_frequencies()[:, None] * 2 ** (offsets / 36) * fft_size / rate
    position = np.minimum(position, fft_size)
    for nearby in (np.floor(position), np.floor(position) + 1):
        np.add.at(matrix, (nearby.astype(int), columns), weights * _bump(position - nearby))
    return matrix[: fft_size // 2 + 1]


def used_spans(matrix: np.ndarray) -> np.ndarray:
    """(rows, 2): where each row's values start and stop. An empty row gets the last column."""
    used = matrix != 0
    stops = matrix.shape[1] - used[:, ::-1].argmax(1)
    return np.column_stack([np.where(used.any(1), used.argmax(1), stops - 1), stops])


@functools.cache
def note_profiles() -> np.ndarray:
    """(BINS, NOTES): the spectrum of each note, with harmonics that decay geometrically."""
    distance = np.arange(BINS)[:, None] - (_A0_BIN + 3 * np.arange(NOTES))
    return sum(
        _HARMONIC_DECAY**k * _bump((distance - 36 * math.log2(k + 1)) / 1.5) for k in range(20)
    ) + np.zeros((BINS, NOTES))


def running_mean_matrix() -> np.ndarray:
    """(BINS, BINS): a Hamming mean over 19 bins, held level where it would leave the spectrum."""
    window = np.hamming(19) / np.hamming(19).sum()
    matrix = np.zeros((BINS, BINS))
    for column, centre in enumerate(np.clip(np.arange(BINS), 9, BINS - 10)):
        matrix[centre - 9 : centre + 10, column] = window
    return matrix


def treble_and_bass_fold() -> np.ndarray:
    """(NOTES, 24): Hann windows over all notes (treble) and over the lowest 37 (bass)."""
    notes = np.arange(NOTES)
    fold = np.zeros((NOTES, 24))
    fold[notes, (notes + 9) % 12] = _bump((notes + 0.5) / 42 - 1)
    fold[notes, 12 + (notes + 9) % 12] = _bump((notes + 0.5) / 18.5 - 1)
    return fold


@operator(in_torch=in_torch.log_spectrum)
def log_spectrum(fourier: Tensor, matrix: Tensor, spans: Tensor) -> Tensor:
    """The magnitudes of a (batch, time, FFT bins, 2) spectrum times a (BINS, used bins) matrix."""
    del spans  # The matrix's ``used_spans`` only let the fast versions skip its zeros.
    return magnitude(*fourier[:, :, : matrix.shape[1]].unbind(3)) @ matrix.T


@operator("fourier.log_spectrogram")
def log_spectrogram(
    samples: Tensor,
    window: Tensor,
    matrix: Tensor,
    spans: Tensor,
    step: int,
    count: int,
    centred: bool,
) -> Tensor:
    """(batch, samples) to the (batch, count, BINS) ``log_spectrum`` of a window every ``step``.

    A Hann window of the FFT's own length keeps a DC offset out of the notes. A shorter window does
    not, so ``centred`` subtracts a rough mean from each window first.
    """
    windows = framed(samples, 0, len(window), step, count)
    if centred:
        windows = windows - windows[..., ::64].mean(-1, keepdim=True)
    return log_spectrum(torch.view_as_real(torch.fft.rfft(windows * window)), matrix, spans)


def _retune(spectrum: Tensor, shift: Tensor) -> Tensor:
    """Read (batch, time, bins) ``shift`` (batch, time) bins higher, by linear interpolation."""
    bins, shift = spectrum.shape[-1], shift[..., None]
    below = shift.detach().floor()
    index = torch.arange(bins + 1, device=shift.device) + below.long()
    moved = spectrum.gather(2, index.clamp(0, bins - 1))
    return torch.lerp(moved[..., :-1], moved[..., 1:], shift - below)


def low_cut(spectrum: Tensor, bandwidths: Tensor, share: float) -> Tensor:
    """Cut rumble: fade out the lowest of (..., BINS), which hold ``share`` of a frame's power."""
    below = (spectrum.square() * bandwidths).cumsum(-1)
    return spectrum * (below * (2 / (share * below[..., -1:] + TINY)) - 1.5).clamp(0, 1)


@on_cpu(in_torch.smoothed)
def smoothed(values: Tensor, running_mean: Tensor) -> Tensor:
    return values @ running_mean


def whiten(spectrum: Tensor, running_mean: Tensor) -> Tensor:
    """(..., BINS) with a peak of 1: what stands above the running mean, in running deviations."""
    excess = spectrum - smoothed(spectrum, running_mean)
    # The floor, 80 dB under the frame's peak, keeps rounding noise from being raised to a note.
    return excess.relu() * smoothed(excess.square(), running_mean).add_(1e-8).rsqrt()


@operator("spectra.whitened")
def whitened(
    spectrum: Tensor, shift: Tensor, bandwidths: Tensor, running_mean: Tensor
) -> tuple[Tensor, Tensor]:
    """(batch, time, BINS) retuned by (batch, time) bins, without its rumble, and whitened.

    Also gives the retuned spectrum as it is at each note, (batch, time, NOTES).
    """
    tuned = _retune(spectrum, shift)
    scaled = tuned / (spectrum.amax(2, keepdim=True) + TINY)
    white = whiten(low_cut(scaled, bandwidths, _RUMBLE), running_mean)
    return white, tuned[..., _A0_BIN:-1:3].contiguous()


def solver_matrices(profiles: Tensor) -> tuple[Tensor, Tensor]:
    """``project`` and ``descend``: a gradient step is ``x @ descend + spectrum @ project``."""
    gram = profiles.T @ profiles
    step = 1 / (gram.abs().sum(0) + TINY)  # short enough to converge for any profiles
    return profiles * step, torch.eye(NOTES, dtype=gram.dtype, device=gram.device) - gram * step


def least_squares(target: Tensor, descend: Tensor, iterations: int) -> Tensor:
    """Non-negative least squares by accelerated projected gradient, on (frames, NOTES)."""
    notes = ahead = target.relu()
    for iteration in range(1, iterations):
        previous, notes = notes, torch.addmm(target, ahead, descend).relu_()
        ahead = torch.lerp(previous, notes, 1 + min(iteration / (iteration + 2), 0.55))
    return notes
