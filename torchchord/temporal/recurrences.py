"""Importing this registers the HMM's operations, which an exported program needs to load."""

import torchchord.temporal.hmm.recurrences  # noqa: F401
