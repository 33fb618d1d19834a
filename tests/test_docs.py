"""Every example in the manual runs."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from support import cli, command_line, encode, timed

from torchchord.cli import main
from torchchord.io import write_labels

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_line(line):
    words = shlex.split(line, comments=True)
    if "|" in words:
        if shutil.which(words[0]):
            command = line.replace("torchchord", shlex.join(command_line()))
            done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True)
            assert done.returncode == 0 and b"A:min" in done.stdout, done.stderr
    elif words[:2] == ["python", "-m"]:  # these need the data sets
        assert (ROOT / words[2].replace(".", "/")).with_suffix(".py").exists()
    elif words[:1] == ["torchchord"] and (words[1] == "listen" or "--ray" in words):
        # Both have tests of their own, with a virtual sound device and off the network.
        main.commands[words[1]].make_context(words[1], words[2:])
    elif words[:1] == ["torchchord"]:
        quick = ["--seconds", 1, "--repeats", 1] if words[1] == "bench" else []
        quick += ["--method", "ogf1"] if quick and "--method" not in words else []
        assert cli(*words[1:], *quick).exit_code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, labelled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(labelled, "music")
    encode("song.mp3", "mp3", "mp3")
    write_labels(timed(), "song.lab")
    Path("list.csv").write_text("path,genre\nsong0.wav,pop\n")
    text, scope = page.read_text(), {}
    for language, block in re.findall(r"^ *```(\w*)\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(textwrap.dedent(block), scope)
        else:
            for line in block.splitlines():
                if language == "sh" or line.startswith("python -m"):
                    run_line(line)
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


# The examples that need stored features or shards are tested with them.
FROM_AUDIO = [
    path
    for path in sorted(ROOT.glob("examples/*.py"))
    if not re.search("CACHE|SHARD", path.read_text())
]


@pytest.mark.parametrize("example", FROM_AUDIO, ids=lambda path: path.name)
def test_an_example_lowers_its_loss(example, labelled, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example.name, str(labelled)])
    runpy.run_path(str(example))
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert max(losses[-3:]) < losses[0]
