"""What stands in an output's place is never lost."""

import errno
import os
import subprocess
import sys
import threading

import pytest
from support import cli, command_line, outputs, timed, write_wav

from torchchord import OutputError
from torchchord.io import write_labels
from torchchord.io.atomic import exclusively, replacing, write_whole
from torchchord.io.stored.manifest import Manifest


@pytest.mark.parametrize("kind", ["link", "dangling link", "hard link"])
def test_a_link_is_written_through(kind, tmp_path):
    real, link = tmp_path / "real", tmp_path / "folder" / "link"
    link.parent.mkdir()
    if kind != "dangling link":
        real.write_text("old and long")
    link.hardlink_to(real) if kind == "hard link" else link.symlink_to("../real")
    write_whole(link, b"new")
    assert real.read_bytes() == b"new" and link.samefile(real)


def test_a_loop_of_links_is_an_error_and_a_private_file_stays_private(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OutputError, match="loop"):
        write_whole(tmp_path / "loop", b"")
    (tmp_path / "private").touch(0o600)
    write_whole(tmp_path / "private", b"new")
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "song").write_bytes(b"old")
    with pytest.raises(OutputError, match="song: full"), replacing(tmp_path / "song") as file:
        file.write(b"half")
        raise OSError(errno.ENOSPC, "full")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"song": b"old"}


HOLDER = """
import os, sys
from torchchord.io.atomic import exclusively
from torchchord.io.stored.manifest import Manifest
with exclusively(sys.argv[1]):
    if not (worker := os.fork()):
        os._exit(0)
    os.waitpid(worker, 0)
    if not os.fork():
        print("locked", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_lock_outlasts_forked_workers_and_ends_with_its_run(tmp_path):
    table, pipes = str(tmp_path / "t"), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, table], **pipes) as run:
        assert run.stdout.readline() == b"locked\n"
        with pytest.raises(OutputError, match="another run"), exclusively(table):
            pass
        run.kill()
        run.wait()
        with exclusively(table):  # though a worker of the killed run still lives
            pass
    assert not os.listdir(tmp_path)


def test_a_pipe_and_an_open_file_are_written_through(tmp_path):
    pipe, received = tmp_path / "pipe.txt", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_labels(timed(), tmp_path / "song.lab")
    assert cli("sheet", tmp_path / "song.lab", "-o", pipe).exit_code == 0
    reader.join(10)
    assert pipe.is_fifo() and "Am" in received[0]
    with open(tmp_path / "log", "ab", buffering=0) as log:
        log.write(b"before ")
        write_whole(f"/dev/fd/{log.fileno()}", b"after")
    assert (tmp_path / "log").read_bytes() == b"before after"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
@pytest.mark.parametrize("arguments", [["methods"], ["--help"], ["evaluate", "a.lab", "a.lab"]])
def test_a_full_standard_output_is_one_error(arguments, tmp_path):
    write_labels(timed(), tmp_path / "a.lab")
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            command_line(*arguments), stdout=full, stderr=subprocess.PIPE, text=True, cwd=tmp_path
        )
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and line.endswith("No space left on device")


@pytest.mark.parametrize("format", ["lab", "json"])
def test_labels_beside_a_recording_are_kept(format, tmp_path):
    music, name = tmp_path / "music", f"song.{format}"
    write_wav(music / "song.wav")
    (tmp_path / "alias").symlink_to(music)

    def run(text, folder=music):
        if text:
            (folder / name).write_text(text)
        return cli("transcribe", music, "-o", folder, "--format", format).stderr

    assert f"kept as {music / name}.bak" in run("mine")
    assert "kept" not in run(None)
    assert f"{name}.2.bak" in run("corrected", tmp_path / "alias")
    assert f"{name}.bak" in run("mine")
    copies = {key: data for key, data in outputs(music).items() if key.endswith(".bak")}
    assert copies == {f"{name}.bak": b"mine", f"{name}.2.bak": b"corrected"}
    assert "kept" in run("made elsewhere", tmp_path)


@pytest.mark.parametrize("before", [None, b"mine"])
def test_a_job_that_is_tried_again_keeps_no_copy_of_its_own_output(before, tmp_path):
    if before:
        (tmp_path / "a.lab").write_bytes(before)
        os.utime(tmp_path / "a.lab", (0, 0))
    listed = Manifest(tmp_path).output("a.lab")
    for data in (b"first try", b"second try"):
        listed.write(tmp_path / "a.lab", data)
    assert outputs(tmp_path) == {"a.lab": b"second try"} | ({"a.lab.bak": before} if before else {})
