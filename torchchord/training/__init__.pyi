from .data import Batch, ChordDataset, Example, collate
from .keys_and_beats import KeyAndBeatTensors, key_and_beat_tensors
from .losses import ChordLoss, alignment_loss, frame_loss, sequence_loss
from .targets import IGNORE, ChordTensors, chord_tensors, frame_targets, transpose

__all__ = [
    "IGNORE",
    "Batch",
    "ChordDataset",
    "ChordLoss",
    "ChordTensors",
    "Example",
    "KeyAndBeatTensors",
    "alignment_loss",
    "chord_tensors",
    "collate",
    "frame_loss",
    "frame_targets",
    "key_and_beat_tensors",
    "sequence_loss",
    "transpose",
]
