"""numba kernels, on contiguous numpy arrays."""
