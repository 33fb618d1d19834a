"""Finding files, batching them by length, and running a method over them. Private."""
