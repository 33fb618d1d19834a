"""Train a small model that makes a spectrogram from chords, key and downbeats, found on the fly.

usage: python examples/conditioning.py FOLDER_OF_AUDIO_AND_LABELS
"""

import sys

import torch
from torch import nn
from torch.utils.data import DataLoader

import torchchord
from torchchord.training import ChordDataset, chord_tensors, collate, key_and_beat_tensors

RATE, HOP, BINS = 22050, 882, 96

dataset = ChordDataset(sys.argv[1], sample_rate=RATE, seconds=8)
analyser = torchchord.recognizer(sample_rate=RATE, beats="auto")
keys, recurrent, head = nn.Embedding(25, 8), nn.GRU(21, 64, batch_first=True), nn.Linear(64, BINS)
optimiser = torch.optim.Adam(nn.ModuleList([keys, recurrent, head]).parameters(), lr=0.02)

for epoch in range(6):
    for batch in DataLoader(dataset, batch_size=3, shuffle=True, collate_fn=collate):
        window = torch.hann_window(2 * HOP)
        spectrum = torch.stft(batch.waveforms, 2 * HOP, HOP, window=window, return_complex=True)
        target = spectrum[:, :BINS].abs().log1p().mT
        with torch.no_grad():
            out = analyser(batch.waveforms, batch.lengths)
        chords = chord_tensors(out, RATE / HOP, target.shape[1], labels=analyser.labels)
        music = key_and_beat_tensors(out, RATE / HOP, target.shape[1])
        condition = [chords.pitch_classes, keys(music.key), music.downbeats[..., None]]
        hidden, _ = recurrent(torch.cat(condition, 2))
        loss = (head(hidden) - target)[music.mask].square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"epoch {epoch}: loss {loss.item():.4f}")
