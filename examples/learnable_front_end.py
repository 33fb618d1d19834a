"""Train the CQT kernels and the chroma fold from the waveform, through the EM and the filter.

usage: python examples/learnable_front_end.py FOLDER_OF_AUDIO_AND_LABELS
"""

import sys

import torch

import torchchord
from torchchord.training import ChordDataset, collate, frame_loss, frame_targets

model = torchchord.recognizer("pcr-gamma", sample_rate=22050, trainable="kernels,fold")
dataset = ChordDataset(sys.argv[1], sample_rate=22050, seconds=8)
batch = collate([dataset[index] for index in range(min(4, len(dataset)))])
# A kernel's weights are about 1e-3, while the fold is kept as logarithms.
kernels = [weights for name, weights in model.named_parameters() if "kernels" in name]
optimiser = torch.optim.Adam(
    [{"params": kernels, "lr": 1e-5}, {"params": [model.features.log_fold], "lr": 0.05}]
)

for step in range(10):
    out = model(batch.waveforms, batch.lengths, sample_rate=batch.sample_rate)
    loss = frame_loss(out.scores, frame_targets(out, batch.truths, model.labels))
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    print(f"step {step}: loss {loss.item():.4f}")
