"""Framing, downmix and downsampling without torch, so that worker processes can do them."""
