"""What a musician tries first, on sounds that the network has never heard."""

import numpy as np
import pytest
import torch
from support import TUNE, heard, play

import torchchord
from torchchord.chords.labels import QUALITIES, ROOTS, parse_chord

RATE = 22050


def struck(*chords, seconds=2.0):
    """Each list of MIDI pitches on a string with eight fading partials."""
    time, sounds = np.arange(round(seconds * RATE)) / RATE, []
    for pitches in chords:
        partials = [
            (k, k * 440 * 2 ** ((pitch - 69) / 12)) for pitch in pitches for k in range(1, 9)
        ]
        waves = [
            k**-1.3 * np.exp(-time * (0.5 + k / 4)) * np.sin(2 * np.pi * hertz * time)
            for k, hertz in partials
            if hertz < RATE / 2
        ]
        sounds.append(0.1 * sum(waves) * np.minimum(1, 100 * (seconds - time)))
    return np.concatenate(sounds)


def labels(audio, count=1, seconds=2.0, **options):
    return heard(torchchord.transcribe(audio, RATE, **options), count, seconds)


def notes(label):
    chord = parse_chord(label)
    return chord and {(chord.root + tone) % 12 for tone in chord.tones}


@pytest.mark.parametrize("quality", QUALITIES)
def test_every_quality(quality):
    audio = struck([38, *(62 + tone for tone in QUALITIES[quality])])
    assert notes(*labels(audio, vocabulary="full")) == notes(f"D:{quality}")


def test_inversions_in_close_position_and_under_one_chord():
    assert labels(struck([53, 57, 62, 65]), inversions=True) == ["D:min/b3"]
    assert labels(struck([59, 62, 67]), inversions=True) == ["G:maj/3"]
    moving = struck(*([bass, 60, 64, 67] for bass in (36, 40, 43, 48)))
    assert labels(moving, 4, inversions=True) == ["C:maj", "C:maj/3", "C:maj/5", "C:maj"]


def test_a_power_chord_is_one_if_it_may_be_and_else_is_doubtful():
    fifth, triad = struck([45, 52, 57]), struck([50, 57, 62, 66])
    assert labels(np.r_[fifth, triad], 2, vocabulary=["maj", "min", "(1,5)"]) == [
        "A:(1,5)",
        "D:maj",
    ]
    sure = [torchchord.transcribe(audio, RATE).confidences.max() for audio in (fifth, triad)]
    assert sure[0] < sure[1] - 0.15


@pytest.mark.parametrize("root", [40, 45, 50])
@pytest.mark.parametrize("quality", ["maj", "min"])
def test_a_power_chord_stays_one_beside_the_triad_on_its_root(root, quality):
    fifth, name = [root, root + 7, root + 12], ROOTS[root % 12]
    audio = struck(fifth, [*fifth, root + 12 + QUALITIES[quality][1]])
    found = labels(audio, 2, vocabulary=["maj", "min", "(1,5)"])
    assert found == [f"{name}:(1,5)", f"{name}:{quality}"]


def steady(pitches, wave, seconds):
    time = np.arange(round(seconds * RATE)) / RATE
    orders = {"sine": [1], "square": range(1, 40, 2), "sawtooth": range(1, 30)}[wave]
    hertz = 440 * 2 ** ((np.array(pitches)[:, None] - 69) / 12)
    return sum(0.1 / k * np.sin(2 * np.pi * k * hertz * time).sum(0) for k in orders)


def share(label, audio, **options):
    song = torchchord.transcribe(audio, RATE, **options)
    return sum(end - start for start, end, found in song if found == label) / song.duration


@pytest.mark.parametrize("mains", [50, 60])
def test_mains_hum_is_no_chord(mains):
    time = np.arange(4 * RATE) / RATE
    hum = sum(0.1 / k * np.sin(2 * np.pi * mains * k * time) for k in range(1, 12))
    assert labels(np.r_[hum, play()], 6) == ["N", "N", *TUNE]


@pytest.mark.parametrize("pitch", [45, 57, 64, 69, 81])
def test_one_note_is_no_chord(pitch):
    assert labels(struck([pitch])) == ["N"]
    assert share("N", steady([pitch], "sine", 5)) > 0.9


@pytest.mark.parametrize("wave", ["sine", "square", "sawtooth"])
@pytest.mark.parametrize("quality", ["maj", "min"])
def test_a_low_chord_that_is_held_is_no_hum(wave, quality):
    for root in range(36, 50, 3):
        audio = steady([root + tone for tone in QUALITIES[quality]], wave, 8)
        assert share(f"{ROOTS[root % 12]}:{quality}", audio) > 0.9


def test_a_chord_that_dies_away_stays_a_chord():
    audio = struck([43, 47, 50, 55, 59, 67], seconds=4)
    hiss = np.random.default_rng(0).normal(0, 1e-3, len(audio))
    assert share("G:maj", audio + hiss) > 0.95


