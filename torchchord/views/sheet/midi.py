"""Chords as a MIDI file whose tempo map follows the recording, so that a DAW's bars fit it."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Iterator

import mido
import numpy as np

from torchchord.chords.bars import has_bars
from torchchord.chords.labels import parse_chord
from torchchord.chords.lead_sheet import to_lead_sheet
from torchchord.chords.respelling import keys_of
from torchchord.chords.transcription import Transcription
from torchchord.core.metre import time_signature
from torchchord.views.sheet.text import Sheet

_TICKS = 960
#: The lowest MIDI notes of the bass and of the chord over it.
_BASS, _CHORD = 36, 55
#: In seconds: a quarter note where there is no beat, and the longest eighth that a file can state.
_PLAIN_BEAT, _LONGEST_BEAT = 0.5, 8.0

Event = tuple[int, mido.Message | mido.MetaMessage]


def _beats(song: Transcription) -> tuple[np.ndarray, list[int]]:
    """The times of the beats and of their end, and the indices of the beats that start a bar."""
    if not has_bars(song):
        return _PLAIN_BEAT * np.arange(math.ceil(song.duration / _PLAIN_BEAT) + 2), []
    assert song.beats is not None and song.bars is not None and song.tempo
    beat = min(60 / song.tempo, _LONGEST_BEAT / 2)
    known = [0.0, *song.beats[song.beats > beat / 2].tolist()]
    times = []
    for start, end in itertools.pairwise(known):
        count = round((end - start) / beat) if end - start > min(2.5 * beat, _LONGEST_BEAT) else 1
        times += np.linspace(start, end, max(1, count), endpoint=False).tolist()
    times += (known[-1] + beat * np.arange(max(0, song.duration - known[-1]) // beat + 2)).tolist()
    bars = song.bars[(song.bars > beat / 2) & (song.bars < song.duration - beat / 2)]
    return np.array(times), [0, *np.searchsorted(times, bars - 1e-6).tolist()]


def _conductor(song: Transcription, beats: np.ndarray, bars: list[int]) -> Iterator[Event]:
    ticks = round(_TICKS * song.beat_length)
    lines = np.array(bars or range(len(beats)))
    for time, key in keys_of(song):
        line = int(lines[np.abs(beats[lines] - time).argmin()])
        yield line * ticks, mido.MetaMessage("key_signature", key=key.symbol)
    metres = np.diff(bars).tolist()
    for start, metre, before in zip(bars, metres, [0, *metres], strict=False):
        upper, lower = map(int, time_signature(metre, song.beat_length).split("/"))
        if metre != before and 0 < upper < 256:
            yield (
                start * ticks,
                mido.MetaMessage("time_signature", numerator=upper, denominator=lower),
            )
    tempos = np.diff(np.round(beats * (1e6 / song.beat_length)).astype(int)).tolist()
    for index, (tempo, before) in enumerate(zip(tempos, [0, *tempos], strict=False)):
        if tempo != before:
            yield index * ticks, mido.MetaMessage("set_tempo", tempo=tempo)


def _voicing(label: str) -> list[int]:
    chord = parse_chord(label, extensions=True)
    if chord is None:
        return []
    notes = sorted(_CHORD + (chord.root + tone - _CHORD) % 12 for tone in chord.tones)
    return [_BASS + (chord.root + chord.bass) % 12, *notes]


def _track(name: str, events: list[Event]) -> mido.MidiTrack:
    track, now = mido.MidiTrack([mido.MetaMessage("track_name", name=name)]), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        track.append(message.copy(time=tick - now))
        now = tick
    return track


def midi_file(sheet: Sheet) -> bytes:
    """Writes the chords at the pitch that sounds, which a capo does not change."""
    song = sheet.sounding
    beats, bars = _beats(song)
    ticks = np.interp(
        song.intervals, beats, _TICKS * song.beat_length * np.arange(len(beats))
    ).round()
    marks, notes = list(_conductor(song, beats, bars)), list[Event]()
    for (start, end), label in zip(ticks.astype(int).tolist(), song.labels, strict=True):
        marks.append((start, mido.MetaMessage("marker", text=to_lead_sheet(label))))
        notes += [(start, mido.Message("note_on", note=n, velocity=80)) for n in _voicing(label)]
        notes += [(end, mido.Message("note_off", note=n)) for n in _voicing(label)]
    tracks, file = [_track(sheet.title, marks), _track("Chords", notes)], io.BytesIO()
    mido.MidiFile(ticks_per_beat=_TICKS, charset="utf-8", tracks=tracks).save(file=file)
    return file.getvalue()
