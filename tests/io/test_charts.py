import itertools
import random

import pytest
from support import cli, timed

from torchchord import InputError, InputWarning
from torchchord.chords import to_harte
from torchchord.io import read_labels, write_labels
from torchchord.io.labels.charts import read_chart

CHORDS = ["C", "A:min7", "F:maj/3", "G:7(b9)"]
FORMS = {
    "names": "C Am7 F/A G7(b9)",
    "Harte": "C\nA:min7\nF:maj/3\nG:7(b9)\n",
    "sung": "C (let ring)\nAh, Go\nAm7 F/A\nDo Do Do\nG7b9",
    "commas": "C, Am7, F/A; G7b9",
    "dashes": "Intro: C - Am7-F/A - G7b9",
    "bars": "# mine\nKey: Am\nTuning: E A D G B E\n|C . . . | % |Am7 / / /|F/A (G7b9)|",
    "ChordPro": "{title: A}\n{c: Em}\n[V1]\n[C]A [Am7]day[*rit.] in [F/A]life [G7b9]",
    "grid": "{start_of_grid 4x2}\n| C . | Am7 . |\n| F/A G7b9 |.\n{eog}\n{sot}\nE A\n{eot}",
    "lyrics": "Am7 x02010\n[Verse]\nC  Am7\nA day I am in\ne|--0--2---|\n F/A G7b9\nAm I a fool",
}

#: Lines that hold the chords Am and Dm, and no others.
MUSIC = r"""Am  Dm   let it ring out
Am Dm softly
Am Dm  strum pattern: DDU
(Key of C) Am Dm
Am------- Dm------- |
Am Dm a tempo
Am Dm (hold the low E)
Am(hold) Dm*
Am/// Dm///
Am//Dm//
Am... Dm...
Am---Dm---
Am -> Dm
(Am Dm)
|Am - - - |Dm - - - |
|| Am / / / | Dm / / / ||
0:08 | (2/4) Am | Dm . |
Pre chorus Am Dm
Pre-Chorus 2: Am Dm
Guitar solo Am, Dm
Verse A: Am Dm
Part B Am Dm
Intro chords: Am Dm
Intro:| Am | Dm |
(Intro: Am Dm)
Zwischenspiel Am Dm
Key change: Am Dm
[Intro] Am Dm
[Intro: Am Dm]
and then we go home    Am Dm
[ch]Am[/ch] [ch]Dm[/ch]
[| Am /// | Dm /// |]
[Am Dm]la
[Am-Dm]la
[|] [Am] [/] [/] [|] [(Dm)]
[*A] [Am]la [*G]la [<b>Dm</b>]la[]
[Am]A [stop] day [Dm - hold]
[Verse 2] [Am]Am I [Dm]A
Key to my [Am]heart [Dm]
The key [Am] is [Dm] mine
[Am]2000 miles, 867530 [Dm]more
{c: Intro: [Am] [Dm]}
{comment: Am Dm}
{Intro: Am Dm}
{sob}[Am]la [Dm]la{eob}""".split("\n")
#: Lines that hold no chord to play.
OTHER = r"""Key: [G]
Original Key: Eb
Key of [G]
Key - G | Tempo - 72 | Time - 4/4
Amazing Grace (Key of G)   Key: G
Played in: G
Tom: G
Structure: A A B A
(C) 2001 Some Music
Tuning: Eb Ab Db Gb Bb Eb, Capo: none
Flow: V1 C V2 C B C
Chords used: C G Am
Standard tuning: E A D G B E
E A D G B e
A = 440 Hz
Strumming: D D D D
D D U U D U
CCLI Song # 22025
A day in the life
A day (oh) in the life [laughs]
A ring of fire
A - mazing grace
Am I
Am I A fool
E a vida
Em casa
Ah, Go
Hmm
Capone
Canon in D
I play it with G, C and D all the way through
Repeat the sounding joy
Don't think twice
Twice I called you
Three times a lady
Knock 3 times on the ceiling
Here we go again
A-B-C, easy as 1-2-3
Back to the end of the road
Verse A
[Chorus]
[Guitar Solo]
[Bob Dylan]
(let the A string ring)
Am x02210
G: 3-2-0-0-0-3   C: x-3-2-0-1-0
[C] 0003
Bm x 2 4 4 3 2
E|--0--2h3--|--5/7--|
G----2----4--
A|-0-2-3-| (let it ring)
# C G
{define: Am base-fret 1 frets x 0 2 2 1 0}
{chord: G}
{key: G}
{c: Key: [G]}
{c: End on G}
{c: Play [G] in %{key} style}
{transpose-piano: 3}""".split("\n")
#: Lines that cannot be read.
WRONG = """C Hm G
C G H7
C G Cfoo
H7 E
Hm
G h e C
C G a
Cmaj8  let it ring
C G7q F
C G and then F
You may also try C G
| C | x | y |
b [Gmm]c [D]
[Cfoo]la [D]
[Sol]la [D]
[| C | Hm |]
[C]la [G la
[C]la G]la
{C}la
[^]la
{sov}[C]{eov}{sov cc="other"}[^]{eov}
Capo high""".split("\n")

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")


