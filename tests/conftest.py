import os

import pytest
import torch
from hypothesis import settings
from support import TUNE, encode, play, timed, write_wav

from torchchord.io import write_labels

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def kernels_as_in_a_new_process(monkeypatch):
    # ``bench`` sets it for its process.
    monkeypatch.setenv("TORCHCHORD_KERNELS", os.environ.get("TORCHCHORD_KERNELS", "auto"))


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked slow")
    parser.addoption("--device", help="run only the tests that use this device: cpu, cuda or mps")


def uses_device(item, device):
    """With CUDA present, the tests of the Triton kernels run on it too."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    is_triton = item.path.parent.name == "kernels" and "triton" in item.name
    return parameters.get("device") == device or (device == "cuda" and is_triton)


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        if device := config.getoption("--device"):
            return uses_device(item, device)
        is_slow = item.get_closest_marker("slow") or "browser" in item.fixturenames
        return config.getoption("--all") or not is_slow

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    """Six short songs, with labels and beats beside them."""
    folder = tmp_path_factory.mktemp("labelled")
    for index in range(6):
        labels = ([*TUNE, "D:min", "E:min", "Bb:maj"])[index:] + TUNE[: index - 1 if index else 0]
        write_wav(folder / f"song{index}.wav", play(labels))
        write_labels(timed(labels), folder / f"song{index}.lab")
        beats = "".join(f"{beat / 2}\t{beat % 4 + 1}\n" for beat in range(4 * len(labels)))
        (folder / f"song{index}.beats").write_text(beats)
    return folder


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    """A second of each major chord as a file's bytes, by a name that starts with the root."""
    folder = tmp_path_factory.mktemp("clips")
    for root, suffix in zip("CDEFGA", ["wav", "mp3", "flac", "ogg", "m4a", "wav"], strict=True):
        samples, path = play([f"{root}:maj"], 1, 48000), folder / f"{root}.{suffix}"
        codec = {"wav": "pcm_s16le", "ogg": "libopus", "m4a": "aac"}.get(suffix, suffix)
        encode(path, codec, "mp4" if suffix == "m4a" else suffix, samples=samples)
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}
