"""Flags that several commands share, and the settings that they add up to."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from torchchord.chords.keys import checked_key
from torchchord.core.errors import InputError, UsageError
from torchchord.core.limits import TEMPO_BPM, TUNING_HZ
from torchchord.core.metre import checked_overrides
from torchchord.io.text import seconds
from torchchord.model.building import resolve_vocabulary
from torchchord.model.methods import DEFAULT_METHOD, METHODS
from torchchord.model.methods.spectra import SPECTRA, spectrum_options
from torchchord.model.methods.table import named_method
from torchchord.runtime.settings import Settings, beat_settings

F = TypeVar("F", bound=Callable[..., Any])

EXISTING = click.Path(exists=True, readable=False)
FOLDER = click.Path(exists=True, file_okay=False)
METHOD = click.Choice(list(METHODS))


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


def check_device(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    for name in [value] if isinstance(value, str) else value:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
            raise click.BadParameter(f"{name!r} is not auto, cpu, cuda, cuda:N or mps")
    return value


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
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
method = together(
    click.option(
        "--method",
        type=METHOD,
        metavar="NAME",
        help=f"See 'torchchord methods'.  [default: {DEFAULT_METHOD}]",
    ),
    click.option(
        "--vocabulary",
        metavar="NAME|FILE",
        help="majmin (the default), sevenths, full, or a dictionary file.",
    ),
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


def on_beats_and_key(
    arguments: dict[str, Any], beats: str | None, segments: str | None
) -> dict[str, Any]:
    """The arguments, with the ``counting`` flags among them turned into fields of the settings."""
    given = checked_overrides(*(arguments.pop(name, None) for name in ("bpm", "metre", "bar_at")))
    key = checked_key(arguments.pop("key", None))
    return arguments | beat_settings(beats, segments, given) | {"key": key}


def settings_from(
    *,
    method: str | None,
    vocabulary: str | None,
    weights: str | None,
    assignments: tuple[str, ...],
    **others: Any,
) -> Settings:
    options = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise UsageError(f"--set takes NAME=VALUE, not {assignment!r}")
        options[name.strip().replace("-", "_")] = value.strip()
    if others["source"] == "nnls" and others["tuning"] is not None:
        raise UsageError("--tuning is for audio; chroma is tuned already")
    if (kind := others.get("product")) in SPECTRA:
        if method or vocabulary or weights or others["source"] != "audio" or others["track"]:
            raise UsageError(
                f"--kind {kind} is made from audio with no method, so it takes no --method, "
                "--vocabulary, --weights, --from nnls or --beats auto"
            )
        options = spectrum_options(kind, options)
    elif weights is None:
        chosen = named_method(method).with_options(options)
        if others["source"] == "nnls" and "front_end" in chosen.defaults:
            options["front_end"] = "nnls"
    elif reserved := options.keys() & {
        "method",
        "vocabulary",
        "weights",
        "inversions",
        "tuning",
        "sample_rate",
    }:
        raise UsageError(f"{reserved.pop()} is not an option of a method; see 'torchchord methods'")
    try:
        known = None if vocabulary is None else resolve_vocabulary(vocabulary)
    except InputError as error:
        raise UsageError(str(error)) from None
    stored = weights and os.path.abspath(weights)
    return Settings(method, known, tuple(options.items()), stored, **others)
