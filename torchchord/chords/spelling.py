"""Chord names as people write them on lead sheets, turned into Harte labels."""

from __future__ import annotations

import functools
import re

from torchchord.chords.labels import DEGREES, NO_CHORD, UNKNOWN, parse_chord
from torchchord.core.errors import UsageError

_SYMBOLS = str.maketrans("♯♭△∆^ºØ\u2212\u2013", "#bΔΔΔ°ø--")
_SILENT = {"n", "nc", "n.c.", "n.c", "n/c", "nochord", "none", "silence"}
_NAME = re.compile(r"([A-Ga-g])(#{1,2}|b{1,2})?:?(.*?)(?:/([A-Ga-g][#b]?|[#b]?[1-7]))?")
_STEM = re.compile(
    r"(?P<minor>(?i:minor|min|mi)|m(?!(?i:a(?!dd)))|-)?\(?"
    r"(?P<kind>(?i:major|maj|ma(?!dd)|hdim|dim|aug|dom)|M|Δ|°|o(?!mit)|ø|h|\+)?"
    r"(?P<size>6/?9|13|11|9|7|6|5|4|2)?\)?(?P<sus>(?i:sus)[24]?)?"
)
_CHANGE = re.compile(r"(?:[(,]|(?<=\d)/)?(add\(?|no|omit)?([#b+-]?)(13|11|[2-79])(?:rd|th)?\)?")
_KINDS = {"major": "maj", "ma": "maj", "m": "maj", "δ": "maj", "°": "dim", "o": "dim"}
_KINDS |= {"ø": "hdim", "h": "hdim", "+": "aug", "dom": ""}

#: Other ways to write a quality. ``alt`` keeps its fifth, so that the chord still counts as major.
_SHORTHAND = (
    (r"^7?\(?alt(?:ered|\.)?\)?$", "7b9#9#11b13"),
    (r"^(m?)\(?7M\)?|^(m)/maj7", r"\1\2maj7"),
    (r"^(?:5|(7|9|13))(?:\+|aug)$", r"aug\1"),
    (r"(?<=[m(/,7])(5|9|11|13)([+-])(?!\d)", r"\2\1"),
    (r"\((sus[24]?)\)|([24])(sus)\2?$", r"\1\3\2"),
    (r"^(\d*)((?:(?:add|[#b])\d+)+|2)(sus[24]?)", r"\1\3\2"),
    (r"(?<=sus[24])sus(?=[24])|(?<=^m)(?=[24])", "add"),
    (r"^(o|°|dim)\(?(?:Δ7?|maj7|M7)\)?$", r"\1add7"),
    (r"^(m|-)?j(?=7|9)", r"\1maj"),
)


@functools.lru_cache(maxsize=8192)
def to_harte(name: str) -> str:
    """The Harte label for a name such as ``Am7``, ``B♭maj7/D`` or ``N.C.``; Harte stays as is."""
    text = "".join(name.translate(_SYMBOLS).split())
    if text.lower() in _SILENT:
        return NO_CHORD
    if text.upper() == UNKNOWN:
        return UNKNOWN
    for label in (text, _from_lead_sheet(text)):
        try:
            parse_chord(label)
        except UsageError:
            continue
        return label
    raise UsageError(f"{name[:60]!r} is not a chord; write it like C, Am7, F#:min or N")


def is_chord(name: str) -> bool:
    try:
        to_harte(name)
    except UsageError:
        return False
    return True


def _from_lead_sheet(text: str) -> str:
    """A Harte label, or "" if the name is not understood."""
    name = _NAME.fullmatch(text)
    # A bare small letter means minor to some writers and nothing to others.
    if not name or (name[1].islower() and not name[3][:1].isalpha()):
        return ""
    root, quality, bass = name[1].upper() + (name[2] or ""), _quality(name[3]), name[4]
    if not quality:
        return ""
    if bass and not bass[-1].isdigit():
        low, high = parse_chord(root), parse_chord(bass.capitalize())
        assert low and high
        bass = DEGREES[(high.root - low.root) % 12]
    return f"{root}:{quality}" + (f"/{bass}" if bass and bass != "1" else "")


def _quality(text: str) -> str:
    for short, long in _SHORTHAND:
        text = re.sub(short, long, text)
    stem = _STEM.match(text)
    assert stem
    kind = (stem["kind"] or "").lower()
    size = stem["size"] or ("7" if kind in ("δ", "ø", "h", "hdim", "dom") else "")
    base, extras = _base(bool(stem["minor"]), _KINDS.get(kind, kind), size, stem["sus"])
    position = stem.end()
    while base and position < len(text):
        change = _CHANGE.match(text, position)
        if not change:
            return ""
        verb, degree = change[1], change[3]
        sign = change[2].replace("+", "#").replace("-", "b")
        if verb in ("no", "omit"):
            extras.append("*b3" if degree == "3" and "min" in base else f"*{degree}")
        elif (base, sign, degree) == ("min7", "b", "5"):
            base = "hdim7"
        else:
            extras += ["*5", sign + "5"] if degree == "5" and sign else [sign + degree]
        position = change.end()
    return f"{base}({','.join(extras)})" if base and extras else base


def _base(minor: bool, kind: str, size: str, sus: str | None) -> tuple[str, list[str]]:
    """A Harte shorthand, or "", and the degrees to add to it."""
    upper = {"9": ["9"], "11": ["9", "11"], "13": ["9", "13"], "69": ["9"], "6/9": ["9"]}
    extras = list(upper.get(size, []))
    if size in ("2", "4", "5"):
        return ("" if minor or kind or sus else {"2": "sus2", "4": "sus4", "5": "5"}[size]), []
    top = "" if not size else "6" if size[0] == "6" else "7" if kind == "maj" else "b7"
    if sus or kind == "aug":
        base = "aug" if not sus else "sus2" if sus.endswith("2") else "sus4"
        return ("" if minor and not sus else base), ([top] if top else []) + extras
    if kind in ("dim", "hdim"):
        return (kind + "7" if top == "b7" else "" if top else "dim"), extras
    if minor:
        return {"": "min", "6": "min6", "7": "minmaj7", "b7": "min7"}[top], extras
    return {"": "maj", "6": "maj6", "7": "maj7", "b7": "7"}[top], extras
