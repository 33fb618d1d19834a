"""Chord labels, beats and dictionaries as text."""
