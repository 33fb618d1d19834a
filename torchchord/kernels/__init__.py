"""Fused versions of hot functions: numba in ``cpu``, Triton in ``gpu``. Private.

Each has the arguments and results of its reference, which stands with its formula and is also its
fallback.
"""
