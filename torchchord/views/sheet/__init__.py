"""Chords for someone who plays them: a sheet as text or ChordPro, a MIDI file, a web page."""
