"""The chords and signs on one line of a chart, without its lyrics, headers and remarks."""

import itertools
import re

from torchchord.chords.spelling import is_chord, to_harte
from torchchord.core.errors import UsageError

_SECTION = (
    r"(?:(?:pre|post|guitar|piano|bass|\d[a-z]{2})\W?)?(?:intro\w*|verse|v(?=\d)|chorus|refr\w+|tag"
    r"|bridge|interlude|instr?(?:umental)?|solo|outro|end(?:ing)?|coda|break(?:down)?|riff|vamp"
    r"|turn\W?around|hook|fill|(?:part|section) \w)(?: ?\d+| chords)?\b"
)
_DIRECTION = re.compile(rf"(?i:\b(?:{_SECTION}|(?:let|hold|stop|rest|fade|build|fine|rit)\b))")
#: A section's name. A last letter, as in ``Verse A``, belongs to the name.
HEADING = re.compile(rf"(?i)^(?:[\s(*_=/&+-]*{_SECTION})+(?:(?<=se|us|ff) [A-D](?=:|\s*$))?\)?:?")
#: Header lines such as the key or the tuning. They are skipped, though they may name chords.
_HEADER = re.compile(
    r"(?i)(?!.*\]\w|.*key change:? +\S+ +\S|\s*\(.*\) +[A-G])(?:[^\[(]*?\b(?:key|tun(?:ing|ed)|capo"
    r"|chords|strum\w*)(?: \w+){0,2} *[:=]|\W*+(?:(?:title|artist|author|album|notes?|flow|form|tom"
    r"|structure|sequence|order|pattern|copyright|\w+ in) *:|c\) \d{4}|(?:\w{5,} )?(?:key(?: of)?"
    r"\W+[A-G]\S*\s*$|(?:key|tuning|capo\d*|tempo|chords)\b(?!.*\]))))"
)
#: Tablature, fingerings, a strumming pattern, the open strings, and the pitch of A.
_NOTATION = re.compile(
    r"\s*+[A-Ga-g]?[#b]? *(?=[^\sa-z]\S*-\S*-)[-\d|:a-zX/\\~^()*.<>=\[\]]{7,}+(?![^(]*\b[A-G]).*"
    r"|(?:\W*+[A-H][\w#/+]*+\W+(?:(?:[\dxX]{1,2}[-. ,]){5}[\dxX]+|[\dxX]{6}|[\dxX]{4}(?! ?[a-z]))"
    r"\b[^A-H]*+)++|(?=.*[Uu])[DUXdux\W]+|\W*E(?:b?\W+[ADGB]){4}b?\W+[Ee]b?\W*|\W*A ?= ?4\d\d.*"
)
#: Rewrites that drop markup, unify signs, move a repeat count last, and split off a direction.
_SPELLINGS = (
    (r"</?[a-z]+(?: [^<>]*)?>|\[/?(?:ch|tab)\]", ""),
    (r"[|\u2016\u2502]+|(?<!\S)[/\[]+(?=: )|(?<= :)[/\]]+(?!\S)", "|"),
    (r":\|(?=[:\d])", ":| |"),
    (r"(?i)\(?(?<!\w)(?:[x\xd7*] ?([1-9]\d?)|([1-9]\d?) ?(?:[x\xd7]|times))\b\)?", r" x\1\2"),
    (r"^(\s*|\s*\[[\w ]{4,}\]? *)( x\d+)(.*[A-G].*)", r"\1\3\2"),
    (rf"(?<=\w)(?=\({_DIRECTION.pattern})", " "),
)
#: Commas separate chords, except in a chord's parentheses. The word "a" is joined to the next word.
_WORD = re.compile(
    r":\||\|:|\|\d(?:[.,]+\d)*(?![\d/:])\.?|\||a [a-z]{3,}|(?:\([^()\s]*\)|[^\s,;|:]|:(?!\|))+"
)
CHORD = re.compile(r"[A-GNX^]")
_SIGN = re.compile(r":\||\|[:\d.,]*|%%?|x\d\d?|\d\.|[./]")
#: Strokes, times, metres and tempi.
_MARK = re.compile(r"(?i)[\W_]+|\(?[\d:./]+\)?|bpm\)?")
#: Words that spell a chord, as ``Go`` spells G diminished: some are always lyrics, some may be.
_SUNG = re.compile(r"(?:[DG]o|[AE]h|Hmm|None|Silence)\W*")
_ALSO_A_WORD = re.compile(r"\W*(?:[AE](?:m[ai]?)?|Ab|[BC]o|[NX?])\W*")
#: What was most likely meant as a chord.
_LIKE_A_CHORD = re.compile(
    r"\(?(?:[A-H][#b]?(?:m[mjn]?|(?:maj|min|dim|aug|sus|add)\w?)?(?:/[A-H]\S*)?|[CDFG]ism?"
    r"|[A-H][A-Za-z]{0,7}[\d#+(\u266d\u266f]\S*|[a-h][#b]?m?\d*)[)/.*]*"
)


def _chord(word: str) -> str | None:
    """The Harte label of a name, which may have parentheses, stars or strokes around it."""
    bare = re.sub(r"^\?$", "X", word.strip("*\"'~<>_!\u2191\u2193"))
    bare = bare.lstrip("(").removesuffix(")" if bare.count(")") > bare[1:].count("(") else "")
    named = (x for x in (bare, bare.strip("/\\.-")) if x[:1].isupper() and not _SUNG.fullmatch(x))
    return next(map(to_harte, filter(is_chord, named)), None)


