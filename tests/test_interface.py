"""interface.txt lists what the manual promises: the public names, the options and the flags.

Of a public class it lists the methods and properties that docs/ or the README show. A line may be
added, and a signature may gain an argument with a default. Any other change needs an upgrade step
in CHANGELOG.md. To update the list, run ``python tests/test_interface.py`` and read the difference.
"""

import inspect
from pathlib import Path

import torchchord
from torchchord.cli import main
from torchchord.model.methods import METHODS

SNAPSHOT = Path(__file__).with_name("interface.txt")

# The members that the manual shows, each with the class that the manual shows it on.
SHOWN = {
    "Transcription": "chord_share crop metre tempo time_signature to_dict to_text",
    "Boundaries": "from_times",
    "Frames": "__getitem__ from_hop with_values",
    "Listener": "close push",
    "Recognizer": "decode forward transcriptions",
    "FeatureStep": "find_beats forward",
    "ScoringStep": "forward",
    "TemporalStep": "forward",
    "CQTChroma": "analyse finish lower",
    "BeatChroma": "onsets",
    "NoteNetwork": "embed parts",
    "HMM": "log_transitions",
    "Batch": "pin_memory to",
    "ChordLoss": "forward",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def names(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from names(value)
        elif not callable(value):
            yield f"{path} = {value}"
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{path}: {', '.join(base.__name__ for base in value.__bases__)}"
        else:
            yield path + signature(value)
            yield from members(path, value) if inspect.isclass(value) else ()


def members(path, kind):
    for name in SHOWN.get(kind.__name__, "").split():
        member = getattr(kind, name)
        yield f"{path}.{name}{'' if isinstance(member, property) else signature(member)}"


def interface():
    yield from names(torchchord)
    for name, method in METHODS.items():
        yield f"method {name}: {' '.join(method.defaults)}"
    for name, command in main.commands.items():
        for parameter in command.params:
            choices = "|".join(getattr(parameter.type, "choices", ()))
            yield f"torchchord {name} {' '.join(parameter.opts)} {choices}".rstrip()


def test_the_interface_is_the_promised_one():
    assert list(interface()) == SNAPSHOT.read_text().splitlines()


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(interface()) + "\n")
