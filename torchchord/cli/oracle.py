from __future__ import annotations

import click

from torchchord.cli import flags
from torchchord.cli.terminal import print_json, print_table, progress_bar, say


@click.command("oracle")
@click.argument("folder", type=flags.FOLDER)
@flags.labels
@click.option(
    "--beats", type=flags.FOLDER, help="Annotated beats.  [default: .beats files, or the tracker]"
)
@flags.source
@click.option("--plot", "figure", metavar="FILE", help="Also draw the curves, as .png or .svg.")
@flags.as_json
def command(
    folder: str,
    labels: str | None,
    beats: str | None,
    source: str,
    figure: str | None,
    as_json: bool,
) -> None:
    """Measure what known beats or chord changes would gain.

    This is Rocher and Conklin's experiment on a labelled FOLDER: r(k) is the share of frames
    whose true chord ranks in the top k.
    """
    from torchchord.views.plot import canvas, corpus

    if figure:
        canvas.check_drawable(figure)
        flags.check_target(figure)

    from torchchord.evaluation.oracle import run_oracles

    with progress_bar() as progress:
        experiment, problems = run_oracles(folder, labels, beats, source, progress)
    recall = experiment.recall()
    say(f"{experiment.songs} songs, {experiment.tracked} of them with tracked beats")
    if as_json:
        print_json({"songs": experiment.songs, "tracked": experiment.tracked, "recall": recall})
    else:
        rows = [[name, *(f"{100 * r:.1f}" for r in curve)] for name, curve in recall.items()]
        print_table(["oracle", *(f"r({k})" for k in range(1, 13))], rows)
    if figure:
        canvas.save(corpus.oracle_figure(recall), figure)
    for problem in problems:
        say(f"error: {problem}")
    click.get_current_context().exit(int(bool(problems)))
