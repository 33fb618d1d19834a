"""How close the NNLS front end is to the NNLS Chroma plugin, and what the difference costs.

usage: python -m scripts.benchmarks.chordino FOLDER --peer-python PYTHON

FOLDER holds audio with labels beside it. PYTHON has chord-extractor, which carries the plugin.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import torchchord
from scripts.common.experiments import percent, recordings, scored, table, transcribe
from torchchord.evaluation import summarise
from torchchord.io import read_chroma

# The roll-on of 1 % is the setting of the Billboard features.
EXTRACT = """
import sys, chord_extractor.extractors, librosa, numpy, vamp
for index, path in enumerate(sys.argv[2:]):
    rows = vamp.process_audio(librosa.load(path, sr=44100)[0], 44100, "nnls-chroma:nnls-chroma",
                              output="bothchroma", parameters={"rollon": 1.0})
    table = [[float(row["timestamp"]), *row["values"]] for row in rows]
    numpy.savetxt(f"{sys.argv[1]}/{index}.csv", table, delimiter=",")
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer-python", required=True)
    arguments = parser.parse_args()
    ours = recordings(arguments.folder, "prior-hmm")  # NNLS chroma with no lag
    with tempfile.TemporaryDirectory() as work:
        command = [arguments.peer_python, "-c", EXTRACT, work, *(song.name for song in ours)]
        subprocess.run(command, check=True)
        theirs = [s._replace(frames=read_chroma(f"{work}/{i}.csv")) for i, s in enumerate(ours)]
    pairs = []
    for own, other in zip(ours, theirs, strict=True):
        # The plugin's frame 2k + 1 has the same window as our frame k + 2.
        mine, plugin = own.frames.values[0, 2:], other.frames.values[0, 1::2]
        pairs.append(np.stack([mine[: len(plugin)], plugin[: len(mine)]]))
    both = np.concatenate(pairs, 1)
    correlations = [np.corrcoef(half.reshape(2, -1))[0, 1] for half in np.split(both, 2, 2)]
    table("Correlation, frame by frame", ["treble", "bass"], [[f"{c:.3f}" for c in correlations]])
    model = torchchord.recognizer("neural")
    scores = [
        summarise(scored(songs, transcribe(model, songs)))["majmin"] for songs in (ours, theirs)
    ]
    table("majmin of the network", ["our chroma", "the plugin's"], [list(map(percent, scores))])


if __name__ == "__main__":
    main()
