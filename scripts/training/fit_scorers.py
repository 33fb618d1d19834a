"""Rebuild the shipped scorers.npz: each quality's mean and covariance, and beat transitions.

usage: python -m scripts.training.fit_scorers BILLBOARD_DIR
"""

from __future__ import annotations

import argparse
from pathlib import Path

from torch import nn

from scripts.common import datasets
from torchchord import Recognizer
from torchchord.chords.vocabulary import NAMED
from torchchord.core.frames import NOMINAL_BEAT
from torchchord.features.pooling import regrid
from torchchord.io.stored.archive import archive_bytes
from torchchord.model.methods.method import SHIPPED
from torchchord.scoring import Gaussian
from torchchord.temporal import HMM, DNCOFCorrection, uniform_transitions
from torchchord.training.fitting import fit_closed_form, prepare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("billboard", type=Path)
    songs, _ = datasets.split(datasets.billboard(parser.parse_args().billboard))
    # Billboard's chroma comes without beats, so half seconds stand in for them.
    beats, arrays = [regrid(song.frames, NOMINAL_BEAT) for song in songs], {}
    for name in NAMED:
        # Only dncof's system has a trained HMM, and it knows only the triads.
        trained = [HMM(uniform_transitions(25)), DNCOFCorrection()] if name == "majmin" else []
        model = Recognizer(nn.Identity(), Gaussian(name), trained, vocabulary=name)
        prepared = [prepare(model, f, song.truth) for f, song in zip(beats, songs, strict=True)]
        fit_closed_form(model, prepared)
        arrays[f"{name}_mean"] = model.scorer.means.numpy()
        arrays[f"{name}_covariance"] = model.scorer.precisions.inverse().numpy()
        if trained:
            arrays["transitions"] = trained[0].transitions.numpy()
    (SHIPPED / "scorers.npz").write_bytes(archive_bytes("scorers", arrays))


if __name__ == "__main__":
    main()
