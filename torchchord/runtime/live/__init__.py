"""Following audio as it is played, with the stages of a file's path."""
