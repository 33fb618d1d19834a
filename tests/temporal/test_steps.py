import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import random_frames

import torchchord
from torchchord import temporal
from torchchord.chords import vocabulary_labels
from torchchord.chords.keys import ring_positions
from torchchord.temporal.filters import stretched
from torchchord.temporal.hmm.inference import viterbi
from torchchord.temporal.priors import chord_probabilities, neighbourhood_histogram

ragged = st.lists(st.integers(1, 24), min_size=1, max_size=3)


def songs(frames):
    return [
        values[:length].numpy()
        for values, length in zip(frames.values, frames.lengths, strict=True)
    ]


def log_scores(lengths, labels, spread=6, **options):
    frames = random_frames(lengths, labels, **options)
    return frames.with_values(spread * frames.values)


def normalised(values):
    return values / values.sum(-1, keepdims=True)


@given(ragged, st.integers(0, 99))
def test_em_is_algorithm_one_and_never_lowers_the_likelihood(lengths, seed):
    frames = log_scores(lengths, 5, seed=seed)
    posteriors, found = temporal.ChordPrior(iterations=6).estimate(frames)
    for index, logs in enumerate(songs(frames)):
        likelihoods, alpha, history = np.exp(logs), np.full(5, 0.2), []
        for iteration in range(6):
            alpha = normalised(np.array([normalised(alpha * row) for row in likelihoods]).sum(0))
            ours = temporal.ChordPrior(iterations=iteration).estimate(frames)[1][index].numpy()
            history.append(np.log(likelihoods @ ours).sum())
        assert (np.diff(history) > -1e-7).all()
        np.testing.assert_allclose(found[index], alpha, atol=1e-7)
        np.testing.assert_allclose(
            np.exp(songs(posteriors)[index]), normalised(alpha * likelihoods), atol=1e-6
        )


def test_frames_that_can_only_be_no_chord_stay_out_of_the_em():
    music = torch.cat([torch.randn(1, 30, 4), torch.full((1, 30, 1), -100.0)], 2)
    silence = torch.cat([torch.randn(1, 50, 4), torch.full((1, 50, 1), 100.0)], 2)
    alone = chord_probabilities(music, torch.ones(1, 30), 8)[0, :4]
    mixed = chord_probabilities(torch.cat([music, silence], 1), torch.ones(1, 80), 8)[0, :4]
    torch.testing.assert_close(mixed / mixed.sum(), alone)


def test_the_ems_backward_pass_keeps_no_table_per_iteration():
    def tables(iterations):
        kept = {}

        def keep(tensor):
            if tensor.numel() >= 2 * 50 * 7:
                kept[tensor.untyped_storage().data_ptr()] = tensor
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            chord_probabilities(
                torch.randn(2, 50, 7, requires_grad=True), torch.ones(2, 50), iterations
            )
        return len(kept)

    assert tables(40) == tables(1)


