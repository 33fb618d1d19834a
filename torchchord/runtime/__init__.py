"""The one path from a recording to its chords: reading, batches and devices."""
