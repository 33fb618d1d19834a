"""A batch with beats launches few operations, and seldom makes the host wait for the device."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import stand_in
import torch
from support import TUNE, python
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchchord
from torchchord.core.metre import Overrides
from torchchord.core.steps import Wanted
from torchchord.model import on_beats
from torchchord.music.beats import bars


def on_stand_in(code):
    start = "import torch, stand_in\ntorch.set_num_threads(1)\ndevice = stand_in.install()\n"
    python(start + code, cwd=Path(stand_in.__file__).parent)


KINDS = """
from torchchord.core.tensors import moved
from torchchord.runtime.devices import synchronise, upload
host = torch.arange(4.0)
there, index = moved(host, device), moved(torch.tensor([0, 2]), device)
once = '''there.cpu(); there[0].item(); there.tolist(); bool(there[0]); there.numpy(force=True)
host.copy_(there); host.to(device); there.copy_(host); torch.tensor([1.0], device=device)
there.new_tensor(1.0); there[[0, 2]]; there[torch.tensor([0, 2])]; there[there > 1]
there.nonzero(); torch.equal(there, there); synchronise(device); moved(there, "cpu")'''
never = '''moved(host, device); host.to(device, non_blocking=True)
there[index]; there[1:] * 2; there * torch.tensor(2.0); there.half(); there.copy_(there + 1)
torch.zeros(3, device=device); torch.where(there > 1, 1, -1)'''
exempt = "upload(host.numpy(), there)"  # It waits, but the stand-in leaves it out of the count.
for mode in (torch.no_grad, torch.inference_mode):
    for expected, lines in ((1, once), (0, never), (0, exempt)):
        for line in lines.replace("; ", "\\n").splitlines():
            stand_in.waits.clear()
            with mode():
                exec(line)
            assert len(stand_in.waits) == expected, (line, stand_in.waits)

def culprit():
    return there.cpu()
culprit()
assert "in culprit" in stand_in.waits[-1]
"""


@pytest.mark.slow
def test_the_stand_in_notes_every_kind_of_wait():
    on_stand_in(KINDS)


PULSES = """
from unittest import mock
import numpy as np
from torchchord import Frames
from torchchord.core.metre import Overrides
from torchchord.model.shipped import beat_tracker
from torchchord.music.beats import bars, pulse
from torchchord.music.beats.inputs import INPUTS
from torchchord.music.beats.network import Activations

def pulses(place, overrides, given):
    '''A beat every 20 steps, and a bar every third beat.'''
    time = torch.arange(400).expand(2, -1)
    logits = [10.0 * (time % period == 5) - 5 for period in (20, 60)]
    rest = torch.full((2, 400), 4.0), torch.zeros(2, 400, 3), torch.zeros(2, 400, 24)
    heard = Activations(*(part.to(place) for part in (*logits, *rest)))
    steps = Frames.from_hop(torch.zeros(2, 400, INPUTS), [400, 300], hop=0.025).to(place)
    tracker, chroma = beat_tracker(), steps.with_values(steps.values[..., :12])
    tracker.listen = lambda *_: (heard, steps)
    stand_in.waits.clear(), stand_in.seen.clear()
    if given:
        found = pulse.barred_pulses(heard, steps, given, overrides)
        return [(song.beats.tolist(), song.bars.tolist()) for song in found], len(stand_in.waits)
    with mock.patch.object(bars, "with_best_path"):
        beats = bars.find_beats(tracker, chroma, None, overrides, may_wait=True)
    waits, edges, places = len(stand_in.waits), beats.beat_edges.cpu(), beats.beat_places.cpu()
    rows = zip(bars.beat_times(edges).double().numpy(), places.numpy())
    found = [pulse.tracked_pulse(times, own, overrides) for times, own in rows]
    return [(song.beats.tolist(), song.bars.tolist()) for song in found], waits

beats = [pulse.Pulse(np.arange(0.125, 7, 0.5), None)]
for overrides, given in [(Overrides(), ()), (Overrides(120, 3), ()), (Overrides(), beats)]:
    expected, _ = pulses(torch.device("cpu"), overrides, given)
    assert expected[0][1][:3] == [0.125, 1.625, 3.125]
    for has_kernel in (False, True):
        with mock.patch.object(bars, "find_kernel", return_value=has_kernel):
            on_device = has_kernel and not given
            assert pulses(device, overrides, given) == (expected, int(not on_device))
        assert any("scatter" in name for name in stand_in.seen) == on_device
