import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import TUNE, Counter, heard, play, random_frames, running, write_wav
from torch import nn
from torch.utils._pytree import tree_map_only

import torchchord
from torchchord import (
    Boundaries,
    Frames,
    Recognizer,
    Scored,
    Smoothed,
    UsageError,
    features,
    temporal,
)
from torchchord.features.onsets import OnsetBands
from torchchord.model.methods import METHODS
from torchchord.temporal import priors
from torchchord.temporal.hmm import model as hmm

RATE = 11025


@pytest.mark.parametrize("outputs", [24, 25])
def test_a_plain_module_serves_as_scorer(outputs):
    model = torchchord.recognizer("pcr-gamma", sample_rate=RATE)
    model.scorer = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Linear(8, outputs))
    out = model(torch.from_numpy(play(rate=RATE))[None])
    out.scores[..., 0].sum().backward()
    assert model.scorer[0].weight.grad.any()
    assert out.chord_probabilities.sum().item() == pytest.approx(1)


def test_the_users_own_features_feed_the_hmm():
    steps = [temporal.ChordPrior(), temporal.HMM(duration=1.0)]
    model = Recognizer(nn.Identity(), nn.Identity(), steps, silence=None)
    values = torch.zeros(1, 20, 25)
    values[0, :10, 3] = values[0, 10:, 24] = 3
    values[0, 4, 7] = 4
    assert model.decode(Frames.from_hop(values, hop=0.1)).path[0].tolist() == [3] * 10 + [24] * 10


class AlwaysC(nn.Module):
    def forward(self, chroma):
        scores = torch.eye(24)[0].expand(*chroma.shape[:2], -1)
        return Scored(scores, bass=torch.eye(12)[7].expand(*chroma.shape[:2], -1))


class AlwaysAMinor(torchchord.TemporalStep):
    def forward(self, frames, *, wanted=None):
        path = torch.full(frames.values.shape[:2], 21)
        return Smoothed(frames if wanted.scores else None, path, torch.ones(1, 25))


def test_a_users_step_may_return_a_bass_or_a_path():
    waveform = torch.from_numpy(play(rate=RATE))[None]
    model = Recognizer(features.CQTChroma(RATE), AlwaysC(), inversions=True)
    assert model.transcriptions(model(waveform))[0].labels == ["C:maj/5"]
    model.inversions = False
    model.temporal.append(AlwaysAMinor())
    for scores in (True, False):
        out = model(waveform, scores=scores)
        assert model.transcriptions(out)[0].labels == ["A:min"] and out.chord_probabilities.all()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("scores", [False, True])
def test_a_hook_on_any_step_fires_once(name, scores):
    model, seen = torchchord.recognizer(name, sample_rate=RATE, inversions=True), []
    steps = [model.features, model.scorer, *model.temporal]
    for step in steps:
        step.register_forward_hook(lambda step, *_: seen.append(step))
    model(torch.randn(1, RATE), segments=Boundaries.from_times([[0.5]]), scores=scores)
    assert seen == steps


def test_a_subclass_of_our_step_need_not_take_wanted():
    calls = []

    class Smoother(temporal.HMM):
        def forward(self, frames):
            calls.append(self)
            return super().forward(frames)

    steps = [Smoother(duration=9.0), Smoother(duration=2.0)]
    model = Recognizer(features.CQTChroma(RATE), torchchord.scoring.TemplateLikelihood(), steps)
    out = model(torch.from_numpy(play(rate=RATE)))
    assert calls == steps and heard(model.transcriptions(out)[0]) == TUNE


def test_a_temporal_step_is_told_what_is_wanted():
    class Told(torchchord.TemporalStep):
        def forward(self, frames, *, wanted=None):
            return Smoothed(frames, torch.full(frames.values.shape[:2], int(wanted.scores)))

    model = Recognizer(features.CQTChroma(RATE), AlwaysC(), [Told()])
    assert [int(model(torch.randn(9), scores=s).path) for s in (False, True)] == [0, 1]


def test_notes_and_onsets_travel_with_their_frames():
    frames = features.NoteChroma(RATE)(torch.randn(2, RATE))
    frames = replace(frames, onsets=torch.rand(*frames.values.shape[:2], 4, 3))
    kept = [
        frames.to("cpu"),
        tree_map_only(torch.Tensor, torch.clone, frames),
        replace(frames, hop=1.0),
        pickle.loads(pickle.dumps(frames)),
        Frames.batch([frames, frames]),
    ]
    for other in kept:
        assert torch.equal(other.notes[:2], frames.notes)
        assert torch.equal(other.onsets[:2], frames.onsets)
    rolled = frames.values.roll(1, 2)
    assert frames.with_values(rolled).notes is None


def test_onsets_are_computed_once(monkeypatch):
    real, calls = OnsetBands.forward, []
    monkeypatch.setattr(OnsetBands, "forward", lambda *a: calls.append(1) or real(*a))
    assert torchchord.transcribe(play(rate=RATE), RATE, method="hmm", beats="auto").tempo
    assert calls == [1]


