"""Hidden Markov models: the temporal step, its transitions, and inference."""
