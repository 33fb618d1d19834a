"""A batch with beats launches few operations, and seldom makes the host wait for the device."""

from pathlib import Path

import pytest
import stand_in
from support import python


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
never = '''moved(host, device); upload(host, device); host.to(device, non_blocking=True)
there[index]; there[1:] * 2; there * torch.tensor(2.0); there.half(); there.copy_(there + 1)
torch.zeros(3, device=device); torch.where(there > 1, 1, -1)'''
for mode in (torch.no_grad, torch.inference_mode):
    for expected, lines in ((1, once), (0, never)):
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
from torchchord.music.beats import pulse
from torchchord.music.beats.inputs import INPUTS
from torchchord.music.beats.network import Activations

def pulses(place, overrides, given):
    '''A beat every 20 steps, and a bar every third beat.'''
    time = torch.arange(400).expand(2, -1)
    logits = [10.0 * (time % period == 5) - 5 for period in (20, 60)]
    rest = torch.full((2, 400), 4.0), torch.zeros(2, 400, 3), torch.zeros(2, 400, 24)
    heard = Activations(*(part.to(place) for part in (*logits, *rest)))
    steps = Frames.from_hop(torch.zeros(2, 400, INPUTS), [400, 300], hop=0.025).to(place)
    tracker = beat_tracker(place)
    stand_in.waits.clear(), stand_in.seen.clear()
    if given:
        found = pulse.barred_pulses(heard, steps, given, overrides)
    else:
        found = pulse.tracked_pulses(tracker, heard, steps, overrides)
    return [(song.beats.tolist(), song.bars.tolist()) for song in found]

beats = [pulse.Pulse(np.arange(0.125, 7, 0.5), None)]
for overrides, given in [(Overrides(), ()), (Overrides(120, 3), ()), (Overrides(), beats)]:
    expected = pulses(torch.device("cpu"), overrides, given)
    assert expected[0][1][:3] == [0.125, 1.625, 3.125]
    for has_kernel in (False, True):
        with mock.patch.object(pulse, "find_kernel", return_value=has_kernel):
            assert pulses(device, overrides, given) == expected
        assert len(stand_in.waits) == 1, "\\n".join(stand_in.waits)
        assert ("cummax" in stand_in.seen) == (has_kernel and not given)
"""


@pytest.mark.slow
def test_pulses_wait_once_and_are_decoded_on_the_host_without_a_kernel():
    on_stand_in(PULSES)