@pytest.fixture
def read(tmp_path):
    def run(text):
        (tmp_path / "chart").write_text(text, "utf-8")
        return read_chart(tmp_path / "chart")

    return run


@pytest.mark.parametrize("form", FORMS)
def test_a_chart_as_people_write_it(form, read):
    assert read(FORMS[form]) == (CHORDS, 0)


@pytest.mark.parametrize(
    ("text", "chords"),
    [
        ("C G x3\nF", "C G C G C G F"),
        ("F |: C | G :| D", "F C G C G D"),
        ("|: C | G :| (3x)", "C G C G C G"),
        ("[D]a\n{soc}\n[C]b [G]c\n{eoc}\n[F]d\n{chorus}", "D C G F C G"),
        ("C C N.C. C", "C N C"),
        ("Intro (x2): C G\n[Solo 2x] F D", "C G C G F D F D"),
        ("𝄆 C G 𝄇 [: F D :]", "C G C G F D F D"),
        ("{ns}\n{soc}[C][G]{eoc}{chorus: x2}", "C G C G C G"),
        ("C G x2 F D (2 times)", "C G C G F D F D"),
        ("||: C G :||: F D :|| repeat 3 times", "C G C G F D F D F D"),
        ("C G repeat twice\nF D (play three times)", "C G C G F D F D F D"),
        ("C G play 3 times\nIntro twice: F D", "C G C G C G F D F D"),
        ("[C]we [G]walk (twice)\n[F] [D] 2 times", "C G C G F D F D"),
        ("|: [C]we [F]walk :| thrice", "C F C F C F"),
        ("[C]Oh, [F]knock 3 times [G]on it, [D]think twice", "C F G D"),
        ("{soc}[C][G]{eoc}{chorus: twice}", "C G C G C G"),
        ('{sov cc="a"}[C][G]{eov}{sov cc=b}[F][D]{eov}{sov cc=b}[^][^]', "C G F D F D"),
        ("{sov cc='a'}[C][G]{eov}{sob}[F]{eob}{sob label='B' cc='a'}[^][^]", "C G F C G"),
        ('{sov cc="a:C G"}[^][^]{eov}{soc cc="a"}[^][D]{eoc}', "C G C D"),
        ('{soc label="a" cc="x"}[C][G]{eoc}{soc}[F]{eoc}{chorus: a}', "C G F C G"),
        ("|: [C]we [F]walk :| x3\n[G]on", "C F C F C F G"),
        ("D\nla\nC  F\n|: we walk\nG\non :|\nD", "D C F G C F G D"),
        ("|: C | F |1 G :|2 D |", "C F G C F D"),
        ("|: C |1 G |2 D |", "C G C D"),
        ("|: C |1. G :|\n|2. D :|3> F", "C G C D C F"),
        ("|: C |1,2 G :|3 D", "C G C G C D"),
        ("|: [C]a [1.] [G]b :| [2.] [D]c", "C G C D"),
        ("1. [C]a [G]b :|\n2. [D]c", "C G C G D"),
        ("| C G | % | D |", "C G C G D"),
        ("C G % D", "C G D"),
        ("| C . | . G | % |", "C G C G"),
        ("| C . | F G | %% . | . . | % . | D |", "C F G C F G F G D"),
        ("{sog: 1+2x2+4}\nA | C~G . | D . |. to B\n|s dn up | d u |\n{eog}", "C G D"),
        ("{sog}\nCoda |: C . | G . :| repeat 3 times\nD . | F .\n{eog}", "C G C G C G D F"),
        ("{soc: a}[C][G]{eoc}{soc: b}[D][F]{eoc}{chorus: a}{chorus: Last}", "C G D F C G D F"),
        ("{soc}[C]{sot}[E]{eoc}{eot}[G]{eoc}{transpose: 2}{chorus}", "C G D A"),
        ("[C]{transpose: 2}[C]{transpose +3}[C]{transpose}[C]{transpose}[C]", "C D F D C"),
        ("{sov}[C][F][G]{eov}{soc}[E]{eoc}{sov}[^][D]\n[^]{eov}{sov}[^][^]", "C F G E C D G C F"),
    ],
)
def test_repeats_are_written_out(text, chords, read):
    assert read(text).labels == chords.split()