@given(ragged, st.sampled_from([1, 3, 7, 17]), st.booleans())
def test_filters_mirror_each_song_at_its_own_ends(lengths, width, with_gradient):
    frames = random_frames(lengths, 3)
    source = frames.with_values(frames.values.clone().requires_grad_(with_gradient))
    for kind, reduce in ((temporal.LowPass, np.mean), (temporal.Median, np.median)):
        out = kind(0.1 * width, probabilities=False)(source)
        for values, found in zip(
            songs(frames), songs(out.with_values(out.values.detach())), strict=True
        ):
            padded = np.pad(values, ((width // 2, width // 2), (0, 0)), "symmetric")
            expected = [reduce(padded[t : t + width], 0) for t in range(len(values))]
            np.testing.assert_allclose(found, expected)


def test_a_filter_on_posteriors_averages_probabilities():
    frames = log_scores([30], 4)
    expected = ndimage.uniform_filter1d(frames.values[0].softmax(1).numpy(), 5, axis=0)
    np.testing.assert_allclose(temporal.LowPass(0.5)(frames).values[0].exp(), expected)


def test_the_papers_example_of_ranked_votes():
    votes = neighbourhood_histogram(
        torch.tensor([[[0.06, 0.052, 0.05]]]), torch.ones(1, 1) > 0, 1, 2, 0
    )
    assert votes.flatten().tolist() == pytest.approx([1, 0.2, 0], abs=1e-5)


@given(
    ragged,
    st.sampled_from([0, 3, 4, 8]),
    st.sampled_from([0, 2]),
    st.integers(1, 7),
    st.sampled_from([0, 3]),
    st.integers(0, 2),
)
def test_the_histogram_is_section_3_3(lengths, window, factor, rank, bonus, iterations):
    frames = log_scores(lengths, 6, spread=2, unit="beats")
    step = temporal.HistogramSmoother(
        window=window, factor=factor, rank=rank, bonus=bonus, iterations=iterations
    )
    for logs, found in zip(songs(frames), songs(step(frames)), strict=True):
        likelihoods = current = normalised(np.exp(logs))
        for _ in range(iterations + 1):
            updated = []
            for t in range(len(logs)):
                near = (
                    current[max(0, t - window // 2) : t + (window + 1) // 2] if window else current
                )
                bins, reliabilities = np.full(6, (window or len(logs)) * factor + 1e-6), []
                for row in near:
                    order = np.argsort(-row)
                    cut = row[order[rank]] if rank < 6 else 0
                    bins[order[:rank]] += (row[order[:rank]] - cut) / (row[order[0]] - cut)
                    reliabilities.append(row[order[0]] * (row[order[0]] - row[order[1]]))
                low, high = min(reliabilities), max(reliabilities)
                for row, reliability in zip(near, reliabilities, strict=True):
                    bins[row.argmax()] += bonus * (reliability - low) / max(high - low, 1e-3 * high)
                updated.append(normalised(likelihoods[t] * bins))
            current = np.array(updated)
        np.testing.assert_allclose(np.exp(found), current, atol=1e-6)


@given(
    ragged, st.sampled_from(["none", "dncof", "combined"]), st.integers(1, 2), st.integers(0, 99)
)
def test_dncof_corrections_are_section_2_4(lengths, correction, brief, seed):
    frames = log_scores(lengths, 25, spread=40, unit="beats", seed=seed)
    path, _ = temporal.DNCOFCorrection(correction=correction, brief=brief).decode(frames)
    angles = np.pi / 2 - np.array(ring_positions(vocabulary_labels())) * np.pi / 12
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    for logs, found in zip(songs(frames), path, strict=True):
        expected, suspect = [], []
        for row in normalised(np.exp(logs)):
            vector, best = row[:24] @ ring, row.argmax()
            np.testing.assert_allclose(
                temporal.dncof_vector(torch.tensor(row).log()), vector, atol=1e-6
            )
            cosines = ring @ vector / np.linalg.norm(vector)
            suspect.append(correction != "none" and best < 24 and cosines[best] < 0.966)
            expected.append(
                max(np.argsort(-row[:24])[:3], key=cosines.__getitem__) if suspect[-1] else best
            )
        for run in (
            ndimage.find_objects(ndimage.label(suspect)[0]) if correction == "combined" else ()
        ):
            start, stop = run[0].start, run[0].stop
            if start and stop - start <= brief and expected[start - 1] < 24:
                expected[start:stop] = [expected[start - 1]] * (stop - start)
        assert found[: len(logs)].tolist() == expected


@pytest.mark.parametrize(
    "step",
    [
        temporal.ChordPrior(),
        temporal.LowPass(0.3),
        temporal.Median(0.3),
        temporal.HistogramSmoother(iterations=1),
        temporal.HMM(duration=1.0),
        temporal.HMM(temporal.circle_of_fifths_transitions(), duration=1.0, iterations=2),
        temporal.DNCOFCorrection(),
    ],
    ids=lambda step: type(step).__name__,
)
def test_gradcheck(step):
    frames = log_scores([7, 4], 25, spread=3)
    values = frames.values.nan_to_num().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v: step(frames.with_values(v)).values[frames.mask], values, fast_mode=True
    )


@pytest.mark.parametrize("window", [1, 2, 5, 8, 17, 35])
def test_a_histograms_windows_equal_a_plain_loop(window):
    from torchchord.temporal.priors import _window_max, _window_sum

    values = torch.rand(2, 17, 3, generator=torch.Generator().manual_seed(window))
    parts = [values[:, max(0, t - window // 2) : t + (window + 1) // 2] for t in range(17)]
    torch.testing.assert_close(
        _window_sum(values, window), torch.stack([p.sum(1) for p in parts], 1)
    )
    most = _window_max(values, torch.ones(2, 17, 1, dtype=torch.bool), window)
    assert torch.equal(most, torch.stack([part.amax(1) for part in parts], 1))


@pytest.mark.parametrize("size", [1, 7, 15, 31])
def test_taps_are_stretched_as_by_torchs_interpolation(size):
    taps = torch.randn(15)
    expected = torch.nn.functional.interpolate(taps[None, None], size, mode="linear")[0, 0]
    torch.testing.assert_close(stretched(taps, size), expected)


@given(ragged, st.integers(0, 99))
def test_with_a_vocabulary_the_triads_are_those_of_an_hmm_on_their_sums(lengths, seed):
    labels, triads = vocabulary_labels("sevenths"), vocabulary_labels("majmin")
    plain = {"7": "maj", "maj7": "maj", "min7": "min"}
    of = [triads.index(r + c + plain.get(q, q)) for r, c, q in (x.partition(":") for x in labels)]
    torch.manual_seed(seed)
    values = (4 * torch.randn(len(lengths), max(lengths), len(labels))).double().log_softmax(2)
    frames = torchchord.Frames.from_hop(values, torch.tensor(lengths), hop=0.1)
    hmm = temporal.HMM(duration=2, vocabulary=labels)
    sums = values.new_zeros(*values.shape[:2], 25).index_add(2, torch.tensor(of), values.exp())
    moves = hmm.log_transitions(frames)
    expected = viterbi(sums.log(), moves, frames.lengths)
    found = hmm.decode(frames)[0]
    assert torch.equal(torch.tensor([*of, -1])[found], expected)
