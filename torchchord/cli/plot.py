from __future__ import annotations

import os
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.evaluate import finish, scoring_flags
from torchchord.errors import UsageError


@click.command("plot")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=flags.EXISTING)
@click.option("-o", "--output", metavar="FILE", required=True, help="A .png or .svg file.")
@click.option("--reference", type=flags.EXISTING, help="The true labels: a file, or a folder.")
@click.option(
    "--kind",
    type=click.Choice(["song", "probabilities", "dncof", "comparison"]),
    help="[default: song for a file, comparison for folders]",
)
@flags.model
@scoring_flags
def command(
    paths: tuple[str, ...],
    output: str,
    reference: str | None,
    kind: str | None,
    metric: str,
    mapping: str,
    **model: Any,
) -> None:
    """Draw one recording, or compare folders of estimates."""
    kind = kind or ("comparison" if os.path.isdir(paths[0]) else "song")
    if kind == "comparison" and reference is None:
        raise UsageError("a comparison needs --reference")
    if kind != "comparison" and len(paths) > 1:
        raise UsageError(f"a {kind} figure shows one recording")
    settings = flags.settings_from(**model)

    from torchchord.plot import canvas

    canvas.check_target(output)
    if kind == "comparison" and reference is not None:
        from torchchord.evaluation.report import evaluate
        from torchchord.plot.corpus import comparison_figure

        report = evaluate(reference, paths, mapping=mapping, metric=metric)
        canvas.save(comparison_figure(report), output)
        finish(report)

    from torchchord.engine.engine import Engine
    from torchchord.io.labels.annotations import read_labels
    from torchchord.plot.song import FIGURES, analyse

    truth = None if reference is None else read_labels(reference)
    view = analyse(Engine(settings), paths[0], os.path.basename(paths[0]), truth)
    canvas.save(FIGURES[kind](view), output)
