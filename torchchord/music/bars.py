"""The metre and the first beats of bars: an HMM over the places in a bar of four or of three."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchchord.features.pooling import mean_over
from torchchord.frames import Frames
from torchchord.music.pulse import chord_change
from torchchord.temporal.hmm.inference import viterbi
from torchchord.tensors import moved, song_mean

#: Of each state, four beats and then three: what a change of chord and a low accent are worth.
_STRESS = ((2.0, 1.0), (0, 0), (0.8, 1.0), (0, 0), (2.0, 1.0), (0, 0), (0, 0))
_FIRST_OF_FOUR, _FIRST_OF_THREE = 0, 4
#: What these cost: a bar that ends early, a change of metre, and each beat in three, the rarer.
_SHORT_BAR, _NEW_METRE, _IN_THREE = 6.0, 12.0, 0.03
#: Seconds before and after a beat in which its accent is measured.
_AROUND = (-0.035, 0.06)
#: A song's start is a beat if it lies at least this share of one before the next.
_WHOLE_BEAT = 0.75


def _transitions() -> Tensor:
    matrix = torch.full((7, 7), -1e4)
    for first, stop, other in ((0, 4, _FIRST_OF_THREE), (4, 7, _FIRST_OF_FOUR)):
        matrix[first:stop, first], matrix[stop - 1, other] = -_SHORT_BAR, -_NEW_METRE
        places = torch.arange(first, stop)
        matrix[places, places.roll(-1)] = 0
    return matrix


def low_accents(flux: Frames, beats: Frames) -> Tensor:
    """(batch, beats, 1): the bass drum's onset on each beat, less the snare's."""
    windows = torch.stack([beats.edges + seconds for seconds in _AROUND], 2).flatten(1)
    windows = torch.minimum(windows.clamp_min(0), beats.durations[:, None]).cummax(1).values
    bands = mean_over(flux.values, flux.edges, windows)[:, :-1:2]
    if bands.shape[2] == 1:  # from chroma, which tells nothing of drums
        return 0 * bands
    both = torch.stack([bands[..., :2].mean(2), bands[..., 4:20].mean(2)], 2)
    both = both - song_mean(both, beats.lengths)[:, None]
    low, middle = (both / (song_mean(both.square(), beats.lengths).sqrt()[:, None] + 0.05)).unbind(
        2
    )
    return (0.25 * low - 0.2 * middle)[..., None]


def bar_starts(chords: Frames, accents: Tensor) -> Tensor:
    """(batch, beats), true where a bar starts. ``chords`` are probabilities by beat, ``N`` last."""
    change = chord_change(chords.values)
    change[:, 0] = 2 - 2 * chords.values[:, 0, -1:]  # music that starts at once mostly starts a bar
    evidence = torch.cat([change - song_mean(change, chords.lengths)[:, None], accents], 2)
    scores = evidence @ moved(torch.tensor(_STRESS), change.device, change.dtype).T
    scores[..., _FIRST_OF_THREE:] -= _IN_THREE
    places = viterbi(scores, moved(_transitions(), change.device, change.dtype), chords.lengths)
    return (places == _FIRST_OF_FOUR) | (places == _FIRST_OF_THREE)


def beats_and_bars(chords: Frames, flux: Frames) -> list[tuple[np.ndarray, np.ndarray] | None]:
    """The times of each song's beats and bars, or None if it has under two bars."""
    starts = bar_starts(chords, low_accents(flux, chords)).cpu().numpy()
    edges, songs = chords.edges.cpu().double().numpy().round(4), []
    for row, count in enumerate(chords.lengths.tolist()):
        times, first, found = edges[row, :count], starts[row, :count], None
        if first[1:].sum() > 1:
            skip = int(times[1] - times[0] < _WHOLE_BEAT * (times[2] - times[1]))
            found = times[skip:], times[skip:][first[skip:]]
        songs.append(found)
    return songs
