"""The public interface is kept for good. interface.txt may gain lines, but not lose them.

A signature may also gain an argument with a default. After adding to the interface, run
``python tests/test_interface.py`` and read the difference.
"""

import inspect
from pathlib import Path

import torchchord
from torchchord.cli import main
from torchchord.model.methods import METHODS

SNAPSHOT = Path(__file__).with_name("interface.txt")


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
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchchord")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = getattr(kind, name)
        if isinstance(member, property):
            yield f"{path}.{name}"
        elif callable(member):
            yield f"{path}.{name}{signature(member)}"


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
