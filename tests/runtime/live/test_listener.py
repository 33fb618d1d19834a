import itertools
import re
import tracemalloc

import numpy as np
import pytest
import torch
from support import DEVICES, TUNE, Counter, play

import torchchord
from torchchord import Frames, Listener, UsageError, Wanted
from torchchord.dsp.downmix import Downmix
from torchchord.dsp.downsampling import Downsampler
from torchchord.model.methods import METHODS
from torchchord.model.recognizer import score
from torchchord.runtime.live.running import FixedLag

RATE = 22050
LIVE = [name for name, method in METHODS.items() if method.live]


def listen(blocks, rate=RATE, **options):
    listener = Listener(rate, **options)
    return [change for block in blocks for change in listener.push(block)] + listener.close()


def sounding(changes, count=4):
    times = [change.time for change in changes]
    return [changes[i - 1].label for i in np.searchsorted(times, 2 * np.arange(count) + 1.0)]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", LIVE)
def test_it_hears_the_chords_and_when_they_change(method, device):
    changes = listen([play(rate=48000)], 48000, method=method, device=device)
    assert [change.label for change in changes] == TUNE and changes[0].time == 0
    np.testing.assert_allclose([change.time for change in changes], [0, 2, 4, 6], atol=0.3)
    assert all(0.3 < change.confidence <= 1 for change in changes)


@pytest.mark.parametrize(
    "options",
    [
        {"vocabulary": "full"},
        {"prior_weight": 0.3, "trainable": True},
        {"delay": 60},
        {"method": "pcr-gamma", "front_end": "nnls", "filter": "none"},
        {"method": "pcr-gamma", "front_end": "reference", "delay": 1},
    ],
    ids=str,
)
def test_other_options_are_served(options):
    assert sounding(listen([play()], **options)) == TUNE


def test_the_tuning_is_followed_or_taken_as_given():
    assert sounding(listen([play(cents=40)])) == TUNE
    assert sounding(listen([play(cents=-101)], tuning=415)) == TUNE


def test_the_level_does_not_matter_and_silence_is_no_chord():
    assert sounding(listen([1e-3 * play([*TUNE, "N", "C:maj"])]), 6) == [*TUNE, "N", "C:maj"]
    assert [(c.time, c.label) for c in listen([np.zeros(RATE)])] == [(0, "N")]


@pytest.mark.parametrize(
    ("method", "rate", "delay"),
    [
        ("neural", 8000, 0.3),
        ("neural", 44100, 0.5),
        ("neural", 48000, 0.41),
        ("neural", 11025, 1.5),
        ("pcr-gamma", 16000, 0.5),
    ],
)
def test_no_change_is_reported_later_than_the_delay(method, rate, delay):
    """Each push ends on the last sample by which one of the changes is due."""
    samples = play(rate=rate, seconds=1.3)
    changes = listen([samples], rate, method=method, delay=delay)
    listener, pushed, reported = Listener(rate, method=method, delay=delay), 0, []
    due = [change for change in changes if (change.time + delay) * rate < len(samples)]
    for change in due:
        end = int((change.time + delay) * rate + 1e-6)
        reported += listener.push(samples[pushed:end])
        pushed = end
        assert change in reported
    assert len(due) >= 3 and listener.seconds == pushed / rate
    assert all(a.time < b.time and a.label != b.label for a, b in itertools.pairwise(changes))


@pytest.mark.parametrize("method", ["neural", "pcr-gamma"])
def test_too_short_a_delay_names_the_least(method):
    with pytest.raises(UsageError, match="at least") as error:
        Listener(RATE, method=method, delay=0.1)
    least = float(re.search(r"\d\.\d+", str(error.value))[0])
    assert sounding(listen([play()], method=method, delay=least)) == TUNE
    for delay in (least - 0.011, float("nan"), "1", None):
        with pytest.raises(UsageError, match=f"at least {least}"):
            Listener(RATE, method=method, delay=delay)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - set(LIVE)))
def test_the_other_methods_say_that_they_cannot(method):
    with pytest.raises(UsageError, match=f"{method} cannot follow live audio.*pcr-gamma.*neural"):
        Listener(RATE, method=method)


@pytest.mark.parametrize("method", ["neural", "pcr-gamma"])
def test_the_blocks_do_not_matter(method):
    rng = np.random.default_rng(0)
    mono = play(seconds=1.0) + 0.05 * rng.standard_normal(4 * RATE).astype("f4")
    stereo = np.column_stack([mono, -0.5 * mono + 0.1 * rng.standard_normal(len(mono))])
    cuts = np.sort([0, 1, 1, 3, 5, 6, *rng.integers(len(mono), size=60), 9000, 9001, 9003])
    assert listen(np.split(mono, cuts), method=method) == listen([mono], method=method)
    whole, blocks = listen([stereo], method=method), np.split(stereo, cuts)
    assert [change.label for change in whole] == TUNE
    assert listen(blocks, method=method) == whole
    assert listen([torch.from_numpy(block.T) for block in blocks], method=method) == whole


