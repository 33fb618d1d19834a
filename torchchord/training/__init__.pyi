from .data import Batch, ChordDataset, Example, collate
from .losses import frame_loss, sequence_loss
from .targets import IGNORE, frame_targets, transpose

__all__ = [
    "IGNORE",
    "Batch",
    "ChordDataset",
    "Example",
    "collate",
    "frame_loss",
    "frame_targets",
    "sequence_loss",
    "transpose",
]
