"""The recordings in tar, zip and Parquet files, in one pass and with nothing unpacked to disk."""
