from .fitted import DotProduct, Gaussian, Mahalanobis, NaiveBayes
from .network import ChordNetwork
from .note_network import ChordParts, NoteNetwork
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
