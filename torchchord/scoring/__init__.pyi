from .fitted import DotProduct, Gaussian, Mahalanobis, NaiveBayes
from .network.chord_network import ChordNetwork
from .network.note_network import ChordParts, NoteNetwork
from .templates import TemplateFit, TemplateLikelihood, TrebleBassTemplates

__all__ = [
    "ChordNetwork",
    "ChordParts",
    "DotProduct",
    "Gaussian",
    "Mahalanobis",
    "NaiveBayes",
    "NoteNetwork",
    "TemplateFit",
    "TemplateLikelihood",
    "TrebleBassTemplates",
]
