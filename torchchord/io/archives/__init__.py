"""Reading tar, zip, Parquet and Arrow files in one pass, with nothing unpacked to disk."""
