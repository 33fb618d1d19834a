"""A length that is known before a recording is decoded."""

import numpy as np
import pytest
from support import cli, encode

from torchchord.io.audio.containers import confirmed_seconds
from torchchord.io.sources import NamedBytes, NamedSamples

FORMATS = {"wav": "pcm_s16le", "flac": "flac", "mp3": "mp3", "ogg": "libopus", "mp4": "aac"}
FORMATS |= {"matroska": "flac"}


@pytest.mark.parametrize("container", FORMATS)
def test_a_stated_length_counts_only_if_the_audio_is_there(container, tmp_path):
    path = encode(tmp_path / "song", FORMATS[container], container)
    assert confirmed_seconds(path) == pytest.approx(8, abs=0.1)
    half = NamedBytes("half", path.read_bytes()[: path.stat().st_size // 2])
    assert (confirmed_seconds(half) or 0) < 5


def test_the_length_of_samples_and_of_a_missing_file(tmp_path):
    assert confirmed_seconds(NamedSamples("stereo", np.zeros((2, 4000)), 8000)) == 0.5
    assert confirmed_seconds(tmp_path / "missing.wav") is None


def test_a_page_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr("torchchord.cli.page.MAX_PAGE_HOURS", 0.001)
    monkeypatch.setattr("torchchord.views.sheet.hearing.hear", None)
    result = cli("page", encode(tmp_path / "a.flac", "flac", "flac"), "-o", tmp_path / "a.html")
    assert result.exit_code == 1 and "limit of 0.001 hours for a page" in result.stderr
