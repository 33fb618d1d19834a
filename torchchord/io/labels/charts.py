"""Reading chords that have no times: a list, a sheet, ChordPro, or chords over lyrics."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from torchchord.chords.keys import moved_label
from torchchord.core.errors import UsageError, bad_file, warn_of
from torchchord.io.labels.annotations import holds_labels, read_label_file
from torchchord.io.labels.chart_lines import CHORD, HEADING, line_tokens
from torchchord.io.paths import StrPath
from torchchord.io.text import read_text

#: A directive's name, selector and value. A chord in braces is no directive.
_DIRECTIVE = re.compile(r"\{(?![A-H]\w?\}) *(?:meta[: ]+)?(\w*+)(-\w+!?|)((?:%\{.*?\}|[^{}])*+)\}")
_SHORT = {"c": "chorus", "v": "verse", "b": "bridge", "t": "tab", "g": "grid"}
_FRETS = "i ii iii iv v vi vii viii ix first second third fourth fifth sixth seventh eighth ninth"
_FRET = rf"(\d\d?(?!\d| ?bpm|/)|(?:{_FRETS.replace(' ', '|')})\b)"
_CAPO = re.compile(
    r"(?i)\b(?:no|without(?: a)?) capo|^\W*capo\W*(?:no(?!\W*\d)|none|off|n/a|optional|$)"
    rf"|\b{_FRET}\w* fret\W+capo|(?<!da )\b[ck]apo(?:traste)?(?:\W|on|at|in|n[ao]|the|fret)*{_FRET}"
)
#: The title of one of our own sheets, and lines that start with a hash.
_TITLE_AND_COMMENTS = re.compile(r"(?m)\A.*(?=\nKey [A-G][#b]? (major|minor))|^[ \t]*#.*")
#: In a grid: a line of strums, and margins that hold neither cells nor a count of turns.
_MARGIN = re.compile(r".*\|[Ss]\s.*|^[^|.]*?(?=:?\|)|(?<=\|)\.? (?!.*(?: \.|x ?\d|\d ?[xt]))[^|]*$")


class Chart(NamedTuple):
    #: Harte labels, of which no two neighbours are the same.
    labels: list[str]
    #: The fret of the capo that it asks for.
    capo: int = 0


def _written_out(tokens: list[str]) -> list[str]:
    """The chords as they are played, where a token such as ``+2`` transposes all later chords."""
    played, turn, held, bars = list[str](), list[str](), list[str](), [list[str](), [], []]
    move, phrase, start, ending, turns = 0, 0, 0, None, 1
    for token in tokens:
        if CHORD.match(token):
            held = [moved_label(token, move, None) if move else token]
        if CHORD.match(token) or token in "./":
            played += held
            bars[-1] += held
        elif bars[-1] and token[0] in "|:\n":
            bars.append([])
        if token[0] in "+-":
            move = int(token)
        elif token[0] == "%" and not bars[-1]:  # a blank bar follows %%, so nothing is held
            again = bars[-1 - len(token) : -1]
            played += itertools.chain(*again)
            bars[-1:], held = [*again, []], []
        elif token[0] == "x":  # after a repeat sign, the passage is already there twice
            played += played[phrase:] * (int(token[1:]) - 1) or turn * (int(token[1:]) - 2)
        elif token == "|:":
            start, ending, turns = len(played), None, 1
        elif token == ":|" or (ending and re.match(r"\|[2-9]", token)):
            turn, before_ending, held = played[start:], played[start:ending], []
            played += turn * (turns - 1) + before_ending
            start, ending, turns = len(played) - (len(before_ending) if ending else 0), None, 1
        if re.fullmatch(r"\|\d.*|\d\.", token) and len(played) > start:
            ending, turns = len(played), len(re.findall(r"\d", token))
        phrase = len(played) if token[0] in "\nx:" else phrase
    return played


class _Reader:
    """Collects the tokens of a chart's lines, and follows its ChordPro directives."""

    def __init__(self, path: StrPath) -> None:
        self.path, self.row, self.under_chords, self.skipped = path, 0, True, ""
        self.tokens, self.line_start, self.moves = list[str](), 0, list[int]()
        self.capos, self.memory = set[int](), iter(list[str]())  # [^] recalls from the memory
        #: The label and first token of each open environment, and the tokens of the closed ones.
        self.open, self.closed = dict[str, tuple[str, int]](), dict[str, list[str]]()

    def directive(self, name: str, selector: str, value: str) -> None:
        edge = re.fullmatch(r"(?:start|end)_of_(\w+)|[se]o([cvbtg])", name)
        kind, label = (edge[1] or _SHORT[edge[2]]) if edge else "", value.split("=")[-1].strip('"')
        is_for_guitar = not selector or selector.startswith("-guitar") != selector.endswith("!")
        if self.skipped or not is_for_guitar or kind in ("tab", "abc", "ly", "svg", "textblock"):
            if kind and not is_for_guitar:
                warn_of(self.path, "a section that is not for the guitar is left out", self.row)
            self.skipped = "" if kind == self.skipped else self.skipped or kind
        elif kind and name[0] == "s":
            self.open[kind] = label, len(self.tokens)
            self.memory = filter(CHORD.match, self.closed.get(f"first {kind}", []))
        elif kind in self.open:
            label, start = self.open.pop(kind)
            tokens = [token for token in self.tokens[start:] if token[0] not in "+-"]
            self.closed[kind] = self.closed[f"{kind}:{label}"] = tokens
            self.closed.setdefault(f"first {kind}", tokens)
        elif name == "chorus" and name in self.closed and name not in self.open:
            times = re.findall(r"(?i)(?<=\bx)\d\b|\b\d(?=x\b)", value) or [1]
            self.tokens += self.closed.get(f"chorus:{label}", self.closed[name]) * int(times[0])
        elif name == "transpose" and re.fullmatch(r"([+-]?\d\d?[sfk]?)?", value):
            self.moves = [*self.moves, int(value.rstrip("sfk"))] if value else self.moves[:-1]
            self.tokens.append(f"{sum(self.moves):+}")
        elif name in ("transpose", "chorus") or (name in ("ns", "new_song") and self.tokens):
            warn_of(self.path, f"this {{{name}}} cannot be followed", self.row)
        elif name == "capo" or HEADING.fullmatch(name):
            self.line(f"{name}: {value}")
        elif re.fullmatch("c[ib]?|comment.*|highlight|st|subtitle", name):
            self.line(value, is_comment=True)

    def line(self, text: str, is_comment: bool = False) -> None:
        text = _MARGIN.sub("", text) if "grid" in self.open else text
        tokens = line_tokens(text, self.under_chords or is_comment)
        if not (chords := list(filter(CHORD.match, tokens))):
            self.read_capo(text)
            if self.under_chords and "|:" in tokens:  # a repeat in the lyrics covers the chords
                self.tokens.insert(self.line_start, tokens.pop(tokens.index("|:")))
            for times in [token for token in tokens if token[0] == "x" and ":|" not in tokens]:
                warn_of(self.path, f"the repeat {times!r} is not followed; write it out", self.row)
                tokens.remove(times)
        elif is_comment and len(chords) == 1 and not HEADING.match(text):
            return
        self.line_start, self.under_chords = len(self.tokens), bool(chords) and "[" not in text
        for token in [*tokens, "\n"] if tokens else []:
            recalled = next(self.memory, None) if token in chords else None
            if token == "^" and not recalled:
                raise UsageError("[^] has no chord of an earlier section to recall")
            self.tokens.append(token.replace("^", recalled or ""))

    def read_capo(self, text: str) -> None:
        capo, starts_line = _CAPO.search(text), re.match(r"(?i)\W*capo(?![a-z])", text)
        if capo and (starts_line or not any(map(CHORD.match, self.tokens))):
            fret = (capo[1] or capo[2] or "0").lower()
            self.capos.add(int(fret) if fret.isdigit() else _FRETS.split().index(fret) % 9 + 1)
        if (starts_line and not capo) or len(self.capos) > 1:
            raise UsageError("the capo is unclear; state its fret once, as in 'Capo 2'")


def read_chart(path: StrPath) -> Chart:
    """Read a chart's chords and capo. A label file is accepted too, and its times are ignored."""
    text, reader = read_text(path), _Reader(path)
    if holds_labels(path):
        return Chart([label for label, _ in itertools.groupby(read_label_file(path).song.labels)])
    for reader.row, line in enumerate(_TITLE_AND_COMMENTS.sub("", text).split("\n"), 1):
        pieces = _DIRECTIVE.split(line)  # a text, then three parts of a directive, and so on
        try:
            for place in range(0, len(pieces), 4):
                if not reader.skipped and (pieces[place].strip() or len(pieces) == 1):
                    reader.line(pieces[place])
                if directive := pieces[place + 1 : place + 4]:
                    reader.directive(directive[0].lower(), directive[1], directive[2].strip(": "))
        except UsageError as error:
            raise bad_file(path, error, reader.row) from None
    if reader.skipped:
        raise bad_file(path, f"{{end_of_{reader.skipped}}} is missing", reader.row)
    if not (labels := _written_out(reader.tokens)):
        raise bad_file(path, "no chords found; write them like C Am7 F, or in brackets: [C]")
    return Chart([label for label, _ in itertools.groupby(labels)], max(reader.capos, default=0))
