"""What a musician reads beside the chords: the key, the bars, and the spelling."""
