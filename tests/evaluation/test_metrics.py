import warnings

import mir_eval
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import timed

from torchchord import Frames, Transcription
from torchchord.chords import chord_templates
from torchchord.evaluation import compare, map_label, score_song, summarise
from torchchord.evaluation.metrics import error_type
from torchchord.evaluation.oracle import OracleExperiment

LABELS = "N X C C:maj C:min C:7/3 Db:maj7 C#:maj7 A:min7 G:sus4 G:9 G:7 F:dim E:5".split()


def song(*rows, start=0.0):
    edges = start + np.cumsum([0, *(seconds for seconds, _ in rows)])
    return Transcription(np.column_stack([edges[:-1], edges[1:]]), [label for _, label in rows])


rows = st.lists(st.tuples(st.integers(1, 9), st.sampled_from(LABELS)), min_size=1, max_size=12)


@given(rows, rows, st.sampled_from([0, 0.25]), st.sampled_from([0.125, 0.5]))
def test_standard_metrics_equal_mir_evals(truth, found, first, second):
    reference, estimate = song(*truth, start=first), song(*found, start=second)
    with warnings.catch_warnings(action="ignore"):
        expected = mir_eval.chord.evaluate(
            reference.intervals, list(reference.labels), estimate.intervals, list(estimate.labels)
        )
    ours = score_song(reference, estimate).metrics
    assert {name: ours[name] or 0 for name in expected} == pytest.approx(dict(expected))


def test_oudres_six_on_a_worked_example():
    reference = song((2, "C:maj"), (3, "C:7"), (5, "A:min7"))
    estimate = song((3, "C:maj"), (3, "A:min"), (2, "A:maj"), (2, "F:maj"))
    score = score_song(reference, estimate)
    expected = {
        "aos": 0.4,
        "aros": 0.6,
        "ahd": (0.5 + 0.1) / 2,
        "acl": 2 / 4,
        "acln": 2,
        "afcln": 2,
    }
    assert {name: score.metrics[name] for name in expected} == pytest.approx(expected)
    assert {k: v for k, v in score.errors.items() if v} == {
        "parallel": 2,
        "relative": 2,
        "mediant": 2,
    }


def test_songs_weigh_by_length_but_not_in_oudres_metrics_and_not_if_unscorable():
    scores = [
        score_song(song((seconds, truth)), song((seconds, "C")))
        for seconds, truth in ((3, "C"), (1, "G"), (50, "X"))
    ]
    assert scores[2].metrics["majmin"] is None
    assert (summarise(scores)["majmin"], summarise(scores)["aos"]) == (0.75, 0.5)


def test_each_papers_mapping_and_error_types():
    labels = ["C:dim", "C:hdim7", "C:sus2", "C:min6", "C:maj6/5", "C:5", "N"]
    for mapping, expected in {
        "oudre": "C:maj C:maj C:maj C:min C:maj C:maj N",
        "rocher": "X X X C:min C:maj X X",
        "reinhard": "C:min C:min C:maj C:min C:maj C:maj N",
    }.items():
        assert [map_label(label, mapping) for label in labels] == expected.split()
    found = [
        error_type("C:maj", chord) for chord in ("C:min", "A:min", "E:min", "F:maj", "G:maj", "N")
    ]
    assert found == ["parallel", "relative", "mediant", "subdominant", "dominant", "other"]


def test_rank_tests_match_scipy():
    table = np.random.default_rng(0).normal(size=(3, 60)) + np.array([[0], [0.1], [1.5]])
    result = compare(dict(zip("abc", table, strict=True)))
    assert (result.statistic, result.p_value) == pytest.approx(
        tuple(stats.friedmanchisquare(*table))
    )
    assert 2 * result.half_width == pytest.approx(2.343 * np.sqrt(3 * 4 / (6 * 60)), rel=1e-3)
    assert result.significant == [("c", "a"), ("c", "b")]
    assert list(result.wins.values()) == np.bincount(table.argmax(0)).tolist()
    pair = compare({"a": table[0], "c": table[2]})
    assert pair.p_value == pytest.approx(stats.wilcoxon(table[0], table[2]).pvalue)
    assert pair.significant == [("c", "a")]
    assert compare({"a": [1, 2], "b": [1, 2]}).p_value == 1


def test_oracles_on_a_worked_example():
    # Eight frames of C major, of which the fourth, fifth and sixth look like A minor.
    chroma = chord_templates()[[0, 0, 0, 21, 21, 21, 0, 0, 5, 5]]
    chroma[3] *= 0.5
    experiment = OracleExperiment()
    frames = Frames.from_hop(chroma[None] + torch.arange(12) * 1e-4, hop=1.0)
    experiment.add(frames, timed(["C:7"] * 4 + ["F:sus2"]), np.arange(0, 10, 2))
    firsts = {name: curve[0] for name, curve in experiment.recall().items()}
    assert firsts == {"frame": 5 / 8, "beat": 6 / 8, "beat-segment": 1, "chord": 1}
