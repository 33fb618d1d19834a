"""Train a small network of your own on top of the front end.

usage: python examples/network_on_chroma.py FOLDER_OF_AUDIO_AND_LABELS
"""

import sys

import torch
from torch import nn
from torch.utils.data import DataLoader

from torchchord.chords import vocabulary_labels
from torchchord.features import NNLSChroma
from torchchord.training import ChordDataset, collate, frame_loss, frame_targets, transpose

labels = vocabulary_labels("majmin")
dataset = ChordDataset(sys.argv[1], sample_rate=22050, seconds=8)
front_end = NNLSChroma(22050)
network = nn.Sequential(nn.Linear(24, 64), nn.ReLU(), nn.Linear(64, len(labels)))
optimiser = torch.optim.Adam(network.parameters(), lr=0.02)

for epoch in range(10):
    for batch in DataLoader(dataset, batch_size=4, shuffle=True, collate_fn=collate):
        frames = front_end(batch.waveforms, batch.lengths)
        targets = frame_targets(frames, batch.truths, labels)
        frames, targets = transpose(frames, targets, torch.randint(12, (len(targets),)), labels)
        loss = frame_loss(network(frames.values), targets)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"epoch {epoch}: loss {loss.item():.4f}")
