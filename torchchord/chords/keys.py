"""Keys, how notes are spelled in them, and how chords relate on the circle of fifths.

A spelled note is a place on the line of fifths.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchchord.chords.labels import ROOTS, Chord, parse_chord
from torchchord.chords.vocabulary import chords_of
from torchchord.core.errors import UsageError

_LETTERS = "FCGDAEB"
#: Gb and A#: past these lie Cb, E# and the like, which only their own keys should use.
_FLATTEST, _SHARPEST = -6, 10
#: The flattest root of a major, a minor and a diminished chord in C major: Gb, Eb and F.
FAMILIES = {"major": -6, "minor": -3, "diminished": -1}
#: Krumhansl's key profiles, from the tonic up.
MAJOR_PROFILE = (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88)
MINOR_PROFILE = (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17)


def note_name(place: int) -> str:
    """0 is C, 1 is G, -2 is Bb."""
    sharps, letter = divmod(place + 1, 7)
    return _LETTERS[letter] + "#" * sharps + "b" * -sharps


def place_of(name: str) -> int:
    return _LETTERS.index(name[0]) - 1 + 7 * (name.count("#") - name[1:].count("b"))


def place_from(pitch_class: int, first: int) -> int:
    """The spelling of a pitch class among the twelve places from ``first`` on."""
    return first + (7 * pitch_class - first) % 12


def plainest(place: int) -> int:
    """The same pitch with no double sign, and no Cb or E#."""
    return place if _FLATTEST <= place <= _SHARPEST else place_from(7 * place, -1)


class Key(NamedTuple):
    #: A pitch class.
    tonic: int
    minor: bool

    @property
    def signature(self) -> int:
        """Sharps, or minus flats. Of the keys with six, F# major and Eb minor are the usual."""
        return place_from(self.tonic + 3 * self.minor, -5 - self.minor)

    @property
    def symbol(self) -> str:
        """As its chord is written: ``Ab`` or ``F#m``."""
        return note_name(self.signature + 3 * self.minor) + "m" * self.minor

    def moved(self, semitones: int) -> Key:
        return Key((self.tonic + semitones) % 12, self.minor)

    def __str__(self) -> str:
        return f"{self.symbol.rstrip('m')} {'minor' if self.minor else 'major'}"


#: The major keys from C, and then the minor keys.
KEY_NAMES = tuple(str(Key(tonic, minor)) for minor in (False, True) for tonic in range(12))


def parse_key(name: object) -> Key | None:
    """From ``Ab major``, or JAMS's ``F#:minor``. None for anything else."""
    found = isinstance(name, str) and re.fullmatch(r"([A-G][#b]?)[ :](major|minor)", name)
    return Key(7 * place_of(found[1]) % 12, found[2] == "minor") if found else None


def local_signature(key: Key, away: int) -> int:
    """The signature ``away`` semitones above the key. Six signs are flats if the key has flats."""
    return place_from(7 * key.signature + away, -6 if key.signature < 0 else -5)


def root_family(label: str) -> str:
    """Which of ``major``, ``minor`` and ``diminished`` a chord's root is spelled like."""
    chord = parse_chord(label)
    tones = set(chord.tones if chord else ())
    if 3 not in tones or 4 in tones:
        return "major"
    return "diminished" if 6 in tones and 7 not in tones else "minor"


def root_name(root: int, family: str, signature: int | None) -> str:
    """Spell a chord's root for a key signature. None gives the fixed spelling of label files."""
    if signature is None:
        return ROOTS[root % 12]
    place = place_from(root, signature + FAMILIES[family])
    return note_name(place if -1 <= place - signature <= 5 else plainest(place))


def moved_label(label: str, semitones: int, signature: int | None) -> str:
    """A Harte label, transposed and spelled. Its bass is a degree, and so follows the root."""
    chord = parse_chord(label)
    if chord is None:
        return label
    root = root_name(chord.root + semitones, root_family(label), signature)
    return root + label[1:].lstrip("#b")


def checked_key(name: object) -> str | None:
    """A user's key, such as ``A minor``, ``Am`` or ``Eb``, in a transcription's form."""
    if name is None:
        return None
    text = str(name).strip().translate({0x266F: "#", 0x266D: "b"})
    found = re.fullmatch(r"([A-Ga-g])([#b]?)[ :]?((?i:major|maj|minor|min)|m|M|)", text)
    if not found or (found[1].islower() and not found[3]):
        raise UsageError(f"{text[:40]!r} is not a key; write it like C, F#m or 'Eb major'")
    minor = found[3] == "m" or found[3].lower().startswith("min")
    return str(Key(7 * place_of(found[1].upper() + found[2]) % 12, minor))


def is_minor(chord: Chord) -> bool:
    return 3 in chord.tones and 4 not in chord.tones


def ring_positions(labels: Sequence[str]) -> list[int]:
    """Each chord's place, 0 to 23, on the doubly nested circle of fifths: C, Em, G, Bm, ...

    A richer chord stands where its major or minor triad does.
    """
    return [
        (2 * 7 * (chord.root - 4) + 1) % 24 if is_minor(chord) else 2 * 7 * chord.root % 24
        for chord in chords_of(labels)
    ]


def key_profile(chord: Chord) -> tuple[float, ...]:
    """The profile, from C up, of the key whose tonic is ``chord``."""
    profile = MINOR_PROFILE if is_minor(chord) else MAJOR_PROFILE
    return tuple(profile[(pitch - chord.root) % 12] for pitch in range(12))
