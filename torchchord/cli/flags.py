"""Flags that several commands share, and the settings that they add up to."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import click

from torchchord.cli.terminal import say
from torchchord.cli.workload import numba_pays
from torchchord.core.errors import InputError, UsageError
from torchchord.core.limits import TEMPO_BPM, TUNING_HZ
from torchchord.io.text import seconds
from torchchord.kernels.choice import using_numba
from torchchord.model.building import ModelSettings, model_settings
from torchchord.model.methods import DEFAULT_METHOD, METHODS, named_method
from torchchord.model.methods.spectra import spectrum_options
from torchchord.runtime.settings import Request, Settings, checked_request

F = TypeVar("F", bound=Callable[..., Any])

EXISTING = click.Path(exists=True, readable=False)
FOLDER = click.Path(exists=True, file_okay=False)
FILE = click.Path(exists=True, dir_okay=False, readable=False)
OUTPUT_FILE = click.Path(dir_okay=False, readable=False)
METHOD = click.Choice(list(METHODS))
LABEL_FORMATS = {f".{name}": name for name in ("lab", "csv", "json", "jams")}
_NOT_INPUTS = ("output", "output_file", "table_file", "figure", "audio")


class Time(click.ParamType):
    name = "time"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        time = seconds(str(value))
        if time is None or time < 0:
            self.fail(f"{value!r} is not a time such as 83.5 or 1:23.5", param, ctx)
        return time


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def existing_or_auto(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    return value if value in (None, "auto") else EXISTING(value, parameter, context)


def check_device(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    for name in [value] if isinstance(value, str) else value:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
            raise click.BadParameter(f"{name!r} is not auto, cpu, cuda, cuda:N or mps")
    return value


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
label_format = click.option(
    "--format", type=click.Choice(list(LABEL_FORMATS.values())), help="[default: lab]"
)
source = click.option(
    "--from",
    "source",
    type=click.Choice(["audio", "nnls"]),
    default="audio",
    help="Read audio, or bothchroma CSV files.",
)
labels = click.option(
    "--labels", type=FOLDER, help="The label files' folder, if they are not beside the inputs."
)
device_option = functools.partial(
    click.option,
    "--device",
    callback=check_device,
    metavar="auto|cpu|cuda[:N]|mps",
    help="auto takes CUDA, then MPS, then the CPU.",
)
device = device_option(default="auto")
transpose = click.option(
    "--transpose",
    type=click.IntRange(-11, 11),
    default=0,
    metavar="N",
    help="Move the chords up by N semitones, or down if N is negative.",
)
tuning = click.option(
    "--tuning",
    type=click.FloatRange(*TUNING_HZ),
    metavar="HZ",
    help="The pitch of A.  [default: found, within a quarter tone of 440]",
)
weights = click.option(
    "--weights", type=click.Path(exists=True, dir_okay=False), help="From 'torchchord train'."
)
vocabulary = click.option(
    "--vocabulary",
    metavar="NAME|FILE",
    help="majmin (the default), sevenths, full, or a dictionary file.",
)
method = together(
    click.option(
        "--method",
        type=METHOD,
        metavar="NAME",
        help=f"See 'torchchord methods'.  [default: {DEFAULT_METHOD}]",
    ),
    vocabulary,
    tuning,
    weights,
    click.option(
        "--set", "assignments", multiple=True, metavar="NAME=VALUE", help="An option of the method."
    ),
)
overrides = together(
    click.option("--bpm", type=click.FloatRange(*TEMPO_BPM), metavar="N", help="The tempo."),
    click.option(
        "--metre", "--meter", metavar="N|N/M", help="Beats to a bar, as in 3, 3/4 or 6/8."
    ),
    click.option("--bar-at", type=Time(), help="A time at which a bar starts."),
    click.option("--key", metavar="KEY", help="The recording's key, as in F#m or 'Eb major'."),
)
model = together(method, device, source)


def request_from(arguments: dict[str, Any], **others: Any) -> Request:
    """Takes the ``overrides`` flags out of a command's arguments."""
    given = {name: arguments.pop(name, None) for name in ("bpm", "metre", "bar_at", "key")}
    return checked_request(**given, **others)


