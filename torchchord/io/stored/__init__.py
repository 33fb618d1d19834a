"""Arrays on disk: weights, features and imported chroma."""
