"""Runs over many recordings: their jobs, shards and outputs, worker processes, and Ray."""
