from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.evaluate import finish, scoring_flags
from torchchord.cli.terminal import say
from torchchord.core.errors import UsageError
from torchchord.runtime.settings import Request

if TYPE_CHECKING:
    from torchchord.views.plot.chords import Chords


@click.command("plot")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=flags.EXISTING)
@click.option("-o", "--output", metavar="FILE", required=True, help="A .png or .svg file.")
@click.option("--reference", type=flags.EXISTING, help="The true labels: a file, or a folder.")
@click.option(
    "--kind",
    type=click.Choice(["song", "probabilities", "dncof", "comparison"]),
    help="[default: song for a file, comparison for folders]",
)
@click.option("--start", type=flags.Time(), default="0", help="Draw from here: 83.5 or 1:23.5.")
@click.option("--end", type=flags.Time(), help="Draw up to here.")
@flags.model
@scoring_flags
def command(
    paths: tuple[str, ...],
    output: str,
    reference: str | None,
    kind: str | None,
    start: float,
    end: float | None,
    metric: str,
    mapping: str,
    **model: Any,
) -> None:
    """Draw one recording or label file, or compare folders of estimates."""
    kind = kind or ("comparison" if os.path.isdir(paths[0]) else "song")
    if kind == "comparison" and reference is None:
        raise UsageError("a comparison needs --reference")
    if kind != "comparison" and len(paths) > 1:
        raise UsageError(f"a {kind} figure shows one recording")
    if kind == "comparison" and (start or end is not None):
        raise UsageError("--start and --end are for one recording or label file")
    span = start, math.inf if end is None else end
    if span[1] <= start:
        raise UsageError("--end must come after --start")
    settings = flags.choose_numba(flags.settings_from(Request(), **model), paths)

    from torchchord.views.plot import canvas

    canvas.check_drawable(output)
    flags.check_target(output)
    if kind == "comparison" and reference is not None:
        from torchchord.evaluation.report import evaluate
        from torchchord.views.plot.corpus import comparison_figure

        report = evaluate(reference, paths, mapping=mapping, metric=metric)
        canvas.save(comparison_figure(report), output)
        say(f"wrote {output}")
        finish(report)

    from torchchord.io.kinds import is_labels
    from torchchord.io.labels.annotations import read_label_file

    title = os.path.basename(paths[0])
    if is_labels(paths[0]):
        from torchchord.views.plot.chords import labels_figure

        if kind != "song":
            raise UsageError(f"a {kind} figure needs the recording, not its labels")
        chords = _chords_in(paths[0], reference, settings.model.vocabulary, end)
        figure = labels_figure(title, chords.between(*span))
    else:
        from torchchord.views.plot.song import FIGURES, analyse

        truth = None if reference is None else read_label_file(reference)
        figure = FIGURES[kind](analyse(settings, paths[0], title, truth).between(*span))
    canvas.save(figure, output)
    say(f"wrote {output}")


def _chords_in(
    path: str, reference: str | None, vocabulary: tuple[str, ...] | None, end: float | None
) -> Chords:
    """A label file's chords. With a reference, both are reduced to ``vocabulary`` or to triads."""
    from torchchord.chords.vocabulary import vocabulary_labels
    from torchchord.evaluation.report import ended_together
    from torchchord.io.labels.annotations import read_label_file, read_labels
    from torchchord.views.plot.chords import Chords, own_labels

    if reference is None:
        song = read_labels(path, duration=end)
        return Chords(vocabulary or own_labels(song), song, None, (0.0, song.duration))
    truth, song = ended_together(read_label_file(reference), read_label_file(path))
    span = 0.0, max(truth.duration, song.duration)
    return Chords(vocabulary or vocabulary_labels(), song, truth, span)
