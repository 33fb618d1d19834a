import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchchord.temporal import segments
from torchchord.temporal.segments import to_transcription

LABELS = ["C:maj", "A:min", "N"]
TONES = [(0, (0, 4, 7)), (9, (0, 3, 7)), (0, (0,))]


@given(seed=st.integers(0, 10**6), size=st.integers(1, 6))
def test_the_bass_line_is_the_best_of_all(seed, size):
    rng = np.random.default_rng(seed)
    path, seconds = np.sort(rng.integers(3, size=size)), rng.uniform(0.1, 2, size)
    shares = rng.dirichlet(np.full(12, 0.2), size)

    def score(line):
        total = 0.0
        for t, interval in enumerate(line):
            evidence = shares[t, (TONES[path[t]][0] + interval) % 12] + segments.FLOOR
            total += seconds[t] * np.log(evidence / (segments.ROOT_PREFERENCE if interval else 1))
            total -= segments.MOVE * (t and path[t] == path[t - 1] and interval != line[t - 1])
        return total

    best = max(itertools.product(*(TONES[index][1] for index in path)), key=score)
    assert tuple(segments.bass_intervals(path, seconds, LABELS, 3 * shares)) == best


def test_a_segment_ends_where_the_bass_moves_but_not_for_a_passing_note():
    bass = np.eye(12)[[0] * 8 + [7] + [0] * 11 + [4] * 20 + [4] * 10]
    path, certainty = np.repeat([0, 2], [40, 10]), np.repeat([0.5, 1, 0.2], [20, 20, 10])
    song = to_transcription(path, np.arange(51) / 10, LABELS, certainty, bass)
    assert list(song) == [(0, 2, "C:maj"), (2, 4, "C:maj/3"), (4, 5, "N")]
    np.testing.assert_allclose(song.confidences, [0.5, 1, 0.2])
