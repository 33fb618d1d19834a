"""From WebDataset shards to a file of prompts. usage: python examples/prompts.py SHARD..."""

import json
import subprocess
import sys

from torchchord.io import read_table

flags = "--audio mix --keep caption --beats auto --table chords.parquet --skip-existing".split()
subprocess.run([sys.executable, "-m", "torchchord", "transcribe", *sys.argv[1:], *flags])

with open("prompts.jsonl", "w") as file:
    for song in read_table("chords.parquet"):
        if song.chord_share > 0.8 and song.confidence > 0.8:
            clip, sample = song.crop(0, 30), song.metadata
            prompt = f"{sample['caption']}. {clip.key}: {clip.to_text(style='roman', by='bar')}"
            print(json.dumps({"__key__": sample["sample_key"], "prompt": prompt}), file=file)