def _is_name(word: str) -> bool:
    return bool(_chord(word) or _LIKE_A_CHORD.fullmatch(word) or _SUNG.fullmatch(word))


def _parts(word: str) -> list[str]:
    """Names that dashes or strokes join, as in ``C-G`` or ``C//G//``, are words of their own."""
    parts = re.split(r"(?:[-\u2013\u2014~>\u2192]+|[/.]{2,})(?=[A-H])", word.lstrip("-~"))
    return parts if not _chord(word) and all(map(_is_name, parts)) else [word]


def _has_run(text: str) -> bool:
    """Whether two chords stand side by side, as they do not in prose."""
    words = (word for word in re.findall(r"[^\s|]+", text) if not _MARK.fullmatch(word))
    return any(_chord(one) and _chord(other) for one, other in itertools.pairwise(words))


def _are_chords(words: list[str], text: str, under_chords: bool) -> bool:
    """Whether the words of a line are chords, perhaps beside a remark, rather than lyrics."""
    names = [word for word in words if _is_name(word) and not _SUNG.fullmatch(word)]
    if len(names) == len(words) or _has_run(text) or sum(map(str.istitle, names)) > len(words) / 2:
        return True
    if not names or names[0].islower():
        return False
    before, after, *_ = *re.split(rf"(?<!\w){re.escape(names[0])}(?!\w)", text, maxsplit=1), ""
    if words[0] != names[0]:  # chords may stand apart, at the end of a line of lyrics
        return bool(re.search(r"(\s\s|\t|\|)\W*$", before)) and _is_name(words[-1])
    first, is_word = words[0], _ALSO_A_WORD.fullmatch(words[0])
    proofs = re.match(r"\W*\|", after), first != "A" and _DIRECTION.match(words[1])
    hints = not is_word, not under_chords, re.match(r"\s\s|\t", after), first[1:] and not is_word
    return any(proofs) or sum(map(bool, hints)) > 1


def _unbracketed(text: str, under_chords: bool, sung: bool) -> list[str]:
    """The tokens of text outside brackets. It is lyrics if ``sung``, unless chords run in it."""
    for remark in re.findall(r"(?<!\S)\((\w[^()]*)\)", text):
        if not _has_run(remark) and not _is_name(_WORD.findall(remark)[0]):
            text = text.replace(f"({remark})", "  ")
    text = re.sub(r"^\s*(?![A-H]\S*\s+[A-H])[^\W\d][\w '-]{1,23}\w:(?=\s|$)", "  ", text)
    words = [part for word in _WORD.findall(text) for part in _parts(word)]
    spelled = [w for w in words if _chord(w) or not (_SIGN.fullmatch(w) or _MARK.fullmatch(w))]
    if not (_has_run(text) if sung else _are_chords(spelled, text, under_chords)):
        return list(filter(_SIGN.fullmatch, words))
    names = [place for place, word in enumerate(spelled) if _is_name(word)] or [0]
    before, after = spelled[: names[0]], spelled[names[-1] + 1 :]
    in_prose = before and (before[2:] or after) and not re.search(r"\S(\s\s|\t| ?\|)", text)
    mistyped = len(after) == 1 and re.match("[A-H]", after[0]) and not _DIRECTION.match(after[0])
    has_remark = not (in_prose or mistyped or (after and "|" in text.rpartition(after[0])[2]))
    for word in spelled[names[0] : names[-1] + 1] if has_remark else spelled:
        if not _chord(word):
            raise UsageError(f"{word[:40]!r} is not a chord; put a remark in parentheses")
    return [_chord(word) or word for word in words if _chord(word) or _SIGN.fullmatch(word)]


def _bracketed(text: str, alone: bool) -> list[str]:
    """The tokens in a bracket. An annotation, a section's name and a remark have none."""
    if text.startswith("*") and text not in ("*N.C.", "*?"):
        return []
    tokens = [text] if text == "^" else line_tokens(text, under_chords=False)
    is_remark = _DIRECTION.search(text) or (len(text) > 3 and (alone or text[0] not in "ABCDEFGH"))
    if not (tokens or is_remark or _MARK.fullmatch(text or ".")):
        raise UsageError(f"{text[:40]!r} is not a chord; write a remark as [*{text[:40]}]")
    return tokens


def line_tokens(line: str, under_chords: bool) -> list[str]:
    """Harte labels, bar lines, repeat signs, held beats, and ``^`` for a chord to recall."""
    header = _HEADER.match(line := HEADING.sub("  ", line.replace("𝄆", "|:").replace("𝄇", ":|")))
    if (header and not _has_run(header[0])) or _NOTATION.fullmatch(line):
        return []
    for spelling, plain in _SPELLINGS:
        line = re.sub(spelling, plain, line)
    pieces = re.split(r"\[([^\[\]]*)\]", line)
    if re.search(r"[\[{] ?[(|]? ?[A-Hs]|\b[A-H]\S*[\]}]", " ".join(pieces[::2])):
        raise UsageError("a bracket is not closed, or not opened")
    brackets = [_bracketed(text.strip(), len(pieces) == 3) for text in pieces[1::2]]
    sung = any(map(CHORD.match, itertools.chain(*brackets)))
    pairs = zip(pieces[::2], [*brackets, []], strict=True)
    return [x for text, inside in pairs for x in _unbracketed(text, under_chords, sung) + inside]
