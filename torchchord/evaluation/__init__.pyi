from .metrics import score_song
from .metrics import summarise
from .mappings import map_label
from .significance import compare

__all__ = ['compare', 'map_label', 'score_song', 'summarise']
