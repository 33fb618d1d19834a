"""The recogniser, the named methods, the shipped weights, and opening stored models."""
