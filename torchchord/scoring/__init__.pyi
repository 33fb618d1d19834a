from .fitted import DotProduct, Gaussian, Mahalanobis, NaiveBayes
from .network import ChordNetwork
from .templates import TemplateFit, TemplateLikelihood, TrebleBassTemplates

__all__ = [
    "ChordNetwork",
    "DotProduct",
    "Gaussian",
    "Mahalanobis",
    "NaiveBayes",
    "TemplateFit",
    "TemplateLikelihood",
    "TrebleBassTemplates",
]
