"""The chords and signs on one line of a chart, without its lyrics, headers and remarks.

``line_tokens`` turns a line into tokens. A token is one of these strings:

- a Harte label such as ``A:min``, or ``^`` for a chord to recall from an earlier section
- a bar line ``|``, or a repeat sign ``|:`` or ``:|``
- the start of an ending, such as ``|1``, ``|1,2`` or ``2.``
- a repeat count such as ``x3``
- ``%`` or ``%%``, which repeat one bar or two
- ``.`` or ``/``, which hold a chord for a beat
"""

import itertools
import re

from torchchord.chords.spelling import is_chord, to_harte
from torchchord.core.errors import UsageError

#: Matches the start of a token that is a chord.
CHORD = re.compile(r"[A-GNX^]")

#: A section's name, for use in verbose patterns that ignore case.
_SECTION = r"""
    (?: (?: pre | post | guitar | piano | bass | \d[a-z]{2} ) \W? )?  # Pre-Chorus, 2nd verse
    (?: intro\w* | verse | chorus | refr\w+ | bridge | interlude | instr?(?:umental)? | solo
      | outro | end(?:ing)? | coda | tag | break(?:down)? | riff | vamp | hook | fill
      | turn\W?around
      | v(?=\d)                    # V1
      | (?:part|section) [ ] \w    # Part B
    )
    (?: [ ]?\d+ | [ ]chords )?     # Verse 2, Intro chords
    \b
"""
#: A word that starts a direction to the player, as in ``let ring``, or a section's name.
_DIRECTION = re.compile(
    rf"\b (?: {_SECTION} | (?: let | hold | stop | rest | fade | build | fine | rit ) \b )",
    re.VERBOSE | re.IGNORECASE,
)
#: The name of a section at the start of a line.
HEADING = re.compile(
    rf"""
    ^ (?: [\s(*_=/&+-]* {_SECTION} )+            # Intro, **Intro, Intro/Verse
    (?: (?<=se|us|ff) [ ][A-D] (?= : | \s*$ ) )? # the letter of Verse A, Chorus B or Riff C
    \)? :?
    """,
    re.VERBOSE | re.IGNORECASE,
)
#: Header lines such as the key or the tuning. They are skipped, though they may name chords.
_HEADER = re.compile(
    r"""
    # These lines hold music, even if they have a header's word in them:
    (?! .* \]\w                                # Key to my [Am]heart
      | .* key[ ]change :? [ ]+ \S+ [ ]+ \S    # Key change: Am Dm
      | \s* \(.*\) [ ]+ [A-G]                  # (Key of C) Am Dm
    )
    (?:
        # A field anywhere on the line, as in "Original Key: Eb" or "Chords used: C G".
        [^\[(]*? \b (?: key | tun(?:ing|ed) | capo | chords | strum\w* ) (?:[ ]\w+){0,2} [ ]* [:=]
      |
        # A field at the start of the line.
        \W*+
        (?: (?: title | artist | author | album | copyright | notes? | tom
              | flow | form | structure | sequence | order | pattern
              | \w+[ ]in                       # Played in: G
            ) [ ]* :
          | c\) [ ] \d{4}                      # (C) 2001
          | (?: \w{5,}[ ] )?                   # a word such as "Original", and then no colon:
            (?: key (?:[ ]of)? \W+ [A-G]\S* \s*$                              # Key of [G]
              | (?: key | tuning | capo\d* | tempo | chords ) \b (?! .*\] )   # Tempo 72
            )
        )
    )
    """,
    re.VERBOSE | re.IGNORECASE,
)

#: One string of tablature, such as ``E|--0--2h3--|``.
_TABLATURE = r"""
    \s*+ [A-Ga-g]? [#b]? [ ]*               # the string's name
    (?= [^\sa-z] \S*- \S*- )                # dashes must follow
    [-\d|:a-zX/\\~^()*.<>=\[\]]{7,}+        # frets, and signs for slides and bends
    (?! [^(]* \b[A-G] ) .*                  # a remark may follow, but no chord
"""
#: Chords with their frets.
_FINGERINGS = r"""
    (?: \W*+ [A-H][\w#/+]*+ \W+                     # the chord's name
        (?: (?: [\dxX]{1,2} [-. ,] ){5} [\dxX]+     # x-3-2-0-1-0
          | [\dxX]{6}                               # x32010
          | [\dxX]{4} (?! [ ]?[a-z] )               # 0003 on a ukulele, but not "2000 miles"
        ) \b [^A-H]*+
    )++
"""
#: Lines that are written with the letters of chords, but hold no chord to play.
_NOTATION = re.compile(
    rf"""
      {_TABLATURE}
    | {_FINGERINGS}
    | (?=.*[Uu]) [DUXdux\W]+                               # a strumming pattern: D D U U D U
    | \W* E (?: b? \W+ [ADGB] ){{4}} b? \W+ [Ee]b? \W*     # the open strings: E A D G B e
    | \W* A [ ]?=[ ]? 4\d\d .*                             # the pitch: A = 440 Hz
    """,
    re.VERBOSE,
)

