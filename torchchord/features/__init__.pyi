from .beat_chroma import BeatChroma
from .beats import track_beats
from .cqt import CQTChroma
from .front_end import Lowered
from .nnls import NNLSChroma
from .note_chroma import NoteChroma
from .pooling import pool
from .reference import ReferenceChroma

__all__ = [
    "BeatChroma",
    "CQTChroma",
    "Lowered",
    "NNLSChroma",
    "NoteChroma",
    "ReferenceChroma",
    "pool",
    "track_beats",
]
