"""Fuzz one of the parsers: anything but a result or one of torchchord's errors is a finding.

usage: python -m scripts.fuzzing.readers text|xml|wav|ogg CORPUS_DIR [-max_total_time=600]

It needs ``pip install atheris``. Further arguments go to libFuzzer.
"""

from __future__ import annotations

import contextlib
import io
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import atheris
import numpy as np
import soundfile

with atheris.instrument_imports(include=["torchchord"]):
    from torchchord.core.errors import InputError, InputWarning
    from torchchord.io import read_boundaries, read_dictionary, read_labels
    from torchchord.io.audio import ffmpeg  # noqa: F401  imported here to be instrumented
    from torchchord.io.audio.files import open_audio
    from torchchord.io.stored.chroma import read_chroma_arrays

TEXTS = [
    "Title\n0.0\t1.5\tC:maj\n\\\t1\t2\n1.45\t1:03,5\tF#m7b5/A # note\n70\t70\tG7alt\n",
    '"a.wav",0.0,2.0,"C^7"\n,2.0,1.0,"N.C."\n,3.0,1.0,"Eh7"\n',
    "TIME,VALUE,DURATION (ms),LABEL\n0,0,2000,C\n2,1,2000,Am\n",
    "0.5 1\n1.0 2\n1,5 3\n",
    ",start_beat,startMs,end (ms),key,chord_label\n0,0,0,500,C,F #m\n1,4,500,900,C,G\n",
    ",0\n0,0.5\n1,1.0\n2,1.5\n",
    "0.5\t0.5\tdb,3/4,0\n1.0\t1.0\tb\n1.5\t1.5\tbR\n",
    '{"start":{"0":0,"1":2},"chord":{"0":"C","1":"N"}}',
    "maj min\n(1,5), G7\n",
    '"a.wav",0.0' + ",1.5" * 24 + "\n,0.05" + ",0" * 24 + "\n",
    '{"format_version":1,"duration":9,"segments":[{"start":0,"end":2,"label":"C"},[2,"G"]]}',
    '{"annotations":[{"namespace":"chord","data":{"time":[0],"duration":[1],"value":["C"]}}]}',
    '{"key":"F# minor","tuning":441,"beats":[0,0.5,1],"bars":[0,1],"segments":[[0,2,"C"]]}',
    '{"beat":[{"data":[{"time":{"value":1},"label":{"value":1}}]}],"file_metadata":{}}',
]
LAYER = (
    '<?xml version="1.0" encoding="UTF-8"?><!DOCTYPE sonic-visualiser><sv><data>'
    '<model sampleRate="100" dataset="0"/><dataset id="0"><point frame="0" label="C"/>'
    '<point frame="50" duration="20" label="A&#109;"/></dataset></data></sv>'
)


def sound(kind: str, subtype: str, channels: int = 1) -> bytes:
    file, samples = io.BytesIO(), np.sin(np.arange(400 * channels)).reshape(-1, channels) / 2
    soundfile.write(file, samples, 8000, subtype, format=kind)
    return file.getvalue()


def decode(path: Path) -> None:
    with open_audio(path) as stream:
        for _ in stream:
            if stream.seconds > 60:  # time stamps can ask for hours of silence
                break


def targets() -> dict[str, tuple[list[Callable[[Path], object]], list[bytes]]]:
    """The readers, and inputs to start from."""
    texts = [read_labels, read_boundaries, read_dictionary, read_chroma_arrays]
    waves = [sound("WAV", "PCM_16", 2), sound("WAVEX", "FLOAT"), sound("WAV", "ULAW")]
    waves.append(waves[0][:44] + (b"\xff\x1f\x00\xe8\xf1\x07" + bytes(394)) * 4)
    links = [sound("OGG", "VORBIS"), sound("OGG", "OPUS", 2)]
    return {
        "text": (texts, [text.encode() for text in TEXTS] + [TEXTS[0].encode("utf-16")]),
        "xml": (texts[:2], [LAYER.encode(), b'<!DOCTYPE sv [<!ENTITY a "b">]><sv>&a;</sv>']),
        "wav": ([decode], waves),
        "ogg": ([decode], [*links, b"".join(links), links[1] * 2]),
    }


def main() -> None:
    if len(sys.argv) < 3 or sys.argv[1] not in targets():
        sys.exit(__doc__)
    readers, seeds = targets()[sys.argv[1]]
    corpus = Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(seeds):
        (corpus / f"seed-{index}").write_bytes(seed)
    # Any other warning, such as numpy's on an overflow, is a finding too.
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", InputWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")

        def read(data: bytes) -> None:
            path.write_bytes(data)
            for reader in readers:
                with contextlib.suppress(InputError):
                    reader(path)

        atheris.Setup([sys.argv[0], *sys.argv[2:], f"-artifact_prefix={corpus}/"], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
