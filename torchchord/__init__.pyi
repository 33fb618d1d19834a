from . import chords, evaluation, features, io, scoring, temporal, training
from .chords.transcription import Alignment, Transcription
from .core.errors import InputError, InputWarning, OutputError, TorchchordError, UsageError
from .core.frames import Boundaries, Frames
from .core.steps import FeatureStep, Scored, ScoringStep, Smoothed, TemporalStep, Wanted
from .corpus.many import transcribe_many
from .model.building import recognizer, save_weights
from .model.loading import load
from .model.recognition import Recognition
from .model.recognizer import Recognizer
from .runtime.alignment import align
from .runtime.api import transcribe
from .runtime.live.listener import Change, Listener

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
    "load",
    "recognizer",
    "save_weights",
    "scoring",
    "temporal",
    "training",
    "transcribe",
    "transcribe_many",
]
