"""Every faster form: numba in ``cpu``, Triton in ``gpu``, and torch in ``in_torch`` and ``scan``.

Each has the arguments and results of its reference, the plain function that stands with its step.
"""