@pytest.mark.parametrize("line", MUSIC)
def test_chords_are_read_whatever_stands_beside_them(line, read):
    for before in ("C G", "C G\nla la"):
        assert read(f"{before}\n{line}").labels == ["C", "G", "A:min", "D:min"]


@pytest.mark.parametrize("line", OTHER)
def test_what_is_no_chord_is_passed_over(line, read):
    assert read(f"Title\n{line}\nF Bb\n{line}") == (["F", "Bb"], 0)


@pytest.mark.parametrize("line", WRONG)
def test_no_chord_is_dropped_in_silence(line, read):
    with pytest.raises(InputError, match=r"chart:2: "):
        read(f"C G\n{line}\nF")


def test_a_lone_chord_is_told_from_a_word_by_its_place(read):
    assert read("C Jam Blues\nG\nC is for cookie\nF softly\nA    day\nA    softly").labels == [
        *"GFA"
    ]


@pytest.mark.parametrize(
    ("line", "fret"),
    [("Capo on fret 3", 3), ("{capo: 3}", 3), ("{meta: capo 2}", 2), ("Capo II", 2), ("Capo4", 4),
     ("No capo, 100 BPM", 0), ("Capo: none", 0), ("Key: G, Capo: 2nd fret", 2),
     ("5th fret capo", 5), ("Capo on the third fret", 3),
     ("{c: Capo VII}", 7), ("{capo-ukulele: 2}", 0)],
)  # fmt: skip
def test_the_capo(line, fret, read):
    assert read(f"{line}\nC G") == (["C", "G"], fret)


@pytest.mark.parametrize("text", ["Capo 2\nCapo 3\nC", "C\n{start_of_tab}"])
def test_rival_capos_and_endless_tablature_are_refused(text, read):
    with pytest.raises(InputError, match=r"chart:2: "):
        read(text)


@pytest.mark.parametrize(
    "line", ["[Chorus] x2", "{chorus}", "{transpose: up}", "{sov-piano}[D]{eov}", "{new_song}"]
)
def test_what_cannot_be_followed_is_warned_of(line, read):
    with pytest.warns(InputWarning, match="chart:2: "):
        assert read(f"C G\n{line}").labels == ["C", "G"]


@pytest.mark.parametrize(
    "words",
    ["repeat twice", "play 3 times", "Repeat chorus", "repeat chorus x2", "(Repeat)", "D.C.",
     "D.S. al Coda", "D. C. al Fine", "Da capo 2", "Dal Segno", "To Coda", "Repeat verse 1 twice",
     "repeat the last 2 lines", "Back to the intro", "Same as verse 1", "Chorus again",
     "Repeat and fade", "Play this part four times", "Chorus 2 times"],
)  # fmt: skip
@pytest.mark.parametrize("layout", ["{}", "({})", "[{}]", "[*{}]", "{{c: {}}}"])
def test_a_repeat_in_words_is_warned_of(words, layout, read):
    with pytest.warns(InputWarning, match="chart:2: the repeat"):
        assert read(f"C G\n{layout.format(words)}\nF") == (["C", "G", "F"], 0)