def test_single_samples_and_a_reused_buffer_are_heard_rightly():
    stereo = np.column_stack([play(seconds=0.5, rate=4000)] * 2)

    def singly(buffer):
        for buffer[0] in stereo:
            yield buffer

    assert listen(singly(np.empty((1, 2), "f4")), 4000) == listen([stereo], 4000)


@pytest.mark.parametrize(("dtype", "scale", "zero"), [("i2", 2**15, 0), ("u1", 2**7, 2**7)])
def test_integers_are_samples_too(dtype, scale, zero):
    whole = (play() * scale + zero).astype(dtype)
    assert listen([whole]) == listen([(whole.astype(float) - zero) / scale])


def test_a_refused_block_changes_nothing():
    samples, listener = np.column_stack([play()] * 2), Listener(RATE)
    changes = listener.push(samples[:30000])
    for block, cause in [
        (np.full((9000, 2), np.nan), "NaN"),
        (np.zeros((100, 3)), "other channels"),
        (np.zeros(100), "other channels"),
        (np.zeros((2, 2, 2)), "must have shape"),
        (b"bytes", "must have shape"),
    ]:
        with pytest.raises(UsageError, match=cause):
            listener.push(block)
    assert changes + listener.push(samples[30000:]) + listener.close() == listen([samples])
    assert listener.close() == []
    with pytest.raises(UsageError, match="closed"):
        listener.push(samples)


def test_audio_of_any_length_starts_at_zero():
    assert listen([]) == listen([np.zeros(0)]) == []
    for size in (1, 100, 3000, 6000, 12000):
        changes = listen([play()[:size]])
        assert changes[0].time == 0 and changes[-1].time < size / RATE


def test_work_and_memory_do_not_grow():
    listener, samples, costs = Listener(4000, method="pcr-gamma"), play(TUNE[:2], rate=4000), []
    listener.push(np.tile(samples, 16))
    tracemalloc.start()
    for _ in range(3):
        with Counter() as counter:
            listener.push(samples)
        held = vars(listener._running).values()
        sizes = [part.values.numel() for part in held if hasattr(part, "values")]
        costs.append((counter.count, tracemalloc.get_traced_memory()[0], sizes))
    tracemalloc.stop()
    assert costs[2][0] < 1.1 * costs[0][0] and costs[2][1] < costs[0][1] + 50_000
    assert costs[2][2] == costs[0][2] and sum(costs[0][2]) > 0


@pytest.mark.parametrize("rate", [4000, 16000, 44100, 48000])
@pytest.mark.parametrize("front_end", ["cqt", "nnls", "reference"])
def test_a_frame_has_its_files_spectrum_once_its_window_is_whole(front_end, rate):
    features = torchchord.recognizer("pcr-gamma", sample_rate=rate, front_end=front_end).features
    samples, framing = play(seconds=0.5, rate=rate), features.framing
    expected = features.analyse(features.lower(torch.from_numpy(samples)[None])).values[0]
    downsampler, done = Downsampler(framing, numba=False), 0
    for frame in range(0, 12, 2):
        downsampler.push(*Downmix(rate)(samples[None, done : (done := framing.needed(frame + 2))]))
        chunk = torch.from_numpy(downsampler.at_once(2).samples)[None]
        found = features.analyse(torchchord.features.Lowered(chunk, torch.tensor([1]), rate))
        atol = 2e-3 * float(expected.max())
        torch.testing.assert_close(found.values[0], expected[frame : frame + 2], atol=atol, rtol=0)


@pytest.mark.parametrize("method", ["neural", "ogf2"])
@pytest.mark.parametrize("bass", [False, True])
@pytest.mark.parametrize(("time", "count"), [(2, 1), (10, 10), (10, 13), (260, 4), (260, 33)])
def test_the_newest_scores_are_the_end_of_the_whole(method, bass, time, count):
    model = torchchord.recognizer(method)
    model.scorer.repeats = None
    chroma = torch.rand(1, time, 24) ** 3
    chroma[:, -2] *= 1e-3  # silent only beside the song's other frames
    frames = Frames.from_hop(chroma, hop=4096 / 44100).with_notes(torch.rand(1, time, 2, 84) ** 4)
    whole, whole_bass = score(model, frames, None, Wanted(bass=bass))
    newest, newest_bass = score(model, frames, None, Wanted(bass=bass, newest=count))
    torch.testing.assert_close(newest.values, whole.values[:, -count:], atol=1e-3, rtol=0)
    torch.testing.assert_close(newest_bass, whole_bass[:, -count:] if bass else None)
    assert torch.equal(newest.edges, whole.edges[:, -count - 1 :])
    assert newest.lengths == min(time, count)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_each_label_is_on_the_best_path_through_the_frames_so_far(lag):
    scores, decoder = torch.randn(40, 4, dtype=torch.float64), FixedLag(2.0, 1.5, 0.0)
    transitions = -1.5 * (1 - torch.eye(4, dtype=torch.float64))
    for frame in range(40):
        so_far = 2 * scores[None, : frame + lag + 1]
        path = torchchord.temporal.viterbi(so_far, transitions)[0]
        assert decoder.decide(scores[frame : frame + lag + 1].numpy()) == path[frame]
