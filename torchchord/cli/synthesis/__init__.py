"""Synthetic music with known chords, for the demo, the benchmark and training."""
