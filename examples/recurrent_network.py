"""Train a recurrent network from stored features, and run it over a folder of MP3 files.

usage: torchchord features MUSIC -o CACHE
       python examples/recurrent_network.py CACHE LABELS MUSIC
"""

import sys
from pathlib import Path

import torch

from torchchord import Recognizer, features, temporal, training, transcribe_many

cache, labels, music = sys.argv[1:]
dataset = training.ChordDataset(cache, labels, seconds=8, semitones=6)


class Network(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = torch.nn.GRU(24 + 84, 48, batch_first=True), torch.nn.Linear(48, 25)

    def forward(self, chroma: torch.Tensor, notes: torch.Tensor) -> torch.Tensor:
        hidden, _ = self.gru(torch.cat([chroma, notes[:, :, 0]], 2).log1p())
        return self.head(hidden).log_softmax(2)


model = Recognizer(features.NoteChroma(44100), Network(), [temporal.HMM(duration=2.0)])
optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
for epoch in range(40):
    for batch in torch.utils.data.DataLoader(dataset, 4, shuffle=True, collate_fn=training.collate):
        targets = training.frame_targets(batch.frames, batch.truths, model.labels)
        loss = training.frame_loss(model.scorer(batch.frames.values, batch.frames.notes), targets)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"epoch {epoch}: loss {loss.item():.4f}")

paths = sorted(Path(music).glob("*.mp3"))
for path, song in zip(paths, transcribe_many(paths, model=model), strict=True):
    print(path.name, *song.labels)