@pytest.mark.parametrize(
    "line",
    ["F D  D.C.", "F D D.S. al Coda", "F D repeat chorus x2", "F D (repeat)", "F D  once more",
     "[F]la [D]la (repeat chorus)", "[F]la [D]la 2 times", "{sog}| F | D | D.C. al Fine",
     "{sov: Verse, twice}[F][D]{eov}", "[F][D]{repeat: verse}"],
)  # fmt: skip
def test_a_repeat_in_words_beside_chords_is_warned_of(line, read):
    with pytest.warns(InputWarning, match="chart:2: the repeat"):
        assert read(f"C G\n{line}").labels == ["C", "G", "F", "D"]


@pytest.mark.parametrize(
    ("line", "chords"),
    [("A B C easy as", ""), ("Easy as A B C", ""),
     ("A, B, C, baby", ""), ("[F]D A D is [E]home", "F E"), ("D A D is home", "D A D"),
     ("F D palm muted", "F D")],
)  # fmt: skip
def test_letters_that_may_be_sung_are_warned_of(line, chords, read):
    with pytest.warns(InputWarning, match="chart:2: .* is read as"):
        assert read(f"C G\n{line}").labels == ["C", "G", *chords.split()]


@pytest.mark.parametrize(
    "header",
    ["Tuning:\nD A D G B e", "Guitar tuning\n------\nEb Ab Db Gb Bb Eb", "[Tuning]\nG-C-E-A",
     "Chords used:\nC G Am F", "Chords in this song\n\nAm, F, G7\n", "Chords used:\nAm x02210",
     "{c: Chords used:}\n[Am] [C] [G]", "Tuning: Drop D\n", "Tuning: E A D G B E"],
)  # fmt: skip
def test_a_list_under_a_header_is_passed_over(header, read):
    assert read(f"{header}\nC G F D\nla la").labels == ["C", "G", "F", "D"]


@pytest.mark.parametrize(
    ("text", "chords"),
    [("Title\nTuning: Drop D\nD A D G B E\nC", "C"),
     ("Title\nTuning: standard\nG C D G", "G C D G"), ("Title\nTuning:\nD\nA", "D A"),
     ("Title\nChords used:\nC G C", "C G C"),
     ("Title\nChords:\nC G", "C G"), ("Chords used:\nC\nG\nC G", "C G")],
)  # fmt: skip
def test_a_doubtful_list_under_a_header_is_warned_of(text, chords, read):
    with pytest.warns(InputWarning, match="chart:3: these"):
        assert read(text).labels == chords.split()


@pytest.mark.parametrize("seed", range(40))
def test_every_line_is_accounted_for(seed, read):
    """A chart is built from known chords, so all must be read, or one wrong line be named."""
    chance = random.Random(seed)
    lines, played = [], []
    for layout in chance.choices(MUSIC, k=8):
        roots = chance.sample(["C", "D", "Eb", "F#", "G", "Bb"], 2)
        names = [root + chance.choice(["", "m", "7", "m7/A", "sus4", "7M"]) for root in roots]
        lines += [layout.replace("Dm", "@").replace("Am", names[0]).replace("@", names[1])]
        lines += chance.sample(OTHER, chance.randrange(3))
        played += map(to_harte, names)
    assert read("\n".join(lines)).labels == [label for label, _ in itertools.groupby(played)]
    lines.insert(place := chance.randrange(len(lines)), chance.choice(WRONG))
    with pytest.raises(InputError, match=f"chart:{place + 1}: "):
        read("\n".join(lines))


@pytest.mark.parametrize("suffix", ["txt", "cho"])
@pytest.mark.parametrize("source", ["song0.wav", "song0.lab"])
def test_our_own_sheets(suffix, source, labelled, tmp_path):
    cli("sheet", labelled / source, "--capo", 5, "-o", path := tmp_path / f"A.{suffix}")
    assert read_chart(path) == (["G", "E:min", "C", "D", "A:min", "B:min", "F"], 5)
    with pytest.raises(InputError, match="torchchord align"):
        read_labels(path)


def test_label_files_serve_and_are_written_in_harte(tmp_path):
    write_labels(timed(["Am", "Am", "G/B"]), tmp_path / "a.lab")
    assert (tmp_path / "a.lab").read_text().split()[2::3] == ["A:min", "A:min", "G:maj/3"]
    assert read_chart(tmp_path / "a.lab").labels == ["A:min", "G:maj/3"]
