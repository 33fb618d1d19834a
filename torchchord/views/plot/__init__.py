"""Figures. Needs the ``plot`` extra. Private."""
