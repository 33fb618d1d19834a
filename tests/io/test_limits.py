"""Files that would cost much memory are refused before they do."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest

import torchchord
from torchchord import InputError
from torchchord.io import read_chroma, read_features, read_labels
from torchchord.io.stored.archive import archive_bytes


def assert_refused_cheaply(read, path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{path.name}.*{message}"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def load(path):
    return torchchord.recognizer(weights=path)


@pytest.mark.parametrize("reader", [read_labels, read_chroma])
@pytest.mark.parametrize("head", [b"", b"0 1 C\n", "0 1 C\n".encode("utf-16")])
def test_zeros_are_no_text(reader, head, save):
    with open(path := save(head), "r+b") as file:
        file.truncate(200 << 20)
    assert_refused_cheaply(reader, path, "not a text file")


def test_text_past_a_limit(save, monkeypatch):
    assert_refused_cheaply(read_labels, save("0 1 " + "C" * (1 << 20)), "limit of 1 MB for a line")
    with open(path := save("0 1 C\n" * 200_000), "r+b") as file:
        file.truncate(257 << 20)
    assert_refused_cheaply(read_labels, path, "limit of 256 MB")
    monkeypatch.setattr("torchchord.io.labels.documents.MAX_XML_BYTES", 1 << 20)
    assert_refused_cheaply(read_labels, save("<sv>" + " " * (1 << 20)), "limit of 1 MB for XML")


def test_an_archive_that_inflates(tmp_path):
    np.savez_compressed(tmp_path / "w.npz", big=np.zeros(70 << 20, np.uint8))
    assert_refused_cheaply(load, tmp_path / "w.npz", "unpacks to 70 MB, over the limit of 64 MB")


@pytest.mark.parametrize(("shape", "kind"), [((1 << 40,), "<f4"), ((1 << 60,), "<U0")])
def test_an_array_whose_header_asks_for_too_much(shape, kind, tmp_path):
    header = io.BytesIO()
    fields = {"shape": shape, "descr": kind, "fortran_order": False}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "w.npz", "w") as archive:
        archive.writestr("kind.npy", header.getvalue())
    assert_refused_cheaply(load, tmp_path / "w.npz", "damaged")


def test_features_whose_times_do_not_match(save):
    arrays = {"values": np.ones((3, 12)), "edges": np.arange(3.0), "hop": 1.0, "unit": "frames"}
    assert_refused_cheaply(read_features, save(archive_bytes("features", arrays)), "do not match")
