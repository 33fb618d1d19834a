"""One method on one device: batches, memory and retries. Private."""