"""


@pytest.mark.slow
def test_beats_wait_only_to_be_decoded_on_the_host_without_a_kernel():
    on_stand_in(PULSES)


BATCHES = """
from unittest import mock
import numpy as np, torchchord
from support import play
from torchchord.music.beats.tracker import BeatTracker

def run(repeats):
    '''The number of batches, the waits in putting modules on the device, and the other waits.'''
    songs = [np.tile(play(), count) for count in repeats]
    stand_in.waits.clear()
    with mock.patch.object(BeatTracker, "listen", autospec=True) as listen:
        listen.side_effect = real_listen
        found = list(torchchord.transcribe_many(songs, 22050, beats="auto", device=device, jobs=1))
    assert all(round(song.tempo) == 120 for song in found)
    others = [wait for wait in stand_in.waits if " in _apply" not in wait]
    return listen.call_count, len(stand_in.waits) - len(others), others

real_listen = BeatTracker.listen
run([2])  # The first run also tries the device.
few, many = run([2]), run([9, 8, 7, 7, 6, 2])
assert few[1] == many[1], "a module is uploaded for each batch"
for batches, _, waits in (few, many):
    assert 0 < len(waits) <= 4 * batches, "\\n".join(waits)
assert len(few[2]) / few[0] == len(many[2]) / many[0], "\\n".join(many[2])
"""


@pytest.mark.slow
def test_a_batch_with_beats_waits_at_most_four_times():
    on_stand_in(BATCHES)


class CudaCounter(TorchDispatchMode):
    """Counts the operations that take or give a CUDA tensor, views included."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.namespace in ("aten", "torchchord"):
            self.count += any(torch.is_tensor(x) and x.is_cuda for x in tree_leaves((args, result)))
        return result


class ReadBackError(Exception):
    """A fake tensor has no values to give to the host."""


def answering(name, answer):
    """Runs a function of ``on_beats`` as far as its read-back, and then returns ``answer``."""
    function = getattr(on_beats, name)

    def run(*arguments):
        with (
            mock.patch.object(FakeTensor, "cpu", side_effect=ReadBackError),
            pytest.raises(ReadBackError),
        ):
            function(*arguments)
        return answer

    return mock.patch.object(on_beats, name, run)


def operations_with_beats(songs, seconds, key=False):
    model = torchchord.recognizer(sample_rate=22050, beats="auto")
    # The tables that are cached on first use must come from real tensors.
    model.transcriptions(model(torch.zeros(1, 22050)))
    beats, edges = np.arange(0, seconds, 0.5), np.linspace(0, seconds, len(TUNE) + 1)
    song = torchchord.Transcription(
        np.c_[edges[:-1], edges[1:]], TUNE, beats=beats, bars=beats[::4]
    )
    wanted = Wanted(confidence=True, key=key)
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        mock.patch.object(bars, "find_kernel", return_value=True),
        answering("transcriptions", [song] * songs),
    ):
        for module in model.modules():
            for store in (module._parameters, module._buffers):
                for key, tensor in store.items():
                    if tensor is not None:
                        store[key] = torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")
        waveforms = torch.empty(songs, seconds * 22050, device="cuda")
        with CudaCounter() as counter:
            frames = model.features(waveforms)
            tracked = on_beats.track(model, frames, wanted, [seconds] * songs, Overrides())
            on_beats.on_beats(model, frames, tracked, wanted)
    return counter.count


@pytest.mark.skipif(torch.version.cuda is None, reason="a CPU-only torch")
def test_a_batch_with_beats_takes_under_2000_operations():
    few, many = (operations_with_beats(songs, 240) for songs in (2, 32))
    assert few == many < 2000
    assert operations_with_beats(2, 600) == operations_with_beats(2, 3 * 3600) < 2000


@pytest.mark.skipif(torch.version.cuda is None, reason="a CPU-only torch")
def test_the_keys_add_under_450_operations():
    few, many = (operations_with_beats(songs, 240, key=True) for songs in (2, 32))
    assert 0 < few - operations_with_beats(2, 240) < 450 and few == many
