"""A chord's name in letters five lines high."""

from __future__ import annotations

#: Each sign's rows from the top, as octal digits whose bits are its three columns.
_ROWS = {"A": "25755", "B": "65656", "C": "34443", "D": "65556", "E": "74647", "F": "74644"}
_ROWS |= {"G": "34553", "N": "75555", "b": "44757", "a": "03553", "d": "11757", "g": "35316"}
_ROWS |= {"i": "20222", "j": "10116", "n": "06555", "o": "02552", "s": "03236", "u": "05553"}
_ROWS |= {"1": "26227", "2": "61247", "3": "61216", "4": "55711", "5": "74616", "6": "34757"}
_ROWS |= {"7": "71222", "9": "75716", "(": "12221", ")": "42224", "/": "11244", ".": "00002"}
_ROWS |= {",": "00024"}
_PIXELS = {sign: [f"{int(row):03b}" for row in rows] for sign, rows in _ROWS.items()}
_PIXELS["m"] = ["00000", "11110", "10101", "10101", "10101"]
_PIXELS["#"] = ["01010", "11111", "01010", "11111", "01010"]


def large(name: str, width: int, ink: str = "█") -> str:
    """As wide as fits, or else as it is."""
    if set(name) <= _PIXELS.keys():
        rows = ["0".join(_PIXELS[sign][row] for sign in name) for row in range(5)]
        if scale := min(2, width // len(rows[0])):
            return "\n".join(rows).replace("0", " " * scale).replace("1", ink * scale)
    return f"\n\n{name}\n\n"
