"""Many files: finding them, workers, and Ray. Private."""
