from .mappings import map_label
from .metrics import score_song, summarise
from .significance import compare

__all__ = ["compare", "map_label", "score_song", "summarise"]
