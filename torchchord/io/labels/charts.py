"""Reading chords that have no times: a list, a sheet, ChordPro, or chords over lyrics.

``_Reader`` collects the tokens of all lines, which ``chart_lines`` describes. It adds two more
kinds: a newline ends each line, and a signed number such as ``+2`` transposes all later chords.
``_Player`` then follows the repeats among the tokens, and lists the chords as they are played.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from torchchord.chords.keys import moved_label
from torchchord.core.errors import UsageError, bad_file, warn_of
from torchchord.io.labels.annotations import holds_labels, read_label_file
from torchchord.io.labels.chart_lines import CHORD, HEADING, line_tokens
from torchchord.io.labels.chart_prose import (
    is_alphabet,
    letters_among_words,
    list_header,
    listed_names,
    repeat_in_words,
    with_plain_counts,
    without_jumps,
)
from torchchord.io.paths import StrPath
from torchchord.io.text import read_text

#: A ChordPro directive, such as ``{capo-guitar: 2}``.
_DIRECTIVE = re.compile(
    r"""
    \{ (?! [A-H]\w? \} )                   # a chord in braces is no directive
    [ ]* (?: meta[: ]+ )?                  # {meta: capo 2} means {capo: 2}
    ( \w*+ )                               # the name
    ( -\w+!? | )                           # the selector, which "!" negates
    ( (?: %\{.*?\} | [^{}] )*+ )           # the value, which may hold a %{variable}
    \}
    """,
    re.VERBOSE,
)
#: The name of a directive that starts or ends a section, in its long or short form.
_SECTION_EDGE = re.compile(r"(?:start|end)_of_(?P<long>\w+)|[se]o(?P<short>[cvbtg])")
_SHORT_KINDS = {"c": "chorus", "v": "verse", "b": "bridge", "t": "tab", "g": "grid"}
_KINDS_WITHOUT_CHORDS = ("tab", "abc", "ly", "svg", "textblock")
#: The names of directives whose text is shown to the player.
_COMMENT = re.compile("c|ci|cb|comment.*|highlight|st|subtitle")
#: An attribute in a directive's value, such as ``label="Verse 1"``.
_ATTRIBUTE = re.compile(r"""(\w+)=(?:"([^"]*)"|'([^']*)'|(\S*))""")
#: The count in ``{chorus: x2}`` or ``{chorus: 2x}``.
_CHORUS_COUNT = re.compile(r"(?<=\bx)\d\b|\b\d(?=x\b)", re.IGNORECASE)
#: The value of ``{transpose}``. Its last letter only chooses between sharps and flats.
_SEMITONES = re.compile(r"([+-]?\d\d?[sfk]?)?")

_NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")
_FRET_NAMES = {name: fret for names in (_NUMERALS, _ORDINALS) for fret, name in enumerate(names, 1)}
_FRET = rf"""
    ( \d\d? (?! \d | [ ]?bpm | / )         # a number that is no tempo and no metre
    | (?: {"|".join(_FRET_NAMES)} ) \b     # II, second
    )
"""
_CAPO = re.compile(
    rf"""
      \b (?: no | without (?:[ ]a)? ) [ ] capo                                # No capo
    | ^\W* capo \W* (?: no(?!\W*\d) | none | off | n/a | optional | $ )       # Capo: none
    | \b {_FRET} \w* [ ] fret \W+ capo                                        # 5th fret capo
    | (?<!da[ ]) \b [ck]apo (?:traste)?                                       # Capo on fret 3
      (?: \W | on | at | in | n[ao] | the | fret )* {_FRET}
    """,
    re.VERBOSE | re.IGNORECASE,
)
_STARTS_WITH_CAPO = re.compile(r"\W*capo(?![a-z])", re.IGNORECASE)

