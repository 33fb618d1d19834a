"""Beats and bars: a small network, and one HMM over tempo, metre and place in the bar."""
