import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import cli, command_line, outputs, write_tar, write_zip

# Ray looks for cloud metadata when it starts, so it only ever runs with no network but loopback.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"]


@pytest.mark.parametrize(
    ("gpus", "victim"), [(0, "ray::transcribe_on_core"), (1, "ray::DeviceWorker.finish")]
)
@pytest.mark.slow
def test_two_cores_and_a_killed_worker_give_the_local_result(gpus, victim, labelled, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("network namespaces are not available")
    music, local, spread = (tmp_path / name for name in ("music", "local", "spread"))
    music.mkdir()
    for index in range(900):
        (music / f"{index}.wav").symlink_to(labelled / f"song{index % 6}.wav")
    (music / "empty.wav").touch()
    members = [(f"{n}.wav", (labelled / f"song{n % 6}.wav").read_bytes()) for n in range(50)]
    inputs = (
        music,
        write_tar(tmp_path / "a.tgz", members, "w:gz"),
        write_zip(tmp_path / "a.zip", members),
    )
    command = command_line("transcribe", *inputs, "-o", spread, "--ray", "local", "--jobs", 2)
    scenario = [sys.executable, Path(__file__).with_name("ray_scenario.py"), spread, victim]
    logical = os.environ | {"RAY_OVERRIDE_RESOURCES": json.dumps({"GPU": gpus})}
    done = subprocess.run(
        [*ISOLATED, *scenario, *command], capture_output=True, text=True, timeout=280, env=logical
    )
    assert "killed a worker" in done.stdout, done.stderr
    assert done.returncode == 1 and "1000 done, 0 skipped, 1 failed" in done.stderr
    shared = re.search(r"(\d+) decoded on cores for the GPUs.*, (\d+) on cores alone", done.stderr)
    assert min(map(int, shared.groups())) > 0 if gpus else shared is None
    cli("transcribe", *inputs, "-o", local)
    assert {n: data for n, data in outputs(spread).items() if n.endswith(".lab")} == outputs(local)


def test_without_ray_the_error_gives_the_command(labelled, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr("os.environ", {})
    result = cli("transcribe", labelled, "-o", tmp_path, "--ray", "local")
    assert result.exit_code == 2 and "pip install ray" in result.stderr