_TITLE_AND_COMMENTS = re.compile(
    r"""
      \A .* (?= \nKey [ ] [A-G][#b]? [ ] (?:major|minor) )     # the title of our own sheets
    | ^ [ \t]* \# .*                                           # a line that starts with a hash
    """,
    re.VERBOSE | re.MULTILINE,
)
#: The parts of a grid's line that hold no chords.
_MARGIN = re.compile(
    r"""
      .* \|[Ss] \s .*                                # a whole line of strums
    | ^ [^|.]*? (?= :?\| )                           # the text before the first bar line
    | (?<=\|) \.? [ ]                                # the text after the last bar line,
      (?! .* (?: [ ]\. | x[ ]?\d | \d[ ]?[xt] ) )    # unless it holds cells or a repeat count
      [^|]* $
    """,
    re.VERBOSE,
)
#: The tokens that start any ending, and the tokens that start an ending after the first.
_ENDING = re.compile(r"\|\d.*|\d\.")
_LATER_ENDING = re.compile(r"\|[2-9]")


class Chart(NamedTuple):
    #: Harte labels, of which no two neighbours are the same.
    labels: list[str]
    #: The fret of the capo that it asks for.
    capo: int = 0


class _Player:
    """Follows the repeats among tokens. ``|: C |1 G :| |2 F`` is played as ``C G C F``."""

    def __init__(self) -> None:
        self.played: list[str] = []
        #: The chord that a held beat plays again. The list is empty if there is no such chord.
        self.held: list[str] = []
        #: The chords of each bar. Two empty bars come first, so that ``%%`` can look back.
        self.bars: list[list[str]] = [[], [], []]
        self.semitones = 0
        #: The place in ``played`` from which a count such as ``x3`` repeats.
        self.phrase_start = 0
        #: The places in ``played`` at which the current repeat and its ending start.
        self.repeat_start = 0
        self.ending_start: int | None = None
        #: How often the current ending is played, which is twice for ``|1,2``.
        self.ending_turns = 1
        #: The chords of the last repeat that was closed.
        self.last_repeat: list[str] = []

    def play(self, token: str) -> None:
        if CHORD.match(token):
            self.held = [moved_label(token, self.semitones, None) if self.semitones else token]
            self.play_beat()
        elif token in (".", "/"):
            self.play_beat()
        elif token[0] in "+-":
            self.semitones = int(token)
        elif token[0] == "%":
            self.repeat_bars(len(token))
        elif token[0] == "x":
            self.repeat_phrase(int(token[1:]))
        else:
            self.cross_bar_line(token)

    def play_beat(self) -> None:
        self.played += self.held
        self.bars[-1] += self.held

    def repeat_bars(self, count: int) -> None:
        if self.bars[-1]:  # within a bar, % only holds the chord
            return
        again = self.bars[-1 - count : -1]
        self.played += itertools.chain(*again)
        self.bars[-1:] = [*again, []]
        self.held = []  # a blank bar follows %%, and its beats must play nothing

    def repeat_phrase(self, times: int) -> None:
        more = self.played[self.phrase_start :] * (times - 1)
        # Straight after a repeat sign the phrase is empty, and the repeat is already there twice.
        self.played += more or self.last_repeat * (times - 2)
        self.phrase_start = len(self.played)

    def cross_bar_line(self, token: str) -> None:
        """Follow a bar line, a repeat sign, the start of an ending, or the end of a line."""
        if self.bars[-1] and not token[0].isdigit():
            self.bars.append([])
        if token == "|:":
            self.open_repeat(len(self.played))
        elif token == ":|" or (self.ending_start and _LATER_ENDING.match(token)):
            self.close_repeat()
        if _ENDING.fullmatch(token) and len(self.played) > self.repeat_start:
            self.ending_start = len(self.played)
            self.ending_turns = sum(map(str.isdigit, token))
        if token in ("\n", ":|"):
            self.phrase_start = len(self.played)

    def open_repeat(self, start: int) -> None:
        self.repeat_start, self.ending_start, self.ending_turns = start, None, 1

    def close_repeat(self) -> None:
        self.last_repeat = self.played[self.repeat_start :]
        before_ending = self.played[self.repeat_start : self.ending_start]
        self.played += self.last_repeat * (self.ending_turns - 1) + before_ending
        self.held = []
        # The next ending may close with a repeat sign too, and then returns to the same passage.
        shared = len(before_ending) if self.ending_start else 0
        self.open_repeat(len(self.played) - shared)


