from .beat_chroma import BeatChroma
from .beats import track_beats
from .cqt import CQTChroma
from .front_end import Lowered
from .nnls import NNLSChroma
from .note_chroma import NoteChroma
from .pooling import pool
from .reference import ReferenceChroma
from .spectra import CQT, Notes, Values

__all__ = [
    "CQT",
    "BeatChroma",
    "CQTChroma",
    "Lowered",
    "NNLSChroma",
    "NoteChroma",
    "Notes",
    "ReferenceChroma",
    "Values",
    "pool",
    "track_beats",
]
