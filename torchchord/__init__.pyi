from . import chords, evaluation, features, io, scoring, temporal, training
from .aligning import align
from .api import transcribe, transcribe_many
from .errors import InputError, InputWarning, OutputError, TorchchordError, UsageError
from .frames import Boundaries, Frames
from .live.listener import Change, Listener
from .methods.building import recognizer, save_weights
from .pipeline import Recognizer
from .recognition import Recognition
from .steps import FeatureStep, Scored, ScoringStep, Smoothed, TemporalStep, Wanted
from .transcription import Alignment, Transcription

__version__: str

__all__ = [
    "Alignment",
    "Boundaries",
    "Change",
    "FeatureStep",
    "Frames",
    "InputError",
    "InputWarning",
    "Listener",
    "OutputError",
    "Recognition",
    "Recognizer",
    "Scored",
    "ScoringStep",
    "Smoothed",
    "TemporalStep",
    "TorchchordError",
    "Transcription",
    "UsageError",
    "Wanted",
    "align",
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
    "transcribe_many",
]
