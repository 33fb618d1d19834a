"""What every other package builds on: frames, results, the kinds of step, errors and limits."""