def model_from(
    *,
    method: str | None,
    vocabulary: str | None,
    weights: str | None,
    tuning: float | None = None,
    assignments: tuple[str, ...] = (),
    inversions: bool = False,
    source: str = "audio",
    spectrum: str | None = None,
) -> ModelSettings:
    """Build model settings from the ``method`` flags, with the checks that need no torch."""
    options = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise UsageError(f"--set takes NAME=VALUE, not {assignment!r}")
        options[name.strip().replace("-", "_")] = value.strip()
    if source == "nnls" and tuning is not None:
        raise UsageError("--tuning is for audio; chroma is tuned already")
    if spectrum is not None:
        options = spectrum_options(spectrum, options)
    elif weights is None:
        chosen = named_method(method).with_options(options)
        if source == "nnls" and "front_end" in chosen.defaults:
            options["front_end"] = "nnls"
    try:
        model = model_settings(method, vocabulary, options, weights, inversions, tuning)
    except InputError as error:
        raise UsageError(str(error)) from None
    return replace(model, spectrum=spectrum)


def settings_from(request: Request, *, device: str, source: str, **method_flags: Any) -> Settings:
    """Build a run's settings from the ``model`` flags."""
    return Settings(model_from(source=source, **method_flags), request, source, device)


def choose_numba(settings: Settings, paths: Sequence[str]) -> Settings:
    """Use numba for the rest of the command only if its inputs repay the time to load it."""
    chosen = numba_pays(paths, settings.request.needs_beat_tracker)
    click.get_current_context().with_resource(using_numba(chosen))
    return replace(settings, numba=chosen)


def format_of(output: str | None, chosen: str | None, formats: Mapping[str, str]) -> str:
    """The format that an output's suffix and ``--format`` ask for. ``formats`` are by suffix.

    Without either, it is the first of the ``formats``.
    """
    if output is None:
        return chosen or next(iter(formats.values()))
    named = formats.get(os.path.splitext(output)[1].lower())
    if named and chosen not in (None, named):
        raise UsageError(f"{output} is no {chosen} file; its suffix picks the format")
    if format := named or chosen:
        return format
    raise UsageError(f"{output}: end the name in one of {', '.join(formats)}, or give --format")


def _named_paths() -> list[str]:
    """Every value on the command line that may name an input."""
    given = click.get_current_context().params
    values = [value for name, value in given.items() if name not in _NOT_INPUTS]
    flat = (each for value in values for each in (value if isinstance(value, tuple) else [value]))
    return [value for value in flat if isinstance(value, str)]


def named_files() -> list[str]:
    """The input files that the command line names, with any argument or flag."""
    return [*filter(os.path.isfile, _named_paths())]


def check_target(output: str) -> None:
    """Raise if an output cannot be written, or is one of the command's inputs.

    The recordings, labels and beats in a folder that the command line names count as inputs.
    """
    from torchchord.io.atomic import check_no_input_is_written, check_output
    from torchchord.io.folders import walk
    from torchchord.io.kinds import BEAT_SUFFIXES, LABEL_SUFFIXES, is_audio

    folders = filter(os.path.isdir, _named_paths())
    inside = (os.path.join(top, name) for top in folders for name in walk(top, lambda _: None))
    read = (p for p in inside if p.lower().endswith(LABEL_SUFFIXES + BEAT_SUFFIXES) or is_audio(p))
    check_no_input_is_written([output], itertools.chain(named_files(), read))
    check_output(output)


def write_label_file(output: str, data: bytes, recording: str | None) -> None:
    """Write a label file that the user named. Beside its recording, the user's work is kept."""
    from torchchord.corpus.outputs import named_output
    from torchchord.io.atomic import write_whole

    _, listed = named_output(output, recording)
    if not listed.keeps_copy:
        write_whole(output, data)
    elif note := listed.write(output, data):
        say(f"warning: {note}")
    say(f"wrote {output}")


def folder_or_file(output: str | None, suffixes: Container[str]) -> tuple[str | None, str | None]:
    """What ``-o`` names, as (folder, None) or (None, file). The name of a file has a suffix."""
    suffix = os.path.splitext(output or "")[1].lower()
    if output is None or os.path.isdir(output):
        return output, None
    if suffix in (".parquet", ".jsonl"):
        raise UsageError(f"-o names a folder or a label file; for a table, use --table {output}")
    return (None, output) if suffix in suffixes else (output, None)
