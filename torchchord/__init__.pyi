from . import chords
from . import evaluation
from . import features
from . import io
from . import scoring
from . import temporal
from . import training
from .api import transcribe
from .errors import InputError
from .errors import InputWarning
from .errors import OutputError
from .errors import TorchchordError
from .errors import UsageError
from .frames import Frames
from .features.pooling import Boundaries
from .methods import recognizer
from .methods import save_weights
from .pipeline import Recognition
from .pipeline import Recognizer
from .transcription import Transcription

__all__ = ['Boundaries', 'Frames', 'InputError', 'InputWarning', 'OutputError', 'Recognition', 'Recognizer', 'TorchchordError', 'Transcription', 'UsageError', 'chords', 'evaluation', 'features', 'io', 'recognizer', 'save_weights', 'scoring', 'temporal', 'training', 'transcribe']
