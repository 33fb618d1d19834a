"""Choosing a device, on a torch that is told it has two GPUs."""

import contextlib
import types

import numpy as np
import pytest
import torch
from support import TUNE, cli, heard, play

from torchchord import Frames, UsageError, transcribe
from torchchord.runtime import devices
from torchchord.runtime.devices import pinned, resolve_device, round_down, round_up, sample_buffer


class Machine:
    def __init__(self):
        self.current, self.broken, self.opened = 1, False, set()
        #: An error that the next operation on a GPU raises.
        self.error = None
        self.registered, self.cudaError = {}, types.SimpleNamespace(success=0)

    def cudaHostRegister(self, address, size, flags):
        self.opened.add(self.current)
        if address in self.registered:
            self.error = RuntimeError("CUDA error: the memory range is already mapped")
            return 712
        self.registered[address] = size
        return 0

    def cudaHostUnregister(self, address):
        self.opened.add(self.current)
        del self.registered[address]

    @contextlib.contextmanager
    def device(self, device):
        before, self.current = self.current, device.index
        yield
        self.current = before

    def make(self, real):
        def make(*size, device=None, **options):
            if str(device).startswith("cuda"):
                self.opened.add(device.index)
                if self.error:
                    error, self.error = self.error, None
                    raise error
                if self.broken:
                    raise RuntimeError("CUDA error: no kernel image is available\nand advice")
            return real(*size, **options)

        return make


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: machine.current)
    monkeypatch.setattr(torch.cuda, "device", machine.device)
    monkeypatch.setattr(torch.cuda, "cudart", lambda: machine)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(devices, "_given_up", set())
    monkeypatch.setattr(devices, "_try", devices._try.__wrapped__)
    for name in ("ones", "empty"):
        monkeypatch.setattr(torch, name, machine.make(getattr(torch, name)))
    return machine


def test_cuda_is_torchs_current_device(machine):
    assert resolve_device("cuda") == resolve_device("auto") == torch.device("cuda:1")
    assert machine.opened == {1}
    assert resolve_device("cuda:0") == torch.device("cuda:0")


def test_a_second_gpu_opens_nothing_on_the_first(machine):
    machine.current = 0
    with pinned(resolve_device("cuda:1"), np.zeros(10)):
        sample_buffer(10, resolve_device("cuda:1"))
    assert machine.opened == {1}


def test_memory_is_pinned_only_within_the_block_and_a_refusal_leaves_no_error(machine):
    memory, device = np.zeros(10), resolve_device("cuda")
    with pinned(device, memory):
        with pinned(device, memory):
            assert machine.error is None
        assert machine.registered == {memory.ctypes.data: 80}
    assert not machine.registered


def test_samples_wait_on_the_host_if_the_gpu_is_full(machine):
    device, machine.error = resolve_device("cuda"), torch.OutOfMemoryError()
    assert sample_buffer(10, device).shape == (10,) and machine.error is None


@pytest.mark.filterwarnings("default")
def test_a_gpu_without_kernels_is_passed_over_with_the_reason(machine, labelled):
    machine.broken = True
    result = cli("transcribe", labelled / "song0.wav")
    assert "cuda:1 cannot be used (CUDA error: no kernel image is available)" in result.stderr
    assert " on cpu" in result.stderr and result.stdout.split()[2:12:3] == TUNE
    with pytest.raises(UsageError, match=r"cannot be used .*no kernel image"):
        resolve_device("cuda")


def test_a_forked_child_in_which_cuda_cannot_start_takes_the_cpu(machine, monkeypatch):
    def refuse(*_):
        raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")

    monkeypatch.setattr(torch.cuda, "current_device", refuse)
    monkeypatch.setattr(torch.cuda, "device", refuse)
    with pytest.warns(RuntimeWarning, match="forked subprocess") as caught:
        assert [heard(transcribe(play(), 22050)) for _ in range(2)] == [TUNE] * 2
    assert len(caught) == 1


@pytest.mark.parametrize(
    "text",
    [
        "cuFFT error: CUFFT_INTERNAL_ERROR",
        "cuFFT error: CUFFT_ALLOC_FAILED",
        "CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes.",
        "std::bad_alloc",
    ],
)
def test_the_words_for_no_memory(text):
    assert devices.is_out_of_memory(RuntimeError(text))
    assert not devices.is_out_of_memory(RuntimeError("an illegal memory access was encountered"))


@pytest.mark.parametrize(("target", "unwaited"), [("cuda", True), ("mps", False), ("cpu", False)])
def test_only_a_copy_to_cuda_goes_unwaited(target, unwaited, monkeypatch):
    frames, seen = Frames.from_hop(torch.zeros(1, 2, 3), hop=1), []
    monkeypatch.setattr(torch.Tensor, "to", lambda _, *a, non_blocking: seen.append(non_blocking))
    frames.to(target)
    assert seen == [unwaited] * 3


def test_sizes_round_to_two_an_octave():
    sizes = sorted({base << power for base in (1, 3) for power in range(12)})
    for size in range(1, 2000):
        assert round_up(size) == min(s for s in sizes if s >= size)
        assert round_down(size) == max(s for s in sizes if s <= size)
