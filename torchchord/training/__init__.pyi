from .data import ChordDataset
from .data import Example
from .data import Batch
from .data import collate
from .losses import frame_loss
from .losses import sequence_loss
from .targets import IGNORE
from .targets import frame_targets
from .targets import transpose

__all__ = ['Batch', 'ChordDataset', 'Example', 'IGNORE', 'collate', 'frame_loss', 'frame_targets', 'sequence_loss', 'transpose']
