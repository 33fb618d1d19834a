"""Turns the tracker's batch into each song's beats and bars, and applies the user's overrides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames
from torchchord.core.metre import Overrides
from torchchord.core.tensors import moved, take_frames
from torchchord.music.beats.bars import metres_of, places_from_states
from torchchord.music.beats.network import Activations
from torchchord.music.beats.tracker import place_scores, places_on_beats


class Pulse(NamedTuple):
    """The fields mean the same as in ``Transcription``. Music without a pulse has no beats."""

    beats: np.ndarray = np.zeros(0)
    bars: np.ndarray | None = np.zeros(0)
    beat_length: float = 1.0
    beat_confidence: float | None = None


def _pulse(beats: np.ndarray, places: np.ndarray, overrides: Overrides) -> Pulse:
    sizes = np.diff(np.flatnonzero(places == 1))
    dotted = np.bincount(sizes, minlength=1).argmax() == 2 and not overrides.metre
    return Pulse(beats, beats[places == 1], 1.5 if dotted else overrides.beat_length)


def tracked_pulse(times: np.ndarray, places: np.ndarray, overrides: Overrides) -> Pulse:
    """From one song's ``beat_times`` and its ``beat_places``."""
    if not places.any():
        return Pulse()
    pulse = _pulse(times[places > 0].round(4), places[places > 0], overrides)
    return with_bar_at(pulse, overrides.bar_at)


def barred_pulses(
    heard: Activations, steps: Frames, given: Sequence[Pulse], overrides: Overrides
) -> list[Pulse]:
    """The user's beats. Their bars are found if they have none, or if a metre is given."""
    rows = [torch.from_numpy(pulse.beats / steps.hop).round().long() for pulse in given]
    rows += [rows[0][:0]] * (len(steps.lengths) - len(rows))
    at = moved(torch.nn.utils.rnn.pad_sequence(rows, batch_first=True), steps.lengths.device)
    metres, counts = metres_of(overrides), torch.tensor([len(row) for row in rows])
    scores = take_frames(place_scores(heard, metres), at.clamp(0, heard.beat.shape[1] - 1))
    # A few hundred beats a song are decoded on the host, whatever the device.
    places = places_from_states(places_on_beats(scores.cpu(), counts, metres), metres).numpy()
    pulses = []
    for pulse, own in zip(given, places, strict=False):
        if pulse.bars is None or overrides.metre:
            pulse = _pulse(pulse.beats, own[: len(pulse.beats)], overrides)
        pulses.append(with_bar_at(pulse, overrides.bar_at, may_move=False))
    return pulses


def counted_pulse(given: Pulse | None, overrides: Overrides, duration: float) -> Pulse:
    """With no recording to listen to, bars are counted from ``bar_at`` or from the first beat."""
    if overrides.bpm is not None:
        beat = 60 / overrides.bpm
        given = Pulse(np.arange((overrides.bar_at or 0) % beat, duration - 1e-6, beat), None)
    if given is None or not len(given.beats):
        raise UsageError("without a recording, bars need --bpm or --beats")
    if given.bars is None or overrides.metre:
        given = Pulse(given.beats, given.beats[:: overrides.metre or 4], overrides.beat_length)
    return with_bar_at(given, overrides.bar_at, may_move=False)


def with_bar_at(pulse: Pulse, time: float | None, *, may_move: bool = True) -> Pulse:
    """Moves all bar lines equally, so that a bar starts on the beat nearest to ``time``.

    If ``time`` lies between two beats, the tracker followed the offbeats, and the beats move too.
    """
    beats, bars = pulse.beats, pulse.bars
    if time is None or bars is None or len(beats) < 2 or not len(bars):
        return pulse
    # Beyond the ends, beats continue at the first and the last spacing.
    count, (first, last) = np.arange(len(beats)), np.diff(beats)[[0, -1]]
    position = np.interp(time, beats, count) + min(time - beats[0], 0) / first
    position += max(time - beats[-1], 0) / last
    firsts = np.searchsorted(beats, bars)
    if may_move and 0.3 < (part := position % 1) < 0.7 and beats[0] < time < beats[-1]:
        beats, position = np.interp(count[:-1] + part, count, beats).round(4), position - part
    sizes = np.diff(firsts)
    metre = int(np.bincount(sizes).argmax()) if len(sizes) else len(beats)
    shift = round(position) - firsts[np.abs(firsts - position).argmin()]
    shift = (shift + metre // 2) % metre - metre // 2
    firsts = np.r_[firsts[0] - metre, firsts, firsts[-1] + metre] + shift
    return pulse._replace(beats=beats, bars=beats[firsts[(firsts >= 0) & (firsts < len(beats))]])
