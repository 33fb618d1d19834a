"""All that runs on an accelerator, on a stand-in that has only what torch gives to MPS."""

import os
from pathlib import Path

import pytest
import stand_in
from support import python

START = """
import warnings, pytest, torch, stand_in, torchchord
from pathlib import Path
from support import *
from torchchord import Boundaries, features, training
from torchchord.model.methods import METHODS
torch.set_num_threads(1)
device = stand_in.install()
"""


def on_stand_in(code, folder):
    path = os.pathsep.join([str(Path(stand_in.__file__).parent), os.environ.get("PYTHONPATH", "")])
    python(START + code, cwd=folder, env=os.environ | {"PYTHONPATH": path})


def test_the_list_tells_what_mps_lacks():
    assert not stand_in.runs_on_mps("take")
    assert all(map(stand_in.runs_on_mps, ["add.Tensor", "cummax", "view", "_fft_r2c"]))


EVERYTHING = """
from torchchord.cli.benchmark.verify import verify
warnings.simplefilter("error", RuntimeWarning)
failed = [check for check in verify([device], list(METHODS)) if not check.passed]
assert not failed, failed[0].traceback or failed

stereo = torch.from_numpy(play(rate=8000)).expand(2, 2, -1).to(device).requires_grad_()
cuts = Boundaries.from_times([[2, 4], [1]])
for name, options in [
    ("neural", {"vocabulary": ["maj", "min", "7", "9"], "inversions": True}),
    ("pcr-gamma", {"front_end": "reference", "tuning": 440}),
    ("histogram", {"smoothing": "fifths", "scorer": "dot"}),
]:
    model = torchchord.recognizer(name, sample_rate=16000, trainable=True, **options).to(device)
    out = model(stereo, [64000, 9000], segments=cuts, sample_rate=8000)
    training.chord_tensors(out, 50, 99, labels=model.labels)
    targets = training.frame_targets(out, model.transcriptions(out), model.labels)
    transitions = torchchord.temporal.uniform_transitions(len(model.labels))
    loss = training.frame_loss(out.scores, targets)
    (loss + training.sequence_loss(out.scores, targets, transitions, out.lengths)).backward()
for kind in (features.CQT, features.Notes):
    kind(16000, trainable=True).to(device)(stereo).values.sum().backward()
torchchord.scoring.ChordNetwork().to(device)(torch.rand(2, 9, 24).to(device)).sum().backward()
scores = torch.rand(2, 9, 25).to(device).requires_grad_()
training.alignment_loss(scores, [TUNE, TUNE[:1]], model.labels).backward()
training.ChordLoss(8000).to(device)(stereo, [timed()] * 2).backward()
assert torchchord.align(play(), TUNE, 22050, device=device, transpose="auto").labels == TUNE
assert torchchord.transcribe(play(), 22050, device=device, beats=[1, 2, 3, 4]).bars is not None
assert len(torchchord.Listener(22050, device=device).push(play())) == 4

write_wav(Path("music/song.wav"))
torchchord.io.write_labels(timed(), "music/song.lab")
for line in [
    *(f"features music -o out --kind {kind}" for kind in ("chroma", "scores", "cqt", "notes")),
    "transcribe music -o out --segments music --format json",
    "page music/song.wav --no-open",
    "train music -o weights.npz --epochs 1",
    "train music -o weights.npz --method dncof",
]:
    result = cli(*line.split())
    assert result.exit_code == 0 and "warning: standin" not in result.stderr, result.stderr
assert len(stand_in.seen) > 100
with pytest.raises(NotImplementedError, match="take is not implemented for MPS"):
    stereo.take(torch.zeros(1, dtype=torch.long, device=device))
"""


@pytest.mark.slow
def test_every_operator_exists_on_mps(tmp_path):
    on_stand_in(EVERYTHING, tmp_path)


OWN_MODELS = """
warnings.simplefilter("error", RuntimeWarning)
state = torchchord.recognizer(sample_rate=22050).to(device).state_dict()
with torch.device("meta"):
    model = torchchord.recognizer(sample_rate=22050)
model.load_state_dict(state, assign=True)
assert all(buffer.device == device for buffer in model.buffers())
frames = model.features(torch.from_numpy(play()).to(device))
assert heard(model.transcriptions(model.decode(frames[[0, 0], :80]))[1]) == TUNE

tracking = torchchord.recognizer(sample_rate=22050, beats="auto").to(device)
sound = torch.from_numpy(play()).to(device).requires_grad_()
stand_in.waits.clear()
out = tracking(sound)
training.key_and_beat_tensors(out, 50, 99)
assert not stand_in.waits, stand_in.waits[0]
(out.key_scores.sum() + out.downbeat_scores.sum()).backward()
assert int(out.key) == 0 and round(float(out.tempo)) == 120

own = torchchord.Recognizer(features.Notes(16000), torch.nn.Linear(84, 25))
song = torchchord.transcribe(play(TUNE * 2), 22050, model=own, beats="auto", device=device)
assert song.tempo == pytest.approx(120, abs=1) and own.scorer.weight.is_cpu
"""


@pytest.mark.slow
def test_assigned_weights_take_the_constants_along_and_a_given_model_stays(tmp_path):
    on_stand_in(OWN_MODELS, tmp_path)


BREAKING = """
from torchchord.runtime import devices

def break_after(operations):
    '''For good, as CUDA does: not even a copy back to the host works.'''
    calls = iter(range(operations))
    def runs(name):
        if next(calls, None) is None:
            raise RuntimeError("an illegal memory access\\nand advice")
        return True
    stand_in.runs_on_mps = runs
    devices._given_up.clear()

SAID = "standin:0 failed, so the CPU takes over (an illegal memory access)"
devices.resolve_device("auto")
for operations in (0, 60, 400):
    break_after(operations)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert heard(torchchord.transcribe(play(), 22050)) == TUNE
    assert [str(warning.message) for warning in caught] == [SAID]

for index in range(6):
    write_wav(Path(f"music/{index}.wav"), play(TUNE * 3**(index % 3)))
    torchchord.io.write_labels(timed(), f"music/{index}.lab")
for line, operations in [
    ("transcribe music -o out --jobs 2", 1500),
    ("sheet music/0.wav", 300),
    ("train music -o weights.npz --epochs 1", 300),
]:
    break_after(operations)
    result = cli(*line.split())
    assert result.exit_code == 0 and result.stderr.count(SAID) == 1, result.stderr
assert [heard(torchchord.io.read_labels(path)) for path in Path("out").glob("*.lab")] == [TUNE] * 6

break_after(60)
with pytest.raises(RuntimeError, match="illegal"):
    torchchord.transcribe(play(), 22050, device=device)
"""


@pytest.mark.slow
def test_auto_ends_in_chords_wherever_the_device_breaks(tmp_path):
    on_stand_in(BREAKING, tmp_path)
