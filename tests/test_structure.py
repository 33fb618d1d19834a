"""A leading underscore means "this package only". Ruff's SLF001 sees only part of that."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def trespasses(sources):
    """From source text by dotted module name, the private names used outside their package."""
    defined, used = defaultdict(set), set()
    for module, text in sources.items():
        package = ".".join(module.split(".")[:2])
        for node in ast.walk(ast.parse(text)):
            match node:
                case ast.ImportFrom(module=str(origin), names=names):
                    ours = origin.startswith(("torchchord", "scripts"))
                    if ours and ".".join(origin.split(".")[:2]) != package:
                        parts = [*origin.split("."), *(alias.name for alias in names)]
                        yield from ((module, name) for name in parts if private(name))
                case (
                    ast.FunctionDef(name=name)
                    | ast.Attribute(attr=name, ctx=ast.Store())
                    | ast.Name(id=name, ctx=ast.Store())
                ):
                    defined[name].add(package)
                case ast.Attribute(attr=name) | ast.Call(
                    ast.Name("getattr" | "hasattr"), [_, ast.Constant(str(name)), *_]
                ):
                    used.add((module, package, name))
    for module, package, name in used:
        if private(name) and defined[name] and package not in defined[name]:
            yield module, name


def test_no_package_uses_anothers_private_name():
    paths = [path for top in ("torchchord", "scripts") for path in (ROOT / top).rglob("*.py")]
    sources = {".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in paths}
    assert len(sources) > 100 and list(trespasses(sources)) == []


@pytest.mark.parametrize(
    "use", ["x._half()", "self._half()", "getattr(x, '_half')", "from torchchord.a.b import _half"]
)
def test_the_check_finds_each_kind_of_use(use):
    owner = {"torchchord.a.b": "def _half(): pass"}
    assert list(trespasses(owner | {"torchchord.c": use})) == [("torchchord.c", "_half")]
    assert list(trespasses(owner | {"torchchord.a.d": use})) == []
