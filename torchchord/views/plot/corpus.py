"""Figures of whole experiments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchchord.evaluation.names import PLAIN_NUMBERS, shown
from torchchord.views.plot.canvas import BLUE, PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchchord.evaluation.report import Report

_MARKERS = "osD^v<>"
_HATCHES = ("", "//", "..", "\\\\", "xx", "", "--")


def comparison_figure(report: Report) -> Figure:
    """Each system's score, their mean ranks if there are several, and the types of error."""
    from torchchord.evaluation.metrics import error_shares, summarise

    comparison, names = report.comparison(), list(report.systems)
    figure = new_figure("", 15 if comparison else 11, 2.2 + 0.45 * len(names))
    panels = figure.subplots(1, 3 if comparison else 2, sharey=True)
    rows = np.arange(len(names))
    panels[0].set_yticks(rows, [literal(name) for name in names])
    panels[0].invert_yaxis()
    scores = [summarise(system.songs.values())[report.metric] for system in report.systems.values()]
    plain = report.metric in PLAIN_NUMBERS
    bars = panels[0].barh(
        rows, [(score or 0) * (1 if plain else 100) for score in scores], 0.6, color=BLUE
    )
    panels[0].bar_label(bars, [shown(report.metric, score) for score in scores], padding=3)
    panels[0].set(title=report.metric, xlabel="" if plain else "%")
    panels[0].margins(x=0.18)
    if comparison:
        ranks = list(comparison.mean_ranks.values())
        panels[1].errorbar(ranks, rows, xerr=comparison.half_width, fmt="o", color=BLUE, capsize=4)
        panels[1].set_title(f"Mean rank on {report.metric}, {comparison.songs} songs")
        panels[1].set_xlabel("higher is better; systems differ where the intervals do not overlap")
        panels[1].grid(axis="x", alpha=0.3)
    shares = [error_shares(system.songs.values()) for system in report.systems.values()]
    left = np.zeros(len(names))
    for kind, colour, hatch in zip(shares[0], PALETTE, _HATCHES, strict=False):
        widths = 100 * np.array([share[kind] for share in shares])
        panels[-1].barh(rows, widths, 0.6, left, color=colour, hatch=hatch, label=kind, ec="white")
        left += widths
    panels[-1].set(title="Types of error", xlabel="% of the time that is wrong", xlim=(0, 100))
    figure.legend(loc="outside lower right", ncols=6, frameon=False)
    return figure


def oracle_figure(recall: dict[str, list[float]]) -> Figure:
    figure = new_figure("How often the true chord ranks in the top k", 7, 4.5)
    axes = figure.subplots()
    for (name, curve), colour, marker in zip(recall.items(), PALETTE, _MARKERS, strict=False):
        axes.plot(range(1, len(curve) + 1), curve, marker=marker, color=colour, label=name)
    axes.set(xlabel="k", ylabel="r(k)", xticks=range(1, 13))
    axes.grid(alpha=0.3)
    axes.legend(title="oracle", frameon=False)
    return figure


def bench_figure(results: dict[str, Any]) -> Figure:
    rows = [
        (f"{row['method']}, {row['device']}, batch of {row['batch_size']}", row["stages"]["model"])
        for row in results["batches"]
    ]
    rows += [
        (f"{r['method']}, {r['device']}, from files", r["speed"]) for r in results["end_to_end"]
    ]
    rows.append(("decoding alone, one thread", results["decoding"]))
    about = results["hardware"]
    figure = new_figure(", ".join([about["cpu"], *about["gpus"]]), 9, 1.5 + 0.35 * len(rows))
    axes = figure.subplots()
    median, low, high = (
        np.array([s[key] for _, s in rows]) for key in ("median", "slowest", "fastest")
    )
    axes.barh([name for name, _ in rows], median, xerr=[median - low, high - median], color=BLUE)
    axes.set_xlabel("times real time: median, slowest and fastest run")
    axes.invert_yaxis()
    return figure
