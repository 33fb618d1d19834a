"""Every example in the manual runs."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support import cli, encode, timed

from torchchord.io import write_labels

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, labelled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(labelled, "music")
    encode("song.mp3", "mp3", "mp3")
    write_labels(timed(), "song.lab")
    text, scope = page.read_text(), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, scope)
        for line in block.splitlines() if language == "sh" else ():
            words = shlex.split(line, comments=True)
            # Ray has a test of its own, which keeps it off the network.
            if words[:1] == ["torchchord"] and "--ray" not in words:
                quick = ["--seconds", 1, "--repeats", 1] if words[1] == "bench" else []
                assert cli(*words[1:], *quick).exit_code == 0, line
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_lowers_its_loss(example, labelled, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example.name, str(labelled)])
    runpy.run_path(str(example))
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert max(losses[-3:]) < losses[0]
