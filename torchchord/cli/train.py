from __future__ import annotations

import os
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import progress_bar, say
from torchchord.methods.building import save_weights


@click.command("train")
@click.argument("folder", type=flags.FOLDER)
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False), required=True, help="The weights file."
)
@flags.labels
@flags.model
@click.option("--epochs", type=click.IntRange(1), default=5, show_default=True, metavar="N")
@click.option("--learning-rate", type=click.FloatRange(0, 1, min_open=True), metavar="RATE")
def command(
    folder: str,
    output: str,
    labels: str | None,
    epochs: int,
    learning_rate: float | None,
    **model_flags: Any,
) -> None:
    """Fit a method to a FOLDER of recordings and labels.

    Every fifth song is kept back for the validation score. Use the result with
    'transcribe --weights'.
    """
    settings = flags.settings_from(**model_flags)

    from torchchord.engine.devices import resolve_device
    from torchchord.io.atomic import check_writable
    from torchchord.training.data import ChordDataset
    from torchchord.training.fitting import fit

    check_writable(os.path.dirname(os.path.abspath(output)))
    model, device = settings.recognizer(), resolve_device(settings.device)
    dataset = ChordDataset(folder, labels, source=settings.source)
    say(f"{len(dataset)} songs, on {device}")
    with progress_bar() as bar:
        report = fit(
            model,
            dataset,
            device=device,
            epochs=epochs,
            learning_rate=learning_rate,
            progress=bar,
            on_epoch=lambda epoch, score: say(f"epoch {epoch} of {epochs}: {score:.1%}"),
        )
    save_weights(model, output)
    say(f"wrote {output}")
    if report.unseen:
        say(f"warning: too few examples of {', '.join(report.unseen)}, so they stay as they were")
    songs = (
        f"{report.validation_songs} songs kept back" if len(dataset) > 4 else "the training songs"
    )
    click.echo(f"validation on {songs}: {report.before:.1%} before, {report.after:.1%} after")
