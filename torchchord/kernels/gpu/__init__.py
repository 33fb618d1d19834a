"""Triton kernels, on contiguous tensors. Each song is one program."""
