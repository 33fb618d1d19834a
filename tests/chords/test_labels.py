import mir_eval
import pytest
import torch

from torchchord import UsageError
from torchchord.chords import chord_templates, to_harte, vocabulary_labels
from torchchord.chords.keys import ring_positions
from torchchord.chords.labels import parse_chord
from torchchord.chords.vocabulary import simplify


def test_built_in_chords_are_mir_evals_and_in_the_promised_order():
    labels = vocabulary_labels("full")
    assert labels[:13] == (*(f"{r}:maj" for r in "C C# D Eb E F F# G Ab A Bb B".split()), "C:min")
    qualities = "maj min 7 maj7 min7 dim aug sus4 sus2 dim7 hdim7 maj6 min6 minmaj7".split()
    assert labels[::12] == (*(f"C:{quality}" for quality in qualities), "N")
    for label, template in zip(labels, chord_templates("full"), strict=False):
        root, bitmap, _ = mir_eval.chord.encode(label)
        assert parse_chord(label) == (root, tuple(bitmap.nonzero()[0]), 0)
        assert (template > 0).tolist() == torch.tensor(bitmap > 0).roll(root).tolist()


@pytest.mark.parametrize(
    "pair",
    """Am=A:min F♯m7=F#:min7 B♭=Bb Bbmaj7=Bb:maj7 CM7=C:maj7 CΔ=C:maj7 C-7=C:min7 G7=G:7
    Bm7b5=B:hdim7
    Bø=B:hdim7 C°=C:dim Cdim7=C:dim7 C+=C:aug Csus=C:sus4 C7sus4=C:sus4(b7) Cadd9=C:maj(9) C5=C:5
    Cmadd9=C:min(9) C/E=C:maj/3 Am/G=A:min/b7 D/F#=D:maj/3 C6=C:maj6 Cm6=C:min6 C6/9=C:maj6(9)
    CmMaj7=C:minmaj7 Cm(maj7)=C:minmaj7 C9=C:7(9) E7#9=E:7(#9) N.C.=N c:maj=C:maj C:m=C:min
    Amin=A:min A:MIN=A:min C:maj7/5=C:maj7/5 Cmi=C:min Cmajor=C:maj x=X
    Am7sus4=A:sus4(b7) Amsus2=A:sus2 G2sus=G:sus2 G4sus=G:sus4 G2sus4=G:sus4(2) Gsus2sus4=G:sus2(4)
    C7(sus4)=C:sus4(b7) Cadd9sus4=C:sus4(9) Dm2=D:min(2) Dm4=D:min(4) C2=C:sus2 C7M=C:maj7
    C7M(9)=C:maj7(9) Dm7M=D:minmaj7 Dm(7M)=D:minmaj7 Dm/maj7=D:minmaj7 C7+=C:aug(b7) C5+=C:aug
    C9+=C:aug(b7,9) C7aug=C:aug(b7) G7(5+)=G:7(*5,#5) G7+5=G:7(*5,#5) G7(9-)=G:7(b9) C7/9=C:7(9)
    Bm7(5-)=B:hdim7 Bm7/5-=B:hdim7 C7/4=C:7/4 Cadd(9)=C:maj(9) C(no3rd)=C:maj(*3) D/f#=D:maj/3
    """.split(),
)
def test_lead_sheet_spellings(pair):
    name, label = pair.split("=")
    assert to_harte(name) == label


@pytest.mark.parametrize(
    "name", ["H", "a", "", "C:foo", "Cmaj8", "7", "C//E", "Cm5", "C7++", "C/24"]
)
def test_what_is_not_a_chord_is_refused(name):
    with pytest.raises(UsageError, match="not a chord"):
        to_harte(name)


def test_harmonics_decay_onto_the_right_pitch_classes():
    expected = torch.zeros(12)
    expected[[0, 7, 4]] = torch.tensor([1 + 0.6 + 0.6**3, 0.6**2 + 0.6**5, 0.6**4])
    torch.testing.assert_close(chord_templates(["C:1"], harmonics=6)[0], expected / expected.sum())


def test_the_ring_runs_in_the_papers_order():
    ring = "C Em G Bm D F#m A C#m E G#m B D#m F# A#m C# Fm G# Cm D# Gm A# Dm F Am".split()
    assert ring_positions([to_harte(name) for name in ring]) == list(range(24))


def test_rich_chords_simplify_to_the_fullest_within_them():
    triads, sevenths = vocabulary_labels(), vocabulary_labels("sevenths")
    assert sevenths[simplify("Db:9/3", sevenths)] == "C#:7"
    assert triads[simplify("A:min6", triads)] == "A:min"
    assert [simplify(label, triads) for label in ("C:sus4", "X", "N")] == [None, None, 24]
