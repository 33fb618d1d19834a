"""One HTML file that plays a song and shows its chords. Its parts are in the folder ``web``."""

from __future__ import annotations

import base64
import html
import json
from collections.abc import Sequence
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from torchchord.chords.bars import has_bars
from torchchord.chords.keys import FAMILIES, Key, local_signature, root_family, root_name
from torchchord.chords.labels import DEGREES, QUALITIES, ROOTS, parse_chord
from torchchord.chords.lead_sheet import bass_name, split_label, suffix_of
from torchchord.chords.respelling import modulations, opening_key
from torchchord.chords.spelling import to_harte
from torchchord.chords.transcription import Transcription, beat_ends
from torchchord.core.limits import MAX_METRE
from torchchord.core.metre import time_signature
from torchchord.views.sheet.bars import rows_of
from torchchord.views.sheet.text import Sheet

_SCRIPTS = ("names", "guitar", "diagrams", "counting", "corrections", "bars", "player")
#: What can be typed after a root, beside the qualities of ``full`` and of the song.
_TYPED = (
    "M - mi ma M7 Δ Δ7 ^7 ma7 -7 mi7 -6 o ° o7 °7 ø ø7 + +7 7#5 7b5 5 2 4 sus 7sus 7sus4 7sus2 "
    "9sus4 mM7 mmaj7 add2 add4 add9 madd9 add11 69 6/9 m69 9 m9 maj9 M9 11 m11 13 m13 maj13 "
    "7b9 7#9 7#11 7b13 maj7#11 7alt"
).split()


def _part(name: str) -> str:
    return (resources.files(__package__) / "web" / name).read_text("utf-8")


def _chord(label: str) -> dict[str, Any] | str:
    chord = parse_chord(label)
    if chord is None:
        return label
    _, quality, bass = split_label(label)
    return {"root": chord.root, "quality": quality, "bass": bass}


def _tables(labels: Sequence[str], key: Key) -> dict[str, Any]:
    """All that the page needs to name, spell and draw a chord in any key."""
    used = [split_label(label) for label in dict.fromkeys(labels) if parse_chord(label)]
    typed = {suffix: split_label(to_harte(f"C{suffix}"))[1] for suffix in _TYPED}
    qualities, degrees = {}, {}
    for quality in [*typed.values(), *(quality for _, quality, _ in used), *QUALITIES]:
        chord = parse_chord(label := f"C:{quality}", extensions=True)
        assert chord
        suffix = suffix_of(quality)
        qualities[quality] = {"suffix": suffix, "tones": chord.tones, "family": root_family(label)}
        typed |= {quality: quality, suffix: quality}
    for degree in [*DEGREES, *(degree for *_, degree in used)]:
        chord = parse_chord(f"C:maj/{degree}")
        degrees[degree] = chord and chord.bass
    roots = {
        signature: {f: [root_name(root, f, signature) for root in range(12)] for f in FAMILIES}
        for signature in range(-6, 7)
    }
    names = sorted({name for table in roots.values() for row in table.values() for name in row})
    return {
        "qualities": qualities,
        "typed": typed,
        "degrees": degrees,
        "degreeAbove": DEGREES,
        "notes": ROOTS,
        "roots": roots,
        "basses": {name: {degree: bass_name(name, degree) for degree in degrees} for name in names},
        "signatures": [[local_signature(key.moved(s), a) for a in range(12)] for s in range(12)],
    }


def _transposed(key: Key | None) -> list[str] | None:
    """The key's name in each of the twelve transpositions."""
    return None if key is None else [str(key.moved(semitones)) for semitones in range(12)]


def _counting(song: Transcription) -> dict[str, Any]:
    """The beats, the chords outside the bars, and where the key and the tempo change."""
    rows = rows_of(song)
    beats, ends, bars = np.zeros((3, 0))
    if has_bars(song) and song.beats is not None and song.bars is not None:
        beats, bars = song.beats[song.beats < song.duration], song.bars
        ends = beat_ends(beats)
    free = [bar.start for row in rows for bar in row.bars if not bar.counted]
    changes = [
        {"time": row.bars[0].start, "tempo": row.new_tempo, "keys": _transposed(row.new_key)}
        for row in rows
        if row.new_key or row.new_tempo
    ]
    return {
        "beats": [
            {"start": start, "end": end, "first": first}
            for start, end, first in zip(
                beats.tolist(), ends.tolist(), np.isin(beats, bars).tolist(), strict=True
            )
        ],
        "free": free,
        "changes": changes,
        "signaturesByBeats": [
            time_signature(n, song.beat_length) for n in range(4 * MAX_METRE + 1)
        ],
    }


def _document(sheet: Sheet, stem: str, others: Sequence[Sequence[str]]) -> dict[str, Any]:
    song, key = sheet.song, opening_key(sheet.song)
    home = key or Key(0, False)
    sure = [None] * len(song) if song.confidences is None else song.confidences.round(2).tolist()
    segments = [
        {"start": start, "end": end, "chord": _chord(label), "confidence": confidence}
        | {"others": [*map(_chord, rivals)], "away": away}
        for (start, end, label), confidence, rivals, away in zip(
            song, sure, others, modulations(song, home), strict=True
        )
    ]
    return (
        _tables([*song.labels, *(label for row in others for label in row)], home)
        | _counting(song)
        | {
            "stem": stem,
            "keys": _transposed(key),
            "tuning": song.tuning,
            "transpose": sheet.transpose,
            "capo": sheet.capo,
            "segments": segments,
        }
    )


def web_page(sheet: Sheet, stem: str, others: Sequence[Sequence[str]], sound: bytes) -> bytes:
    """``others`` are the runners-up of each segment. The song must start at 0 and have no gap.

    The files that the page saves are named after the ``stem``.
    """
    parts = {
        "title": html.escape(sheet.heading),
        "style": _part("page.css"),
        "script": "\n".join(_part(f"{name}.js") for name in _SCRIPTS),
        # Escaping "<" keeps any text in the song from closing the script element.
        "song": json.dumps(_document(sheet, stem, others)).replace("<", "\\u003c"),
        "sound": base64.b64encode(sound).decode(),
    }
    return Template(_part("page.html")).substitute(parts).encode()
