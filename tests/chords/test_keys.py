import itertools

import mir_eval
import pytest

from torchchord.chords import to_harte, to_lead_sheet, vocabulary_labels
from torchchord.chords.keys import Key, moved_label, parse_key
from torchchord.chords.labels import parse_chord, with_bass

KEYS = [Key(tonic, minor) for minor in (False, True) for tonic in range(12)]


def test_keys_have_their_usual_names():
    names = "C Db D Eb E F F# G Ab A Bb B Cm C#m Dm Ebm Em Fm F#m Gm G#m Am Bbm Bm"
    assert [key.symbol for key in KEYS] == names.split()
    for key in KEYS:
        assert parse_key(str(key)) == key
        assert mir_eval.key.split_key_string(str(key))[0] == key.tonic


@pytest.mark.parametrize("key", KEYS, ids=str)
def test_the_chords_of_a_key_use_each_letter_once(key):
    steps = zip((0, 2, 4, 5, 7, 9, 11), "maj min min maj maj min dim".split(), strict=True)
    major = key.tonic + 3 * key.minor
    labels = [moved_label(f"C:{kind}", major + step, key.signature) for step, kind in steps]
    assert "".join(label[0] for label in labels) in "CDEFGAB" * 2


def test_spelling_keeps_the_sound_and_needs_no_double_sign():
    for key, label in itertools.product(KEYS, vocabulary_labels(["maj", "min", "dim"])[:-1]):
        spelled = moved_label(label, 0, key.signature)
        assert parse_chord(spelled) == parse_chord(label) and spelled.index(":") <= 2


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("A:min", "Am"),
        ("G:maj/3", "G/B"),
        ("E:maj/3", "E/G#"),
        ("F:min/b3", "Fm/Ab"),
        ("Db:7/b7", "Db7/Cb"),
        ("Gb:min/b3", "Gbm/A"),
        ("B:hdim7", "Bm7b5"),
        ("E:(1,5)", "E5"),
        ("D:sus4(b7)", "D7sus4"),
        ("C", "C"),
        ("N", "N.C."),
    ],
)
def test_lead_sheet_names(label, name):
    assert to_lead_sheet(label) == name


def test_a_lead_sheet_name_reads_back_as_the_same_chord():
    odd = "9 min9 maj9 11 7(9,13) 7(#9) 7(b9,b13) maj(9) min(*5) min7(*b3) (1,b3,b7) 1 5 sus4(b7,9)"
    for label in vocabulary_labels("full")[:-1] + vocabulary_labels(odd.split())[:-1]:
        for bass in (0, parse_chord(label).tones[-1], 2):
            full = with_bass(label, bass)
            again = to_harte(to_lead_sheet(full))
            assert parse_chord(again, extensions=True) == parse_chord(full, extensions=True), full