@pytest.mark.parametrize("root", [36, 41, 43, 45])
def test_an_added_ninth_is_heard_from_a_dictionary(root):
    name, triad = ROOTS[root % 12], [root, root + 19, root + 24, root + 28]
    found = labels(struck([*triad, root + 26], triad), 2, vocabulary=["maj", "min", "maj(9)"])
    assert found == [f"{name}:maj(9)", f"{name}:maj"]


def test_rootless_voicings_take_their_root_from_the_bass():
    hands = [[53, 57, 60, 64], [53, 57, 59, 64], [52, 55, 59, 62], [52, 55, 59, 62]]
    walk = [38, 41, 45, 44, 43, 47, 50, 37, 36, 40, 43, 40, 36, 43, 40, 37]
    audio = struck(*hands) + 2 * struck(*([pitch] for pitch in walk), seconds=0.5)
    assert labels(np.tile(audio, 2), 3, vocabulary="sevenths") == ["D:min7", "G:7", "C:maj7"]


def test_a_seventh_that_the_tune_touches_does_not_change_the_chord():
    tune = struck(*([pitch] for pitch in [74, 69, 72, 72, 69, 65, 74, 69] * 4), seconds=0.5)
    audio = struck(*[[38, 50, 57, 65]] * 8) + 1.5 * tune
    assert len(torchchord.transcribe(audio, RATE, vocabulary="sevenths")) == 1


def test_a_seventh_that_the_whole_band_adds_is_a_change():
    audio = struck([36, 55, 60, 64], [36, 55, 58, 64], [41, 57, 60, 65])
    assert labels(audio, 3, vocabulary="sevenths") == ["C:maj", "C:7", "F:maj"]


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("voicing", [(0, 12, 16, 19), (0, 12, 15, 19), (12, 16, 19), (12, 15, 19)])
def test_steady_sine_waves_are_a_chord_and_no_hum(voicing, noise):
    time, quality = np.arange(3 * RATE) / RATE, "maj" if 16 in voicing else "min"
    hiss = np.random.default_rng(0).normal(0, noise, len(time))
    for root in range(48, 60):
        hertz = 440 * 2 ** ((root + np.array(voicing)[:, None] - 69) / 12)
        audio = 0.1 * np.sin(2 * np.pi * hertz * time).sum(0) + hiss
        assert labels(audio, seconds=3) == [f"{ROOTS[root % 12]}:{quality}"]


def test_low_and_high_voicings():
    assert labels(struck([31, 43, 55, 58, 62])) == ["G:min"]
    high = struck([84, 88, 91], [81, 84, 88], [89, 93, 96], [91, 95, 98])
    assert labels(high, 4) == TUNE


def test_three_chords_a_second():
    chords = [*TUNE, "D:min", "Bb:maj", "E:min", "A:maj"] * 2
    assert labels(play(chords, 1 / 3), 16, 1 / 3) == chords


def test_changes_come_on_time_wherever_they_fall_in_a_frame():
    song = torchchord.transcribe(play(TUNE * 3, 1.37, pulse=0.685), RATE)
    assert song.labels == TUNE * 3
    assert np.abs(song.intervals[:, 0] - 1.37 * np.arange(12)).max() < 0.04


@torch.no_grad()
def test_fine_edges_move_only_the_transcription_and_no_given_boundary():
    model, audio = torchchord.recognizer(sample_rate=RATE), torch.from_numpy(play())[None]
    fine, given = model(audio), model(audio, segments=torchchord.Boundaries.from_times([[2.1]]))
    model.fine_edges = False
    coarse = model(audio)
    assert given.fine_edges is None and coarse.fine_edges is None
    for name in ("scores", "path", "edges"):
        assert torch.equal(getattr(fine, name), getattr(coarse, name))
    moves = (fine.path[0].diff() != 0).nonzero()[:, 0] + 1
    for out, edges in ((fine, fine.fine_edges), (coarse, coarse.edges)):
        starts = model.transcriptions(out)[0].intervals[1:, 0]
        np.testing.assert_allclose(starts, edges[0, moves], atol=1e-4)


def test_a_very_quiet_intro():
    assert labels(np.r_[play() / 500, play()], 8) == TUNE * 2


@torch.no_grad()
def test_the_scores_show_doubt_where_there_is_some():
    model = torchchord.recognizer(sample_rate=RATE)
    out = model(torch.from_numpy(struck([45, 52, 57], seconds=3)).float()[None])
    assert out.scores[0, 5:-5].exp().amax(1).max() < 0.9
    torch.testing.assert_close(
        out.confidence, out.scores.gather(2, out.path[..., None])[..., 0].exp()
    )
