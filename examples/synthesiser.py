"""Teach a small synthesiser to play given chords with the chord loss alone.

usage: python examples/synthesiser.py [SEED]

It starts with all 36 notes at random levels. A recogniser that is not in the loss judges it.
"""

import sys

import numpy as np
import torch

import torchchord
from torchchord.training import ChordLoss

RATE, NAMES = 11025, ["C", "Am", "F", "G", "Eb", "Bm"]
wanted = torchchord.Transcription(2 * np.arange(len(NAMES))[:, None] + [0, 2], NAMES)
torch.manual_seed(int(sys.argv[1]) if sys.argv[1:] and sys.argv[1].isdigit() else 0)

# Two seconds of each note from C3 up, with three partials. Each chord has its own levels.
phases = (
    2
    * torch.pi
    * torch.arange(2 * RATE)
    / RATE
    * 440
    * 2 ** ((torch.arange(48, 84)[:, None] - 69) / 12)
)
notes = sum(0.4**k * (k * phases).sin() for k in (1, 2, 3))
levels = torch.randn(len(NAMES), len(notes), requires_grad=True)

loss_of, optimiser = ChordLoss(RATE), torch.optim.Adam([levels], lr=0.15)
for step in range(60):
    waveform = (levels.softmax(1) @ notes).view(1, -1)
    loss = loss_of(waveform, [wanted])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 5 == 0:
        print(f"step {step}: loss {loss.item():.4f}")

heard = torchchord.transcribe(waveform[0].detach(), RATE, method="hmm")
right = torchchord.evaluation.score_song(wanted, heard).metrics["majmin"]
print(f"the judge hears the wanted chords {right:.0%} of the time", file=sys.stderr)