def _is_for_guitar(selector: str) -> bool:
    """Whether a guitarist follows a directive. This holds for ``-guitar`` and for ``-piano!``."""
    if not selector:
        return True
    is_negated = selector.endswith("!")
    return selector.startswith("-guitar") != is_negated


def _section_kind(name: str) -> str:
    """The kind of section that a directive starts or ends. ``soc`` gives ``chorus``."""
    if edge := _SECTION_EDGE.fullmatch(name):
        return edge["long"] or _SHORT_KINDS[edge["short"]]
    return ""


def _attributes(value: str) -> dict[str, str]:
    """The attributes in a directive's value. A plain ``Verse 1`` means ``label="Verse 1"``."""
    attributes = {name: "".join(texts) for name, *texts in _ATTRIBUTE.findall(value)}
    return {"label": _ATTRIBUTE.sub("", value).strip(' "')} | attributes


class _Section(NamedTuple):
    label: str
    #: The name under which its chords are remembered for ``[^]``.
    memory: str
    #: The place of its first token.
    start: int


class _Reader:
    """Collects the tokens of a chart's lines, and follows its ChordPro directives."""

    def __init__(self, path: StrPath) -> None:
        self.path = path
        self.row = 0
        self.tokens: list[str] = []
        #: The place in ``tokens`` at which the last line starts.
        self.line_start = 0
        #: Whether the last line held chords over lyrics. A title is read like such lyrics.
        self.under_chords = True
        #: The kind of the section that is being passed over, if there is such a section.
        self.skipped = ""
        #: The semitones of each ``{transpose}`` that is in force.
        self.moves: list[int] = []
        self.capos: set[int] = set()
        #: The kind of header whose list may come next, and the names that it has listed so far.
        self.header: str | None = None
        self.listed: list[str] = []
        #: The sections that have started and not yet ended, by their kind.
        self.open: dict[str, _Section] = {}
        #: The tokens of each chorus by its label, and the tokens of the last chorus.
        self.choruses: dict[str, list[str]] = {}
        self.last_chorus: list[str] | None = None
        #: The remembered chords by ``cc`` name or by kind, and the chords that ``[^]`` gives next.
        self.memories: dict[str, list[str]] = {}
        self.to_recall: Iterator[str] = iter([])

    def warn(self, message: str) -> None:
        warn_of(self.path, message, self.row)

    def warn_of_repeat(self, words: str) -> None:
        self.warn(f"the repeat {words.strip()[:40]!r} is not followed; write it out")

    def read_line(self, line: str) -> None:
        """Read a line of the file, on which text and directives may alternate."""
        pieces = _DIRECTIVE.split(line)  # a text, then three parts of a directive, and so on
        has_directives = len(pieces) > 1
        for place in range(0, len(pieces), 4):
            text, *directive = pieces[place : place + 4]
            if not self.skipped and (text.strip() or not has_directives):
                self.read_music(text)
            if directive:
                name, selector, value = directive
                self.read_directive(name.lower(), selector, value.strip(": "))

    def read_directive(self, name: str, selector: str, value: str) -> None:
        kind = _section_kind(name)
        is_for_guitar = _is_for_guitar(selector)
        if kind and not is_for_guitar:
            self.warn("a section that is not for the guitar is left out")
        if self.skipped:
            if kind == self.skipped:
                self.skipped = ""
        elif not is_for_guitar or kind in _KINDS_WITHOUT_CHORDS:
            self.skipped = kind
        elif kind and name.startswith("s"):
            self.start_section(kind, value)
        elif kind in self.open:
            self.end_section(kind)
        elif name == "chorus":
            self.repeat_chorus(value)
        elif name == "transpose":
            self.transpose(value)
        elif name in ("ns", "new_song") and self.tokens:
            self.warn(f"this {{{name}}} cannot be followed")
        elif name == "repeat":
            self.warn_of_repeat(f"{name} {value}")
        elif name == "capo" or HEADING.fullmatch(name):
            self.read_music(f"{name}: {value}")
        elif _COMMENT.fullmatch(name):
            self.read_music(value, is_comment=True)

    def start_section(self, kind: str, value: str) -> None:
        """Open a section. ``cc="Name"`` chooses its memory, and ``cc="Name:C G"`` fills it too."""
        attributes = _attributes(value)
        label = attributes["label"]
        memory, _, chords = attributes.get("cc", kind).partition(":")
        if chords:
            tokens = line_tokens(chords, under_chords=False)
            self.memories[memory] = list(filter(CHORD.match, tokens))
        if words := repeat_in_words(label, is_remark=True):
            self.warn_of_repeat(words)
        self.open[kind] = _Section(label, memory, len(self.tokens))
        self.to_recall = iter(self.memories.get(memory, []))
        self.header = None

    def end_section(self, kind: str) -> None:
        label, memory, start = self.open.pop(kind)
        # A chorus is repeated in the key that is then in force, so its transpositions are dropped.
        tokens = [token for token in self.tokens[start:] if token[0] not in "+-"]
        if memory:
            self.memories.setdefault(memory, list(filter(CHORD.match, tokens)))
        if kind == "chorus":
            self.choruses[label] = self.last_chorus = tokens

    def repeat_chorus(self, value: str) -> None:
        if self.last_chorus is None or "chorus" in self.open:
            self.warn("this {chorus} cannot be followed")
            return
        label = _attributes(value)["label"]
        count = _CHORUS_COUNT.search(with_plain_counts(label))
        times = int(count[0]) if count else 1
        self.tokens += self.choruses.get(label, self.last_chorus) * times

    def transpose(self, value: str) -> None:
        if not _SEMITONES.fullmatch(value):
            self.warn("this {transpose} cannot be followed")
            return
        if value:
            self.moves.append(int(value.rstrip("sfk")))
        elif self.moves:
            self.moves.pop()
        self.tokens.append(f"{sum(self.moves):+}")

    def read_music(self, text: str, is_comment: bool = False) -> None:
        """Read text that has no directives in it: chords, lyrics, a header or a remark."""
        if self.is_header_list(text):
            return
        text, jumps = without_jumps(text)
        text = with_plain_counts(text)
        cells = _MARGIN.sub("", text) if "grid" in self.open else text
        tokens = self.tokens_without_sung_letters(cells, self.under_chords or is_comment)
        chords = list(filter(CHORD.match, tokens))
        is_chord_line = bool(chords) and "[" not in cells
        has_repeat_sign = any(token == ":|" or token[0] == "x" for token in tokens)
        words = None if has_repeat_sign else repeat_in_words(text, is_comment or is_chord_line)
        if jumps or words:
            self.warn_of_repeat(words or jumps[0])
        if is_comment and len(chords) == 1 and not HEADING.match(text):
            return  # {c: Play [G] softly} only speaks of a chord
        if not chords:
            self.read_capo(cells)
            tokens = self.signs_of_lyrics(tokens)
        self.line_start = len(self.tokens)
        self.under_chords = is_chord_line
        if tokens:
            self.tokens += [*map(self.recalled, tokens), "\n"]

    def is_header_list(self, text: str) -> bool:
        """Whether a line lists the notes or chords of a header above it, such as ``Tuning:``."""
        if not re.search(r"\w", text):  # a blank line or a rule may stand before the list
            if self.listed or self.header == "named tuning":
                self.header = None
            return False
        header, self.header = self.header, list_header(text)
        if self.header or not header:
            self.listed = []
            return False
        if header in ("tuning", "named tuning"):
            return self.is_tuning(listed_names(text, are_notes=True), header == "named tuning")

        names = listed_names(text, are_notes=False)
        listed = self.listed + names
        has_doubles = len(set(listed)) < len(listed)  # a list names each chord only once
        if not names or (has_doubles and (self.listed or header == "chords")):
            return False
        if has_doubles or header == "chords":
            self.warn("these chords are read as music; if they are only a list, put # before them")
            return False
        if self.listed:
            self.warn("these chords are left out as a list; put a blank line before any music")
        self.header, self.listed = header, listed
        return True

    def is_tuning(self, notes: list[str], is_named: bool) -> bool:
        """Whether notes under a tuning are its strings. A named tuning needs no list of them."""
        are_enough = len(notes) >= 4
        if not notes or (is_named and not are_enough):
            return False
        if are_enough and not is_named:
            return True
        if len(notes) == 6:
            self.warn("these notes are left out as a tuning; put a blank line before any music")
            return True
        self.warn("these notes are read as chords; if they are the tuning, put # before them")
        return False

    def tokens_without_sung_letters(self, text: str, under_chords: bool) -> list[str]:
        """The tokens of a line, with a warning if it has letters that may be chords or lyrics."""
        tokens = line_tokens(text, under_chords)
        letters = letters_among_words(text)
        if not letters or not any(map(CHORD.match, tokens)):
            return tokens
        as_lyrics = line_tokens(f"{text[: letters.start()]}la{text[letters.end() :]}", True)
        if as_lyrics == tokens:
            return tokens
        has_other_chords = any(map(CHORD.match, as_lyrics))
        if has_other_chords or is_alphabet(letters[0]):
            self.warn(
                f"{letters[0]!r} is read as lyrics; if these are chords, put them in brackets"
            )
            return as_lyrics
        self.warn(f"{letters[0]!r} is read as chords; if the line is lyrics, put # before it")
        return tokens

    def signs_of_lyrics(self, tokens: list[str]) -> list[str]:
        """Handle the repeats on a line with no chords, and return the tokens that remain."""
        tokens = list(tokens)
        if self.under_chords and "|:" in tokens:  # the repeat covers the chords above the lyrics
            tokens.remove("|:")
            self.tokens.insert(self.line_start, "|:")
        if ":|" not in tokens:
            for count in [token for token in tokens if token[0] == "x"]:
                self.warn_of_repeat(count)
                tokens.remove(count)
        return tokens

    def recalled(self, token: str) -> str:
        """Replace ``^`` by the next chord in memory. A written chord uses up that chord too."""
        if not CHORD.match(token):
            return token
        remembered = next(self.to_recall, None)
        if token != "^":
            return token
        if remembered is None:
            raise UsageError("[^] has no chord of an earlier section to recall")
        return remembered

    def read_capo(self, text: str) -> None:
        """Note the capo. After the first chord, only a line that starts with "Capo" counts."""
        capo = _CAPO.search(text)
        starts_line = _STARTS_WITH_CAPO.match(text)
        if capo and (starts_line or not any(map(CHORD.match, self.tokens))):
            fret = (capo[1] or capo[2] or "0").lower()
            self.capos.add(int(fret) if fret.isdigit() else _FRET_NAMES[fret])
        lacks_fret = starts_line and not capo
        if lacks_fret or len(self.capos) > 1:
            raise UsageError("the capo is unclear; state its fret once, as in 'Capo 2'")


def _merged(labels: list[str]) -> list[str]:
    """Join equal neighbours, so that ``C C G C`` gives ``C G C``."""
    return [label for label, _ in itertools.groupby(labels)]


def read_chart(path: StrPath) -> Chart:
    """Read a chart's chords and capo. A label file is accepted too, and its times are ignored."""
    text = read_text(path)
    if holds_labels(path):
        return Chart(_merged(list(read_label_file(path).song.labels)))

    reader = _Reader(path)
    for row, line in enumerate(_TITLE_AND_COMMENTS.sub("", text).split("\n"), 1):
        reader.row = row
        try:
            reader.read_line(line)
        except UsageError as error:
            raise bad_file(path, error, row) from None
    if reader.skipped:
        raise bad_file(path, f"{{end_of_{reader.skipped}}} is missing", reader.row)

    player = _Player()
    for token in reader.tokens:
        player.play(token)
    if not player.played:
        raise bad_file(path, "no chords found; write them like C Am7 F, or in brackets: [C]")
    return Chart(_merged(player.played), max(reader.capos, default=0))
