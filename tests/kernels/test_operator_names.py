"""Saved programs hold the names in ``torch.ops.torchchord``, so the list may only grow."""

import importlib

import torch

NAMES = {
    "features.beats": ["best_chains"],
    "features.cqt": ["constant_q"],
    "features.notes": ["log_spectrogram", "log_spectrum", "whitened"],
    "features.onsets": ["mel_power"],
    "music.beats.hmm": ["best_beats"],
    "scoring.network.trunk": ["pitch_convolution"],
    "temporal.filters": ["window_medians"],
    "temporal.hmm.recurrences": ["best_path", "forward_gradients", "predict"],
}


def test_the_operators_keep_their_names():
    for module in NAMES:
        importlib.import_module(f"torchchord.{module}")
    assert set(torch.ops.torchchord) == {name for names in NAMES.values() for name in names}
