"""Following audio as it is played, with the same stages that a file goes through."""
