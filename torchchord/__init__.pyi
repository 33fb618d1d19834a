from . import chords, evaluation, features, io, scoring, temporal, training
from .api import transcribe
from .errors import InputError, InputWarning, OutputError, TorchchordError, UsageError
from .features.pooling import Boundaries
from .frames import Frames
from .live.listener import Change, Listener
from .methods.building import recognizer, save_weights
from .pipeline import Recognizer
from .recognition import Recognition
from .steps import Scored, Smoothed, Wanted
from .transcription import Transcription

__version__: str

__all__ = [
    "Boundaries",
    "Change",
    "Frames",
    "InputError",
    "InputWarning",
    "Listener",
    "OutputError",
    "Recognition",
    "Recognizer",
    "Scored",
    "Smoothed",
    "TorchchordError",
    "Transcription",
    "UsageError",
    "Wanted",
    "chords",
    "evaluation",
    "features",
    "io",
    "recognizer",
    "save_weights",
    "scoring",
    "temporal",
    "training",
    "transcribe",
]
