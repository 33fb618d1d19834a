from __future__ import annotations

from typing import TYPE_CHECKING

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, print_json, print_table, say
from torchchord.evaluation.mappings import MAPPINGS
from torchchord.evaluation.names import METRICS, shown

if TYPE_CHECKING:
    from torchchord.evaluation.report import Report

scoring_flags = flags.together(
    click.option(
        "--metric",
        type=click.Choice(METRICS),
        default="majmin",
        metavar="NAME",
        help="What systems and songs are ranked on.  [default: majmin]",
    ),
    click.option(
        "--mapping",
        type=click.Choice(list(MAPPINGS)),
        default="oudre",
        help="Whose triads Oudre's metrics and the error types use.",
    ),
)


def _print_report(report: Report, worst: int) -> None:
    names, results = list(report.systems), [s.as_json() for s in report.systems.values()]
    rows = [[m, *(shown(m, result["overall"][m]) for result in results)] for m in METRICS]
    counts = ["songs", *(len(r["songs"]) for r in results)]
    coverage = ["coverage", *(shown("coverage", r["coverage"]) for r in results)]
    print_table(["metric", *names], [counts, coverage, *rows])
    echo()
    rows = [[k, *(shown(k, r["errors"][k]) for r in results)] for k in results[0]["errors"]]
    print_table(["share of errors", *names], rows)
    if test := report.comparison():
        echo(
            f"\n{test.test.title()} test on {report.metric}, "
            f"{test.songs} songs: p = {test.p_value:.3g}"
        )
        if difference := report.difference():
            mean, low, high = (shown(report.metric, value) for value in difference.values())
            echo(f"{names[1]} minus {names[0]}: {mean} (95 % interval: {low} to {high})")
        ranks = [
            [n, test.wins[n], f"{test.mean_ranks[n]:.2f} ± {test.half_width:.2f}"] for n in names
        ]
        print_table(["system", "songs won", "mean rank"], ranks)
        echo()
        print_table(["significantly better", "than"], test.significant or [("none", "")], left=2)
    for name, system in report.systems.items():
        if worst and len(system.songs) > 1:
            echo()
            songs = [(s, shown(report.metric, v)) for s, v in system.worst(report.metric, worst)]
            print_table([f"worst songs of {name}", report.metric], songs)


def finish(report: Report) -> None:
    for problem in report.problems:
        say(f"error: {problem}")
    click.get_current_context().exit(int(bool(report.problems)))


@click.command("evaluate")
@click.argument("reference", type=flags.EXISTING)
@click.argument("estimates", metavar="ESTIMATE...", nargs=-1, required=True, type=flags.EXISTING)
@scoring_flags
@click.option("--worst", type=click.IntRange(0), default=5, metavar="N", help="Songs to list.")
@flags.as_json
def command(
    reference: str, estimates: tuple[str, ...], metric: str, mapping: str, worst: int, as_json: bool
) -> None:
    """Score estimates against a reference, and compare them.

    Takes files, or folders and tables, which pair by relative path or id.
    """
    from torchchord.evaluation.report import evaluate

    report = evaluate(reference, estimates, mapping=mapping, metric=metric)
    if as_json:
        print_json(report.as_json())
    elif any(system.songs for system in report.systems.values()):
        _print_report(report, worst)
    finish(report)
