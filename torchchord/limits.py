"""Bounds on input, far above real use, past which it is refused rather than attempted."""

MIN_SAMPLE_RATE = 2_000
MAX_SAMPLE_RATE = 768_000
MAX_CHANNELS = 64
MAX_HOURS = 24
MAX_SECONDS = MAX_HOURS * 3600
MAX_CHORDS = 1_000
MAX_TEXT_BYTES = 1 << 30
