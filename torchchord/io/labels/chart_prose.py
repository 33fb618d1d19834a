"""Text in a chart that ``line_tokens`` would misread.

This module finds repeats in words, letters that are sung, and lists of notes or chords under a
header.
"""

import re

from torchchord.io.labels.chart_lines import (
    _ALSO_A_WORD,
    _BRACKET,
    _DIRECTION,
    _MARKUP,
    _SECTION,
    _WORD,
    HEADING,
    _chord,
    _has_run,
    _is_name,
    _is_spelled,
    _parts,
    _without_remarks,
)

_NUMBERS = ("two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_TIMES = {"twice": 2, "thrice": 3} | {name: times for times, name in enumerate(_NUMBERS, 2)}
#: A count in words, for use in verbose patterns that ignore case.
_SO_MANY_TIMES = rf"""
    (?: twice | thrice | (?: [1-9]\d? | {"|".join(_NUMBERS)} ) [ ]? times ) \b
"""
_COUNT_IN_WORDS = re.compile(
    rf"\b (?: (?: play | repeat ) (?:ed)? :? [ ]+ )? (?P<count> {_SO_MANY_TIMES} )",
    re.VERBOSE | re.IGNORECASE,
)
#: A part of the song to which a direction points.
_PASSAGE = rf"""
    (?: (?: the | this | from | to | first | last | whole | previous | \d\w* ) [ ]+ )*
    (?: {_SECTION} | (?: verses | lines? | bars? | section | above | all(?=\W*$) ) \b )
"""
#: Directions to play a passage again. They are plain enough to be told from lyrics anywhere.
_JUMP = re.compile(
    rf"""
    (?<![\w.])
    (?: (?-i: D \.? [ ]? [CS] ) \.? [ ]+ al [ ] \w+                      # D.S. al Coda, DC al Fine
      | (?-i: D \. [CS] \b (?! \.?[A-G] ) \.? )                          # D.C.
      | (?: da [ ] capo | dal [ ] segno ) \b
      | (?: al | to (?:[ ]the)? ) [ ] coda \b
      | (?: repeat | rpt\.? ) :? [ ]+ {_PASSAGE}                         # repeat the last line
      | (?: play | (?:back|go|return) [ ] to | (?:same[ ])? as ) [ ]+    # back to the verse
        (?: the [ ] )? (?= intro | verse | chorus | refrain ) {_SECTION}
      | (?= intro | verse | chorus | refrain ) {_SECTION} [ ] again \b   # chorus again
      | repeat [ ] (?: and | & | to | till? | until ) [ ] (?: fade | end ) \b
    )
    (?: [ ]* \(? (?: x[ ]?\d+ | \d+[ ]?x\b | {_SO_MANY_TIMES} ) \)? )?   # its own count
    """,
    re.VERBOSE | re.IGNORECASE,
)
#: The word "repeat" or a count, for use in verbose patterns that ignore case.
_REPEAT = rf"\b (?: repeat\w* | rpt | {_SO_MANY_TIMES} | x[1-9]\d? | [1-9]\d?x ) \b"
#: Words that ask for a repeat if they stand in a remark, but that may also be sung.
_REPEAT_WORD = re.compile(
    rf"{_REPEAT} | \b (?: more [ ] times? | once [ ] more | again ) \b",
    re.VERBOSE | re.IGNORECASE,
)
#: The places at which such words ask for a repeat, even on a line of lyrics.
_REPEAT_IN_LYRICS = re.compile(
    rf"""
      ^ \W* (?: repeat | rpt | play ) \b .* {_SO_MANY_TIMES}     # Play this part twice
    | \b (?: repeat | rpt | \d+ [ ]? times ) (?= \W*$ )          # la la, repeat
    | (?<= [(\[] ) [^()\[\]]* {_REPEAT}                           # (sing it twice)
    """,
    re.VERBOSE | re.IGNORECASE,
)
#: Single letters side by side, which may be chords or a word that a singer spells.
_LETTERS = re.compile(
    r"""
    (?<! [^\s\]] )
    [A-G] (?: (?: ,?[ ] | [,-] ) [A-G] (?! [\w\#/+(:'] ) )+     # A B C, A-B-C
    (?! [^\[]*\] | [^(]*\) )                                    # outside brackets and parentheses
    """,
    re.VERBOSE,
)
#: A header whose list of notes or chords may follow on the next line.
_LIST_HEADER = re.compile(
    r"""
    \W*
    (?: (?: \w+[ ] ){0,2} (?P<tuning> tuning ) (?: \W* | [ ]*[:=(-] (?P<value> .* ) )
      | (?: the[ ] )? chords (?P<used> [ ] (?: used | needed | in | for | you ) \b [\w' ]* )? \W*
      | (?P<listed> (?: used | required ) [ ] chords | chord [ ] list ) \W*
    )
    """,
    re.VERBOSE | re.IGNORECASE,
)
_NOTE = re.compile(r"[A-Ha-h][#b]?\d?")


def _is_prose(text: str) -> bool:
    """Whether a text has words outside its brackets that are neither names nor signs."""
    words = (part for word in _WORD.findall(_BRACKET.sub(" ", text)) for part in _parts(word))
    return any(_is_spelled(word) and not _is_name(word) for word in words)


def with_plain_counts(line: str) -> str:
    """Rewrite ``C G (play twice)`` as ``C G (x2)``. The lyric ``Knock three times`` is kept."""

    def rewritten(count: re.Match[str]) -> str:
        before, after = line[: count.start()], line[count.end() :]
        fills_bracket = before.endswith(("(", "[")) and after.startswith((")", "]"))
        follows_repeat_sign = re.search(r":\|+\s*$", before)
        is_among_words = _is_prose(HEADING.sub("", before)) or _is_prose(after)
        if is_among_words and not (fills_bracket or follows_repeat_sign):
            return count[0]
        number = count["count"].lower().removesuffix("times").strip()
        return f"x{_TIMES.get(number, number)}"

    return _COUNT_IN_WORDS.sub(rewritten, line)


def without_jumps(line: str) -> tuple[str, list[str]]:
    """Take out directions such as ``D.C.`` or ``repeat chorus x2``, and list them."""
    return _JUMP.sub("  ", line), [jump[0] for jump in _JUMP.finditer(line)]


def repeat_in_words(line: str, is_remark: bool) -> str | None:
    """The words with which a line asks for a repeat. ``is_remark`` says that it has no lyrics."""
    found = (_REPEAT_WORD if is_remark else _REPEAT_IN_LYRICS).search(line)
    return found[0].strip() if found else None


def letters_among_words(line: str) -> re.Match[str] | None:
    """Find letters that may be sung, as in ``A B C easy as``. ``C G softly`` has only a remark."""
    letters = _LETTERS.search(line)
    if not letters:
        return None
    before = _without_remarks(_BRACKET.sub("", HEADING.sub("", line[: letters.start()])))
    after = _without_remarks(_BRACKET.sub("", line[letters.end() :]))
    words = [word for word in _WORD.findall(f"{before} {after}") if _is_spelled(word)]
    if not words or _DIRECTION.match(words[0]):
        return None
    has_other_chords = any(_chord(word) and not _ALSO_A_WORD.fullmatch(word) for word in words)
    stands_apart = re.search(r"\S(\s\s|\t| ?\|)", f"{before}{letters[0]}{after}".strip())
    if has_other_chords or stands_apart:
        return None
    return letters if len(words) > 1 or is_alphabet(letters[0]) else None


def is_alphabet(letters: str) -> bool:
    """Whether letters start as the alphabet does, as in ``A B C D`` or ``A-B-C``."""
    return re.findall(r"\w", letters)[:3] == ["A", "B", "C"]


def list_header(line: str) -> str | None:
    """The kind of header that a line is, if its list of notes or chords is still to come.

    The kinds are ``tuning``, ``named tuning`` for ``Tuning: Drop D``, ``chords used``, and
    ``chords`` for a plain ``Chords:``, which may also stand above the song itself.
    """
    header = _LIST_HEADER.fullmatch(line)
    if not header:
        return None
    if not header["tuning"]:
        return "chords used" if header["used"] or header["listed"] else "chords"
    if not header["value"]:
        return "tuning"
    return None if _has_run(header["value"]) else "named tuning"


def listed_names(line: str, are_notes: bool) -> list[str]:
    """The names on a line that holds nothing else, as in ``C, G, Am`` or ``[D] [A] [D] [G]``."""
    names = re.findall(r"[^\s,;\[\]-]+", _MARKUP.sub("", line))
    is_name = _NOTE.fullmatch if are_notes else _chord
    return names if all(map(is_name, names)) else []
