"""From audio files and arrays to blocks of samples."""
