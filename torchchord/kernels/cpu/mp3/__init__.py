"""The lowest subbands of MPEG-1 and MPEG-2 Layer III, after ISO 11172-3 and 13818-3.

The stages are ``frames``, ``side_information``, ``huffman``, ``requantising``, ``imdct`` and
``synthesis``. ``decoder`` joins them, and FFmpeg is their reference.

The bytes are untrusted, and numba checks no index. So every index is one of these:

- a loop's counter, which runs to an array's own length or to a constant;
- a field of so many bits, into a table with an entry for every value of that many bits;
- a place in the stream, which ``bits.peek`` clamps to its words;
- a frame's place, which ``frames.find_frames`` has checked against the bytes' length.

Each function's docstring explains why any other index is safe.
"""
