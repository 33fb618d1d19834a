from .fitted import DotProduct
from .fitted import Gaussian
from .fitted import Mahalanobis
from .fitted import NaiveBayes
from .network import ChordNetwork
from .templates import TemplateFit
from .templates import TemplateLikelihood
from .templates import TrebleBassTemplates

__all__ = ['ChordNetwork', 'DotProduct', 'Gaussian', 'Mahalanobis', 'NaiveBayes', 'TemplateFit', 'TemplateLikelihood', 'TrebleBassTemplates']
