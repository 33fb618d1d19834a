"""The trained scorers, from their inputs to their chords. ``note_network`` is the default."""
