"""The fast versions: numba in ``cpu``, Triton in ``gpu``, torch in ``in_torch`` and ``scan``.

Each takes and returns the same as its reference, which is the plain function in its step's file.
"""
