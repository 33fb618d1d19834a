from .annotations import read_labels
from .audio import read_audio
from .boundaries import read_boundaries
from .chroma import read_chroma
from .dictionary import read_dictionary
from .stored_features import read_features
from .writers import write_labels

__all__ = [
    "read_audio",
    "read_boundaries",
    "read_chroma",
    "read_dictionary",
    "read_features",
    "read_labels",
    "write_labels",
]
