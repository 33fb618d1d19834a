"""The named systems. This is the only package that picks steps.

The step packages import torch on first use only, so listing and checking methods is fast.
"""

from torchchord.model.methods.table import DEFAULT_METHOD, METHODS

__all__ = ["DEFAULT_METHOD", "METHODS"]