#: Tags such as ``<b>`` and ``[ch]``.
_MARKUP = re.compile(r"</?[a-z]+(?: [^<>]*)?>|\[/?(?:ch|tab)\]")
_BAR_LINE = re.compile(
    r"""
      [|\u2016\u2502]+              # single and double bar lines
    | (?<!\S) [/\[]+ (?=:[ ])       # the left half of /: or [:
    | (?<=[ ]:) [/\]]+ (?!\S)       # the right half of :/ or :]
    """,
    re.VERBOSE,
)
#: A bar line that ends a repeat and also starts a repeat or an ending, as in ``:|:`` or ``:|2``.
_SHARED_BAR_LINE = re.compile(r":\|(?=[:\d])")
_COUNT = re.compile(
    r"""
    \(? (?<!\w)
    (?: [x\xd7*] [ ]? ([1-9]\d?)     # x3
      | ([1-9]\d?) [ ]? [x\xd7]      # 3x
    ) \b \)?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_COUNT_BEFORE_CHORDS = re.compile(
    r"""
    ^ (?P<start> \s* | \s* \[ [\w ]{4,} \]? [ ]* )     # nothing, or a section's name in a bracket
    (?P<count> [ ]x\d+ )
    (?P<chords> .* [A-G] .* )
    """,
    re.VERBOSE,
)
#: The place between a chord and a direction that touches it, as in ``Am(hold)``.
_BEFORE_DIRECTION = re.compile(rf"(?<=\w) (?= \( (?i:{_DIRECTION.pattern}) )", re.VERBOSE)

_BRACKET = re.compile(r"\[([^\[\]]*)\]")
_STRAY_BRACKET = re.compile(
    r"""
      [\[{] [ ]? [(|]? [ ]? [A-Hs]     # opened before a chord or a directive such as {soc}
    | \b [A-H]\S* [\]}]                # closed after a chord
    """,
    re.VERBOSE,
)
_IN_PARENTHESES = re.compile(r"(?<!\S)\((\w[^()]*)\)")
#: Any words and a colon at the start of a line, as in ``Zwischenspiel:``, unless they are chords.
_CAPTION = re.compile(
    r"^\s* (?! [A-H]\S* \s+ [A-H] ) [^\W\d][\w '-]{1,23}\w : (?=\s|$)", re.VERBOSE
)
_WORD = re.compile(
    r"""
      :\| | \|:                                  # a repeat sign
    | \| \d (?: [.,]+ \d )* (?![\d/:]) \.?       # an ending, but not a metre or a time
    | \|                                         # a bar line
    | a [ ] [a-z]{3,}                            # "a tempo" is one word, so "a" is not a chord
    | (?: \( [^()\s]* \)                         # in C7(b9,#11), the comma does not end the word
        | [^\s,;|:]
        | :(?!\|)
      )+
    """,
    re.VERBOSE,
)
#: Dashes, arrows or strokes between two names.
_JOINT = re.compile(r"(?: [-\u2013\u2014~>\u2192]+ | [/.]{2,} ) (?=[A-H])", re.VERBOSE)
#: The tokens that are not chords.
_SIGN = re.compile(
    r"""
      :\|              # the end of a repeat
    | \| [:\d.,]*      # a bar line, the start of a repeat, or an ending
    | \d\.             # an ending with no bar line
    | %%?              # the last bar, or the last two bars, again
    | x\d\d?           # a repeat count
    | [./]             # a held beat
    """,
    re.VERBOSE,
)
#: Words that are neither chords nor lyrics.
_MARK = re.compile(
    r"""
      [\W_]+               # strokes and other punctuation
    | \(? [\d:./]+ \)?     # a time, a metre or a tempo
    | bpm \)?
    """,
    re.VERBOSE | re.IGNORECASE,
)
#: Words that are always lyrics, although they spell a chord, as ``Go`` spells G diminished.
_SUNG = re.compile(r"(?:Do|Go|Ah|Eh|Hmm|None|Silence)\W*")
#: Chords that may also be lyrics.
_ALSO_A_WORD = re.compile(r"\W*(?:A|Am|Ama|Ami|Ab|E|Em|Ema|Emi|Bo|Co|N|X|\?)\W*")
#: Words that were most likely meant as chords, whether or not we can read them.
_LIKE_A_CHORD = re.compile(
    r"""
    \(?
    (?: [A-H][#b]?                                                   # Hm, Cmj, Csuss, C/H
        (?: m[mjn]? | (?:maj|min|dim|aug|sus|add) \w? )?
        (?: /[A-H]\S* )?
      | [CDFG] is m?                                                 # Fis, Cism
      | [A-H] [A-Za-z]{0,7} [\d#+(\u266d\u266f] \S*                  # Cmaj8, G7q
      | [a-h] [#b]? m? \d*                                           # a, f#m7
    )
    [)/.*]*
    """,
    re.VERBOSE,
)


def _chord(word: str) -> str | None:
    """The Harte label of a word, or None. ``Am``, ``(Am``, ``Am*`` and ``Am///`` give ``A:min``."""
    bare = word.strip("*\"'~<>_!\u2191\u2193")
    if bare == "?":
        bare = "X"
    has_spare_parenthesis = bare.count(")") > bare[1:].count("(")  # unlike G7(b9)
    bare = bare.lstrip("(")
    if has_spare_parenthesis:
        bare = bare.removesuffix(")")
    for name in (bare, bare.strip("/\\.-")):  # C- is C minor, so the strokes are stripped last
        if name[:1].isupper() and not _SUNG.fullmatch(name) and is_chord(name):
            return to_harte(name)
    return None


def _is_name(word: str) -> bool:
    """Whether a word is a chord or looks like a chord, as ``Am``, ``Hm`` and ``Go`` do."""
    return bool(_chord(word) or _LIKE_A_CHORD.fullmatch(word) or _SUNG.fullmatch(word))


def _is_spelled(word: str) -> bool:
    """Whether a word is a chord or text, rather than a sign or a mark."""
    return bool(_chord(word)) or not (_SIGN.fullmatch(word) or _MARK.fullmatch(word))


def _parts(word: str) -> list[str]:
    """Split names that dashes or strokes join, as in ``C-G`` or ``C//G//``."""
    parts = _JOINT.split(word.lstrip("-~"))
    if not _chord(word) and all(map(_is_name, parts)):
        return parts
    return [word]


def _has_run(text: str) -> bool:
    """Whether two chords stand side by side, as they do not in prose."""
    words = (word for word in re.findall(r"[^\s|]+", text) if not _MARK.fullmatch(word))
    return any(_chord(one) and _chord(other) for one, other in itertools.pairwise(words))


def _starts_with_chord(words: list[str], rest: str, under_chords: bool) -> bool:
    """Whether the first word is a chord, as in ``F softly``, or sung, as in ``C is for cookie``.

    ``rest`` is the text after the first word. A bar line or a direction there settles the matter.
    Otherwise the word is a chord if at least two hints say so.
    """
    first, second = words[:2]
    if re.match(r"\W*\|", rest):
        return True
    if first != "A" and _DIRECTION.match(second):  # "A rest" may be lyrics
        return True
    is_no_word = not _ALSO_A_WORD.fullmatch(first)
    has_suffix = is_no_word and len(first) > 1
    stands_apart = rest.startswith("\t") or bool(re.match(r"\s\s", rest))
    chords_are_due = not under_chords
    return sum([is_no_word, has_suffix, stands_apart, chords_are_due]) >= 2


def _are_chords(words: list[str], text: str, under_chords: bool) -> bool:
    """Whether the words of a line are chords, perhaps beside a remark, rather than lyrics."""
    names = [word for word in words if _is_name(word) and not _SUNG.fullmatch(word)]
    are_mostly_names = sum(name.istitle() for name in names) > len(words) / 2
    if len(names) == len(words) or are_mostly_names or _has_run(text):
        return True
    if not names or names[0].islower():
        return False
    first_name = re.search(rf"(?<!\w){re.escape(names[0])}(?!\w)", text)
    before = text[: first_name.start()] if first_name else text
    after = text[first_name.end() :] if first_name else ""
    if words[0] == names[0]:
        return _starts_with_chord(words, after, under_chords)
    # Chords may stand apart at the end of a line of lyrics, as in "we go home    Am".
    stands_apart = re.search(r"(\s\s|\t|\|)\W*$", before)
    return bool(stands_apart) and _is_name(words[-1])


def _without_remarks(text: str) -> str:
    """Blank out a caption and remarks in parentheses. ``(Am Dm)`` is no remark, so it stays."""
    for remark in _IN_PARENTHESES.findall(text):
        if not _has_run(remark) and not _is_name(_WORD.findall(remark)[0]):
            text = text.replace(f"({remark})", "  ")
    return _CAPTION.sub("  ", text)


def _check_chords(words: list[str], text: str) -> None:
    """Raise if a word among a line's chords is no chord. A remark may stand at either end."""
    places = [place for place, word in enumerate(words) if _is_name(word)] or [0]
    start, end = places[0], places[-1] + 1
    before, after = words[:start], words[end:]

    has_gap = re.search(r"\S(\s\s|\t| ?\|)", text)
    has_words_around = len(before) > 2 or (before and after)
    is_sentence = has_words_around and not has_gap  # You may also try C G
    ends_in_typo = (  # C G Cfoo
        len(after) == 1 and after[0][0] in "ABCDEFGH" and not _DIRECTION.match(after[0])
    )
    has_word_in_bar = after and "|" in text.rpartition(after[0])[2]  # | C | x | y |
    ends_are_remarks = not (is_sentence or ends_in_typo or has_word_in_bar)

    for word in words[start:end] if ends_are_remarks else words:
        if not _chord(word):
            raise UsageError(f"{word[:40]!r} is not a chord; put a remark in parentheses")


def _unbracketed(text: str, under_chords: bool, sung: bool) -> list[str]:
    """The tokens of text outside brackets. Lyrics give only their signs, such as ``|:``.

    ``sung`` says that the line has chords in brackets. Its other text is then lyrics, unless two
    chords stand side by side in it.
    """
    text = _without_remarks(text)
    words = [part for word in _WORD.findall(text) for part in _parts(word)]
    spelled = [word for word in words if _is_spelled(word)]
    holds_chords = _has_run(text) if sung else _are_chords(spelled, text, under_chords)
    if not holds_chords:
        return [word for word in words if _SIGN.fullmatch(word)]
    _check_chords(spelled, text)
    return [_chord(word) or word for word in words if _chord(word) or _SIGN.fullmatch(word)]


def _bracketed(text: str, alone: bool) -> list[str]:
    """The tokens in a bracket. ``[*rit.]``, ``[Chorus]`` and ``[laughs]`` have none.

    ``alone`` says that the line has no other bracket, so a long word is likely to be a title.
    """
    is_annotation = text.startswith("*") and text not in ("*N.C.", "*?")
    if is_annotation or not text:
        return []
    if text == "^":
        return [text]
    if tokens := line_tokens(text, under_chords=False):
        return tokens
    is_remark = len(text) > 3 and (alone or text[0] not in "ABCDEFGH")
    if is_remark or _DIRECTION.search(text) or _MARK.fullmatch(text):
        return []
    raise UsageError(f"{text[:40]!r} is not a chord; write a remark as [*{text[:40]}]")


def _is_header(line: str) -> bool:
    """Whether a line is a header. ``Am Dm  strum pattern: DDU`` starts with chords, and is not."""
    header = _HEADER.match(line)
    return header is not None and not _has_run(header[0])


def _respelled(line: str) -> str:
    """Drop markup and spell each sign in one way: ``(2x) ||: C G`` gives ``|: C G x2``."""
    line = _MARKUP.sub("", line)
    line = _BAR_LINE.sub("|", line)
    line = _SHARED_BAR_LINE.sub(":| |", line)
    line = _COUNT.sub(r" x\1\2", line)
    line = _COUNT_BEFORE_CHORDS.sub(r"\g<start>\g<chords>\g<count>", line)
    return _BEFORE_DIRECTION.sub(" ", line)


def line_tokens(line: str, under_chords: bool) -> list[str]:
    """The tokens of a line. ``Intro: Am | G (2x)`` gives ``["A:min", "|", "G", "x2"]``.

    ``under_chords`` says that the line above holds chords, so this line is likely to be lyrics.
    A word among chords that is no chord raises ``UsageError``, and so does a stray bracket.
    """
    line = line.replace("𝄆", "|:").replace("𝄇", ":|")
    line = HEADING.sub("  ", line)
    if _is_header(line) or _NOTATION.fullmatch(line):
        return []
    pieces = _BRACKET.split(_respelled(line))
    outside, inside = pieces[::2], pieces[1::2]
    if _STRAY_BRACKET.search(" ".join(outside)):
        raise UsageError("a bracket is not closed, or not opened")
    brackets = [_bracketed(text.strip(), alone=len(inside) == 1) for text in inside]
    sung = any(CHORD.match(token) for bracket in brackets for token in bracket)
    tokens = []
    for text, bracket in itertools.zip_longest(outside, brackets):
        tokens += _unbracketed(text, under_chords, sung)
        tokens += bracket or []
    return tokens
