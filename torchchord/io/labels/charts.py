"""Reading chords that have no times: a list, a sheet, ChordPro, or chords over lyrics."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from torchchord.chords.labels import UNKNOWN
from torchchord.chords.spelling import is_chord, to_harte
from torchchord.core.errors import bad_file, warn_of
from torchchord.io.labels.annotations import holds_labels, read_label_file
from torchchord.io.paths import StrPath
from torchchord.io.text import read_text

_DIRECTIVE = re.compile(r"\{\s*([a-z_]+)\s*[:\s]?\s*(.*?)\s*\}", re.IGNORECASE)
_BRACKETED = re.compile(r"\[([^\[\]]*)\]")
#: As our sheets and people state it. A tuning is no capo.
_CAPO = re.compile(r"\bcapo\b\D{0,9}?(\d{1,2})", re.IGNORECASE)
#: Before the chords of a line: the name of its section, as in ``Intro: C G``.
_HEADING = re.compile(r"^\s*(?![A-G][#b]?:\S)[^\W\d][\w -]{2,24}:(?=\s|$)")
#: A line that states facts, though some of its words are chords.
_FACTS = re.compile(r"\W*(key|tuning|capo|title|artist|tempo|chords)\b(?!.*\])", re.IGNORECASE)
_TIMES = re.compile(r"\(?(?:[x\xd7*]\s?([1-9]\d?)|([1-9]\d?)\s?[x\xd7])\)?\s*$", re.IGNORECASE)
#: Words that name no chord: bar lines, held beats, times, metres, tempi and endings.
_MARK = re.compile(r"[-\u2013\u2014./\\:|>*'\"]+|\(?[\d:./]+\)?|bpm\)?|\(key|(major|minor)\)", re.I)
#: Commas part chords, but not within a chord's own brackets.
_WORD = re.compile(r"\|:|:\||(?:\([^()\s]*\)|[^\s,;|:]|:(?!\|))+")
#: A remark such as ``(let ring)``.
_REMARK = re.compile(r"(?<!\S)\([a-z][^()]*\)")
#: Words of lyrics that would pass for chords, as ``Go`` does for G diminished.
_SUNG = re.compile("[A-G][oh]|None|Silence")
#: What was most likely meant as a chord.
_LIKE_A_CHORD = re.compile(r"[A-H][^a-z']|[A-H]m?$")
#: The title of one of our own sheets.
_TITLE = re.compile(r"\A.*(?=\nKey [A-G][#b]? (major|minor))")
_FINGERING = re.compile(r".*\b[\dxX]{6}\b.*|\s*[A-Ga-g][#b]?\s*\|?[-\d|hpbsx/\\~ ]*---.*")


class Chart(NamedTuple):
    #: Harte labels, of which no two neighbours are the same.
    labels: list[str]
    #: The fret of the capo that it asks for.
    capo: int = 0


def _chord(word: str) -> str | None:
    if word.lstrip("*") == "?":
        return UNKNOWN
    bare = word.strip("*\"'")
    forms = bare, bare.removeprefix("(").removesuffix(")"), bare.lstrip("("), bare.rstrip(")")
    named = (form for form in forms if form[:1].isupper() and not _SUNG.fullmatch(form))
    return next((to_harte(form) for form in named if is_chord(form)), None)


def _words(line: str) -> list[str]:
    words = _WORD.findall(line)
    return [
        part
        for word in words
        for part in ([word] if _chord(word) else re.split(r"(?<=\w)[-\u2013~](?=[A-G])", word))
    ]


class _Reader:
    """Line by line. Repeats are written out."""

    def __init__(self, path: StrPath) -> None:
        self._path, self.labels, self.capo = path, list[str](), 0
        #: Where the open repeat and the open chorus start, and whether this is a block of notation.
        self._repeat, self._chorus_start, self._skipping = 0, 0, False
        self._chorus, self._turn = list[str](), list[str]()

    def directive(self, name: str, value: str) -> None:
        if name in ("start_of_chorus", "soc"):
            self._chorus_start = len(self.labels)
        elif name in ("end_of_chorus", "eoc"):
            self._chorus = self.labels[self._chorus_start :]
        elif name == "chorus":
            self.labels += self._chorus
        elif name == "capo" and value.isdigit():
            self.capo = int(value)
        elif re.fullmatch("(start|end)_of_(tab|abc|ly|svg)|[se]ot", name):
            self._skipping = name.startswith("s")

    def line(self, line: str, number: int) -> None:
        if self._skipping or line.lstrip().startswith("#") or _FINGERING.fullmatch(line):
            return
        inline = [name for name in _BRACKETED.findall(line) if _chord(name.strip())]
        if not inline and (capo := _CAPO.search(line)) and not self.labels:
            self.capo = int(capo[1])
        if not inline and _FACTS.match(line):
            return
        start, times = len(self.labels), _TIMES.search(line)
        if inline:
            self._inline(line, number)
        else:
            rest = _BRACKETED.sub(" ", line[: times.start()] if times else line)
            self._of_chords(_HEADING.sub("", _REMARK.sub(" ", rest)), number)
        if times and start == len(self.labels):
            cause = f"the repeat {times[0].strip()!r} is not followed; write it out"
            warn_of(self._path, cause, number)
        elif times:
            # After a repeat sign the figure counts all turns, two of which are there.
            turn, there = (self._turn, 2) if ":|" in line else (self.labels[start:], 1)
            self.labels += turn * (int(times[1] or times[2]) - there)

    def _inline(self, line: str, number: int) -> None:
        """A bracket that starts the line may name its section, and a star marks a remark."""
        for name in map(str.strip, _BRACKETED.findall(line)):
            is_heading = line.lstrip().startswith(f"[{name}") and len(name) > 3
            if chord := _chord(name):
                self.labels.append(chord)
            elif name and not (is_heading or name.startswith("*") or _MARK.fullmatch(name)):
                raise bad_file(self._path, f"{name[:40]!r} is not a chord", number)

    def _of_chords(self, line: str, number: int) -> None:
        """A line with no bar line, of whose words most are no chords, is lyrics."""
        words = _words(line)
        chords = sum(bool(_chord(word)) for word in words)
        others = [w for w in words if not (_chord(w) or _MARK.fullmatch(w) or w == "%")]
        mistyped = chords and ("|" in line or all(map(_LIKE_A_CHORD.match, others)))
        if others and (chords > len(others) or mistyped):
            raise bad_file(self._path, f"{others[0][:40]!r} is not a chord", number)
        if others:
            return
        for word in words:
            if word == "|:":
                self._repeat = len(self.labels)
            elif word == ":|":
                self._turn = self.labels[self._repeat :]
                self.labels += self._turn
                self._repeat = len(self.labels)
            elif chord := _chord(word):
                self.labels.append(chord)


def read_chart(path: StrPath) -> Chart:
    """A label file serves too, and its times are left out."""
    text = read_text(path)
    if holds_labels(path):
        return Chart([label for label, _ in itertools.groupby(read_label_file(path).song.labels)])
    reader = _Reader(path)
    for number, line in enumerate(_TITLE.sub("", text).split("\n"), 1):
        for name, value in _DIRECTIVE.findall(line):
            reader.directive(name.lower(), value)
        reader.line(_DIRECTIVE.sub("", line), number)
    if not reader.labels:
        raise bad_file(path, "no chords found; write them like C Am7 F, or in brackets: [C]")
    return Chart([label for label, _ in itertools.groupby(reader.labels)], reader.capo)
