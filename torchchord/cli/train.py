from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, progress_bar, say
from torchchord.model.building import save_weights


@click.command("train")
@click.argument("folder", type=flags.FOLDER)
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False), required=True, help="The weights file."
)
@flags.labels
@click.option(
    "--validation",
    type=flags.FOLDER,
    help="Validate on these recordings and labels.  [default: every fifth song]",
)
@flags.model
@click.option("--epochs", type=click.IntRange(1), default=5, show_default=True, metavar="N")
@click.option("--learning-rate", type=click.FloatRange(0, 1, min_open=True), metavar="RATE")
def command(
    folder: str,
    output: str,
    labels: str | None,
    validation: str | None,
    epochs: int,
    learning_rate: float | None,
    device: str,
    source: str,
    **method_flags: Any,
) -> None:
    """Fit a method to a FOLDER of recordings or stored features, with their labels.

    Use the result with 'transcribe --weights'.
    """
    settings = replace(flags.model_from(source=source, **method_flags), for_training=True)

    from torchchord.io.atomic import check_no_input_is_written
    from torchchord.io.stored.features import check_made_by
    from torchchord.runtime.devices import or_else_the_cpu, resolve_device
    from torchchord.training.data import ChordDataset
    from torchchord.training.fitting import FitReport, fit

    flags.check_target(output)
    # Wrong options fail here, before the labels are read.
    front_end = type(settings.check().features).__name__
    dataset = ChordDataset(folder, labels, source=source)
    kept_back = None if validation is None else ChordDataset(validation, source=source)
    for data in (dataset, kept_back):
        if data and data.source == "features":
            check_no_input_is_written([output], data.paths)
            for path in data.paths:
                check_made_by(path, front_end)

    def train(device: str) -> FitReport:
        say(f"{len(dataset)} songs, on {device}")
        model = settings.build(dataset.sample_rate)
        with progress_bar() as bar:
            report = fit(
                model,
                dataset,
                kept_back,
                device=device,
                epochs=epochs,
                learning_rate=learning_rate,
                progress=bar,
                on_epoch=lambda epoch, score: say(f"epoch {epoch} of {epochs}: {score:.1%}"),
            )
        save_weights(model, output)
        return report

    report, chosen = None, resolve_device(device)
    with or_else_the_cpu(device, chosen):
        report = train(str(chosen))
    report = report or train("cpu")
    say(f"wrote {output}")
    if report.kept_start:
        say(f"warning: every epoch scored worse, so {output} holds the starting weights")
    if report.unseen:
        say(f"warning: too few examples of {', '.join(report.unseen)}, so they stay as they were")
    unheard = len(dataset) > 4 or (kept_back is not None)
    songs = f"{report.validation_songs} songs kept back" if unheard else "the training songs"
    echo(f"validation on {songs}: {report.before:.1%} before, {report.after:.1%} after")
    if (
        not unheard
        or report.validation_songs < 5
        or 0 < report.margin >= abs(report.after - report.before)
    ):
        chance = f" (chance alone gives ±{100 * report.margin:.1f} points)" * (report.margin < 1)
        say(f"warning: too few songs to tell whether this helps{chance}; give more as --validation")
