from __future__ import annotations

from typing import Any

import click

from torchchord.cli.batch_run import run_command, run_flags
from torchchord.runtime.settings import FEATURE_KINDS


@click.command("features")
@click.option("-o", "--output", metavar="DIR", required=True, help="Mirror the inputs' tree here.")
@click.option("--kind", "product", type=click.Choice(FEATURE_KINDS), default="chroma")
@run_flags
def command(**arguments: Any) -> None:
    """Store a method's chroma or scores, a CQT or notes, with times, as .npz."""
    run_command(**arguments)
