"""The command line. Nothing here imports torch until there is work to do."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

import click

from torchchord.cli import (
    align,
    bench,
    demo,
    evaluate,
    export,
    features,
    listen,
    methods,
    oracle,
    page,
    plot,
    sheet,
    train,
    transcribe,
)
from torchchord.cli.terminal import discard, say
from torchchord.core.errors import IncompleteWarning, TorchchordError, UsageError
from torchchord.corpus.cores import allow_more_open_files
from torchchord.runtime.allocator import keep_freed_memory


class _Commands(click.Group):
    def main(self, *arguments: Any, **named: Any) -> Any:
        # Otherwise idle threads spin, and two runs at once each cost several times the CPU.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        keep_freed_memory()
        allow_more_open_files()
        try:
            return super().main(*arguments, **named)
        except OSError as error:  # for instance from click, when --help meets a full disk
            say(f"error: {error}")
            discard(sys.stdout)
            sys.exit(1)

    def invoke(self, ctx: click.Context) -> Any:
        incomplete: set[str] = set()

        def show(message: object, category: type[Warning], *_: Any, **__: Any) -> None:
            if str(message) not in incomplete:
                say(f"warning: {message}")
            if category is IncompleteWarning:
                incomplete.add(str(message))

        with warnings.catch_warnings(action="always", category=IncompleteWarning):
            warnings.showwarning = show
            try:
                super().invoke(ctx)
            except click.exceptions.Exit as end:
                if end.exit_code:
                    raise
            except TorchchordError as error:
                say(f"error: {error}")
                ctx.exit(2 if isinstance(error, UsageError) else 1)
            except KeyboardInterrupt:
                say("interrupted")
                ctx.exit(130)
        ctx.exit(int(bool(incomplete)))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="torchchord")
def main() -> None:
    """Turn recordings into timed chord labels."""


_MODULES = (
    transcribe,
    evaluate,
    bench,
    plot,
    methods,
    demo,
    train,
    oracle,
    features,
    sheet,
    page,
    listen,
    export,
    align,
)
for _module in _MODULES:
    main.add_command(_module.command)