def test_64_bit_integers_are_the_same_audio_everywhere():
    samples = (play(rate=RATE) * 2**15).astype(np.int64)
    model, listener = torchchord.recognizer(sample_rate=RATE), torchchord.Listener(RATE)
    assert [change.label for change in listener.push(samples)] == TUNE
    assert heard(model.transcriptions(model(torch.from_numpy(samples)))[0]) == TUNE
    for shift in (0, 16, 48):
        assert heard(torchchord.transcribe(samples << shift, RATE)) == TUNE


def test_a_plain_scorer_serves_a_method_that_merges_chords():
    model = torchchord.recognizer("ogf2", sample_rate=RATE)
    model.scorer = nn.Linear(12, 36)
    assert model(torch.randn(1, RATE)).scores.shape[2] == 25


def test_confidences_cost_no_marginals_and_an_unread_prior_no_em(monkeypatch):
    model, samples = torchchord.recognizer(sample_rate=RATE), play(rate=RATE)
    with Counter() as full:
        out = model(torch.from_numpy(samples)[None])
    assert model(torch.randn(1, RATE), scores=False).chord_probabilities is not None
    monkeypatch.setattr(hmm, "log_marginals", None)
    monkeypatch.setattr(priors, "chord_probabilities", None)
    torchchord.transcribe(samples, RATE)
    with Counter() as lean:
        song = torchchord.transcribe(samples, RATE)
    assert lean.count < full.count
    expected = model.transcriptions(out)[0].confidences
    np.testing.assert_allclose(song.confidences, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(torch.zeros(0, 100)), "at least one song"),
        (lambda m: m(torch.zeros(1, 100), [0.5]), "integer"),
        (lambda m: m(torch.zeros(2, 100), torch.tensor([5])), r"shape \(2,\)"),
        (lambda m: m(torch.zeros(1, 100), torch.tensor([0.5])), "integer"),
        (lambda m: m(torch.zeros(1, 100), torch.tensor([101])), "between 0 and 100"),
        (lambda m: m.decode(torch.zeros(1, 5, 12)), "Frames.from_hop"),
        (lambda m: m.decode(random_frames([5], 13)), r"\(batch, time, 12\)"),
        (lambda m: Recognizer(m.features, nn.Linear(12, 7))(torch.zeros(1, 9)), r"\(1, 1, 25\)"),
    ],
)
def test_wrong_tensors_are_told_what_was_expected(call, message):
    with pytest.raises(UsageError, match=message):
        call(torchchord.recognizer("pcr-gamma", sample_rate=44100))


def test_transcribe_takes_files_arrays_and_tensors(tmp_path):
    mono = play()
    stereo = (np.column_stack([mono, mono]) * 30000).astype(np.int16)
    from_file = torchchord.transcribe(write_wav(tmp_path / "a.wav"))
    assert heard(from_file) == TUNE and from_file.intervals.shape == (len(from_file.labels), 2)
    assert ((from_file.confidences > 0.5) & (from_file.confidences <= 1)).all()
    for audio in (mono, stereo, stereo.T, torch.from_numpy(mono).double()):
        assert torchchord.transcribe(audio, 22050).labels == from_file.labels
    with pytest.raises(UsageError, match="sample_rate"):
        torchchord.transcribe(mono)
    with pytest.raises(UsageError, match="not available"):
        torchchord.transcribe(mono, 22050, device="cuda:99")


@pytest.mark.parametrize("name", ["nnls", *METHODS])
@pytest.mark.slow
def test_compiles_in_one_graph_and_exports(name):
    front = name == "nnls"
    model = features.NNLSChroma(RATE) if front else torchchord.recognizer(name, sample_rate=RATE)
    waveforms = torch.from_numpy(play(rate=RATE)).view(2, -1)
    exported = torch.export.export(model, (waveforms, torch.tensor([4 * RATE, RATE]))).module()
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    lengths, field = torch.tensor([2 * RATE, 3 * RATE]), "values" if front else "scores"
    expected = getattr(model(waveforms, lengths), field)
    for other in (exported, compiled):
        torch.testing.assert_close(
            getattr(other(waveforms, lengths), field), expected, atol=2e-3, rtol=1e-3
        )


DDP_RANK = """
import sys, torch, torchchord
from torchchord.model.methods import METHODS
rank, folder = int(sys.argv[1]), sys.argv[2]
torch.set_num_threads(1)
torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
torch.manual_seed(rank)
gradients = {}
for name in METHODS:
    model = torch.nn.parallel.DistributedDataParallel(
        torchchord.recognizer(name, sample_rate=8000, trainable=True))
    for _ in range(2):
        model(torch.randn(2, 9000), torch.tensor([9000, 5000])).scores[..., 0].mean().backward()
    gradients[name] = torch.cat([p.grad.flatten() for p in model.parameters()])
torch.save(gradients, f"{folder}/{rank}.pt")
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_two_processes_share_their_gradients(tmp_path):
    import sys

    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    with (
        running([sys.executable, "-c", DDP_RANK, 0, tmp_path], env=loopback) as one,
        running([sys.executable, "-c", DDP_RANK, 1, tmp_path], env=loopback) as other,
    ):
        assert [one.wait(240), other.wait(240)] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for name in METHODS:
        assert torch.equal(first[name], second[name]) and first[name].any(), name
