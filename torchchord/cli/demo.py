from __future__ import annotations

import tempfile
from pathlib import Path

import click

import torchchord
from torchchord.cli import flags
from torchchord.cli.terminal import echo, print_table, say
from torchchord.runtime.settings import Settings


@click.command("demo")
@click.argument("file", type=click.Path(exists=True, dir_okay=False), required=False)
@flags.device
def command(file: str | None, device: str) -> None:
    """Transcribe a synthesised piece beside its truth, or FILE."""
    flags.choose_numba(Settings(), [file] if file else [])
    if file is not None:
        song = torchchord.transcribe(file, device=device)
        rows = [(label, f"{start:.2f}", f"{end:.2f}") for start, end, label in song]
        print_table(("chord", "start", "end"), rows)
        return

    import soundfile

    from torchchord.cli.synthesis.band import demo_piece
    from torchchord.core.transcription import segment_at

    say("synthesising chords, bass, melody and drums")
    audio, truth = demo_piece(44100)
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "demo.wav"), audio, 44100)
        song = torchchord.transcribe(Path(folder, "demo.wav"), device=device)
    played = segment_at(truth, song.intervals.mean(1))
    beside = [
        (label, truth.labels[index], f"{start:.2f}", f"{end:.2f}")
        for (start, end, label), index in zip(song, played, strict=True)
    ]
    print_table(("heard", "played", "start", "end"), beside, left=2)
    right = torchchord.evaluation.score_song(truth, song).metrics["majmin"]
    echo(f"\nright {right:.0%} of the time")
