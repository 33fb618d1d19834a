"""A library call leaves its process as it found it, and only our own processes are tuned."""

import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import play

import torchchord
from torchchord.runtime.threads import torch_threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def threads_of_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()


@pytest.mark.skipif(sys.platform != "linux", reason="needs torch's OpenMP")
def test_a_limit_on_threads_holds_for_its_own_thread_alone(three_threads):
    before = torch.__config__.parallel_info()
    with torch_threads(1):
        assert (torch.get_num_threads(), threads_of_a_new_thread()) == (1, 3)
        assert "max_threads() : 3" not in torch.__config__.parallel_info()
    assert torch.__config__.parallel_info() == before


def test_concurrent_calls_leave_threads_random_numbers_and_warnings(three_threads):
    samples = play(seconds=0.5)

    def call(_):
        torchchord.transcribe(samples, 22050, segments=[0.5, 1])
        return torch.get_num_threads()

    call(None)  # Imports may add filters.
    filters, random = list(warnings.filters), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(call, range(8))) == {3}
    assert threads_of_a_new_thread() == 3
    assert warnings.filters == filters and torch.equal(torch.get_rng_state(), random)


#: Prints whether a block of 16 MB gets a mapping of its own, and the limit on open files.
PROBE = """
import ctypes, resource
class Counts(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_int * 10)]
libc = ctypes.CDLL(None)
libc.mallinfo.restype = Counts
libc.mallopt(-3, 1 << 20)
resource.setrlimit(resource.RLIMIT_NOFILE, (200, 300))
{}
mappings = libc.mallinfo().counts[3]
blocks = [libc.malloc(16 << 20) for _ in range(8)]
print(libc.mallinfo().counts[3] > mappings, resource.getrlimit(resource.RLIMIT_NOFILE)[0])
"""
COMMAND = "from torchchord.cli import main; main(['--help'], standalone_mode=False)"
CALLS = """
import numpy, torchchord
torchchord.transcribe(numpy.zeros(8000), 8000)
list(torchchord.transcribe_many([numpy.zeros(8000)] * 2, 8000, jobs=2))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(
    ("program", "tunables", "expected"),
    [
        (COMMAND, "", "False 300"),
        (COMMAND, "glibc.malloc.mmap_threshold=1048576", "True 300"),
        pytest.param(CALLS, "", "True 200", marks=pytest.mark.slow),
    ],
    ids=["command", "command with tunables", "calls"],
)
def test_only_a_command_tunes_its_process(program, tunables, expected):
    done = subprocess.run(
        [sys.executable, "-c", PROBE.format(program)],
        env=os.environ | {"GLIBC_TUNABLES": tunables},
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines()[-1:] == [expected], done.stderr
