"""Limits on input, far above real use. Input that passes a limit is refused."""

MIN_SAMPLE_RATE = 2_000
#: FFmpeg decodes DSD256 to 1,411,200 or 1,536,000 samples a second.
MAX_SAMPLE_RATE = 1_536_000
MAX_CHANNELS = 64
MAX_HOURS = 24
MAX_SECONDS = MAX_HOURS * 3600
#: A page holds its audio as text, and a browser takes no more than 512 MB of text.
MAX_PAGE_HOURS = 4
MAX_CHORDS = 1_000
MAX_CHROMA_BYTES = 1 << 30
MAX_TEXT_BYTES = 256 << 20
MAX_LIST_BYTES = 1 << 30
#: A recording in a tar, zip, Parquet or Arrow file, once it is inflated.
MAX_MEMBER_BYTES = 1 << 30
MAX_LINE_BYTES = 1 << 20
MAX_XML_BYTES = 64 << 20
MAX_XML_DEPTH = 32
#: An archive may unpack to this many bytes, or to this many times its own size if that is more.
MAX_ARCHIVE_BYTES, MAX_INFLATION = 64 << 20, 10
MAX_ARRAYS = 1_000
#: The pitch of A: three semitones to each side of 440 Hz.
TUNING_HZ = (370, 523)
#: An alignment's steps of 23 ms times its chords. This allows an hour with 1,000 chords.
MAX_ALIGNED_CELLS = 160_000_000
#: The range of tempi, and the most beats to a bar, that the user may give.
TEMPO_BPM, MAX_METRE = (30, 320), 16
