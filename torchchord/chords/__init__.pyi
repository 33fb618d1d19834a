from .lead_sheet import to_lead_sheet
from .spelling import to_harte
from .templates import chord_templates
from .vocabulary import vocabulary_labels

__all__ = ["chord_templates", "to_harte", "to_lead_sheet", "vocabulary_labels"]
