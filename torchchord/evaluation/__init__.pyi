from .mappings import map_label
from .metrics import SongScore, score_song, summarise
from .significance import Comparison, compare

__all__ = ["Comparison", "SongScore", "compare", "map_label", "score_song", "summarise"]
