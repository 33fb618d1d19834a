from __future__ import annotations

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, print_table
from torchchord.core.options import OPTIONS
from torchchord.model.methods import DEFAULT_METHOD, METHODS


@click.command("methods")
@click.argument("name", type=flags.METHOD, required=False, metavar="[NAME]")
def command(name: str | None) -> None:
    """List the methods, or one method's options."""
    if name is None:
        rows = [(n + " (default)" * (n == DEFAULT_METHOD), m.summary) for n, m in METHODS.items()]
        print_table(("method", "what it is"), rows, left=2)
        return
    method = METHODS[name]
    echo(f"{name}: {method.summary}\n")
    options = [
        (
            key,
            ",".join(map(str, value)) if isinstance(value, tuple) else value,
            f"{OPTIONS[key].help}; {OPTIONS[key]}",
        )
        for key, value in method.defaults.items()
    ]
    parts = ", ".join(method.parts)
    options.append(("trainable", "false", f"what an optimiser may change; true, or any of {parts}"))
    print_table(("option", "default", "meaning"), options, left=3)
