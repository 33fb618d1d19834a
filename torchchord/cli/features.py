from __future__ import annotations

from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.batch_run import run_command, run_flags
from torchchord.core.errors import UsageError
from torchchord.model.methods.spectra import SPECTRA
from torchchord.runtime.settings import checked_request


@click.command("features")
@click.option(
    "-o",
    "--output",
    metavar="DIR|FILE",
    required=True,
    help="Mirror the inputs' tree here. A name that ends in .npz is one input's file.",
)
@click.option(
    "--kind",
    type=click.Choice(["features", "chroma", "scores", "embed", *SPECTRA]),
    default="features",
    help="features is all that the method reads, and chroma is its small form.",
)
@run_flags
def command(output: str, kind: str, **arguments: Any) -> None:
    """Store a method's features, scores or hidden layer, a CQT or notes, with times, as .npz."""
    request = checked_request(
        beats=arguments["beats"],
        segments=arguments["segments"],
        product="features",
        kind=kind,
        format="npz",
    )
    has_method = any(arguments[name] for name in ("method", "vocabulary", "weights"))
    if kind in SPECTRA and (has_method or arguments["source"] != "audio"):
        raise UsageError(
            f"--kind {kind} is made from audio with no method, so it takes no --method, "
            "--vocabulary, --weights or --from nnls"
        )
    arguments["output"], arguments["output_file"] = flags.folder_or_file(output, [".npz"])
    run_command(request, spectrum=kind if kind in SPECTRA else None, **arguments)
