from __future__ import annotations

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from torchchord.cli import flags
from torchchord.cli.terminal import print_table, say
from torchchord.core import limits
from torchchord.core.errors import InputError, UsageError, bad_file
from torchchord.core.options import SPELLINGS
from torchchord.io.paths import STANDARD_INPUT

if TYPE_CHECKING:
    import numpy as np

    from torchchord.cli.live_display import Display
    from torchchord.runtime.live.listener import Change, Listener

_RAW = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}


class _Source(NamedTuple):
    name: str
    rate: int
    blocks: Iterator[np.ndarray]


@contextlib.contextmanager
def _until_interrupted() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether a signal has come, so the current block can finish."""
    received: list[int] = []
    kinds = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
    before = {kind: signal.getsignal(kind) for kind in kinds}

    def note(kind: int, frame: object) -> None:
        if kind == signal.SIGINT and kind in received:
            raise KeyboardInterrupt
        received.append(kind)

    for kind in kinds:
        if kind == signal.SIGINT or before[kind] != signal.SIG_IGN:  # as under nohup
            signal.signal(kind, note)
    try:
        yield lambda: bool(received)
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)


def _standard_input(
    raw: str | None, rate: int | None, channels: int | None, stopped: Callable[[], bool]
) -> _Source:
    from torchchord.io.audio import pipe

    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("'-' reads audio from a pipe, but standard input is none")
    source = pipe.Pipe(sys.stdin.fileno(), stopped)
    if raw and rate and channels:
        return _Source(STANDARD_INPUT, rate, pipe.raw_blocks(source, _RAW[raw], channels))
    if raw or rate or channels:
        raise UsageError("samples without a header need all of --raw, --rate and --channels")
    return _Source(STANDARD_INPUT, *pipe.decoded_blocks(source))


def _list_devices() -> None:
    from torchchord.runtime.live.microphone import input_devices

    rows = [
        (
            device["index"],
            device["name"] + " (default)" * device["default"],
            device["max_input_channels"],
            round(device["default_samplerate"]),
        )
        for device in input_devices()
    ]
    print_table(("number", "input", "channels", "Hz"), rows, left=2)


def _follow(
    listener: Listener,
    source: _Source,
    show: Display,
    changes: list[Change],
    spelled: Callable[[Change], Change],
) -> None:
    """Push each block to the listener. Even after an error, ``changes`` holds every change."""
    import numpy as np

    def report(new: list[Change], block: np.ndarray) -> None:
        new = [*map(spelled, new)]
        changes.extend(new)
        show(new, block, listener.seconds)

    try:
        for block in source.blocks:
            try:
                new = listener.push(block)
            except UsageError as error:
                raise bad_file(source.name, f"at {listener.seconds:.1f} s, {error}") from None
            report(new, block)
    finally:
        report(listener.close(), np.zeros(0))


def _keep(changes: list[Change], listener: Listener, path: str, source: str) -> None:
    import numpy as np

    from torchchord.chords.transcription import Transcription
    from torchchord.io.labels.writers import FORMATS, format_by_suffix

    if not changes:
        return
    edges = np.array([*(change.time for change in changes), listener.seconds])
    song = Transcription(
        np.column_stack([edges[:-1], edges[1:]]),
        [change.label for change in changes],
        np.array([change.confidence for change in changes]),
    )
    flags.write_label_file(path, FORMATS[format_by_suffix(path)](song, source).encode(), None)


@click.command("listen")
@click.argument("stream", type=click.Choice(["-"]), required=False, metavar="[-]")
@click.option("--input", "wanted", metavar="NUMBER|NAME", help="A sound input, if not the default.")
@click.option("--list-devices", is_flag=True, help="List the sound inputs.")
@click.option(
    "--delay",
    type=float,
    default=0.5,
    show_default=True,
    help="Seconds from a change to its report.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each change.")
@click.option(
    "--output-file",
    type=flags.OUTPUT_FILE,
    help="Keep the chords here. The suffix picks the format.",
)
@click.option(
    "--spelling",
    type=click.Choice(SPELLINGS),
    help="'key' spells chords for the key so far.  [default: key on a terminal, else fixed]",
)
@click.option("--raw", type=click.Choice(list(_RAW)), help="The samples on '-' have no header.")
@click.option(
    "--rate",
    type=click.IntRange(limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE),
    metavar="HZ",
    help="Of raw samples, or for the sound input.",
)
@click.option(
    "--channels",
    type=click.IntRange(1, limits.MAX_CHANNELS),
    metavar="N",
    help="Of raw samples, or for the sound input.",
)
@flags.method
@flags.device_option(default="cpu")
def command(
    stream: str | None,
    wanted: str | None,
    list_devices: bool,
    delay: float,
    as_json: bool,
    output_file: str | None,
    spelling: str | None,
    raw: str | None,
    rate: int | None,
    channels: int | None,
    device: str,
    **others: Any,
) -> None:
    """Follow the chords at the microphone, or of a stream on standard input ('-').

    Ctrl-C ends it.
    """
    if list_devices:
        return _list_devices()
    if (stream and wanted) or (raw and not stream):
        raise UsageError("--input is for a sound device, and --raw is for '-'")
    model = flags.model_from(**others)

    from torchchord.io.labels.writers import format_by_suffix
    from torchchord.runtime.live.microphone import Microphone

    if output_file is not None:
        format_by_suffix(output_file)
        flags.check_target(output_file)
    microphone = None if stream else Microphone(wanted, rate, channels)

    from torchchord.cli import live_display
    from torchchord.runtime.live.listener import Listener, Speller, check_live

    check_live(model.check())
    changes: list[Change] = []
    with _until_interrupted() as stopped, contextlib.ExitStack() as stack:
        try:
            source = (
                _standard_input(raw, rate, channels, stopped)
                if microphone is None
                else _Source(microphone.name, microphone.rate, microphone.blocks(stopped))
            )
        except InputError:
            if stopped():
                return None
            raise
        listener = Listener(source.rate, delay=delay, device=device, **model.arguments)
        say(f"listening to {source.name} at {source.rate} Hz; Ctrl-C ends it")
        if output_file is not None:
            stack.callback(_keep, changes, listener, output_file, source.name)
        show = live_display.lines(as_json)
        if for_people := sys.stdout.isatty() and not as_json:
            show = stack.enter_context(live_display.panel())
        in_key = spelling == "key" or (spelling is None and for_people)
        _follow(listener, source, show, changes, Speller() if in_key else lambda change: change)
    if not (changes or stopped()):
        raise bad_file(source.name, "it holds no samples")
    return None
