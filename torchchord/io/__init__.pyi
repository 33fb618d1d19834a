from .archives.files import read_archive
from .audio.files import read_audio
from .labels.annotations import read_labels
from .labels.boundaries import read_boundaries
from .labels.dictionary import read_dictionary
from .labels.writers import write_labels
from .stored.chroma import read_chroma
from .stored.features import read_features, write_features
from .stored.table_reader import read_table

__all__ = [
    "read_archive",
    "read_audio",
    "read_boundaries",
    "read_chroma",
    "read_dictionary",
    "read_features",
    "read_labels",
    "read_table",
    "write_features",
    "write_labels",
]
