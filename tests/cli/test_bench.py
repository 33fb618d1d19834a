import json

import pytest
import torch
from support import DEVICES, cli, write_wav

import torchchord
from torchchord.cli.benchmark import timing
from torchchord.cli.benchmark.feed import in_words, verdicts
from torchchord.kernels import choice
from torchchord.model.building import ModelSettings
from torchchord.runtime.settings import Settings

SMALL = ("--repeats", 1, "--batch-size", 2, "--method", "ogf1")
VERIFY = ("bench", "--verify", "--method", "ogf1", "--device", "cpu")


@pytest.fixture(autouse=True)
def kernels_on(monkeypatch):
    monkeypatch.setenv("TORCHCHORD_KERNELS", "on")
    monkeypatch.setenv("TORCHCHORD_FEED", "fork")
    monkeypatch.setattr(choice, "_failed", set())


def test_a_second_device_is_compared_with_the_cpu(labelled):
    from torchchord.cli.benchmark.measure import benchmark, readable

    devices = [torch.device("cpu"), torch.device(DEVICES[-1])]
    durations = readable([str(labelled / "song0.wav")], lambda *_: None)
    first, other = benchmark(durations, [Settings(ModelSettings("ogf1"))], [1], devices, 1, 1)[
        "batches"
    ]
    speeds = [row["stages"]["model"]["median"] for row in (first, other)]
    assert other["agreement"] > 0.99 and other["times_cpu"] == speeds[1] / speeds[0]


def test_every_stage_is_reported(tmp_path):
    flags = ("--seconds", 2, "--json", "--device", "cpu", "--plot", tmp_path / "a.svg")
    results = json.loads(cli("bench", *SMALL, *flags).stdout)
    [row], feed = results["batches"], results["feed"]
    assert {(line["format"], line["workers"]) for line in feed} >= {("wav", 1), ("mp3", 1)}
    mp3 = "low-band MP3" if choice.installed("cpu") else "FFmpeg"
    assert {line["reader"] for line in feed} == {"soundfile", mp3}
    for line in feed:
        slower_feed = line["delivered"]["median"] < line["device_alone"]["median"]
        assert line["limit"] == ("feed" if slower_feed else "device")
        assert line["receiving_microseconds"] > 0
    assert row["stages"].keys() == {"features", "scoring", "temporal", "model"}
    assert (tmp_path / "a.svg").exists() and len(results["verdicts"]) == 2


def test_a_users_own_settings_are_measured(tmp_path, monkeypatch):
    from torchchord.model import recognizer

    torchchord.save_weights(
        torchchord.recognizer("ogf1", vocabulary="sevenths"), tmp_path / "w.npz"
    )
    real, labels = recognizer.heard_triads, set()

    def heard_triads(model, features, scored):
        labels.add(len(model.labels))
        return real(model, features, scored)

    monkeypatch.setattr(recognizer, "heard_triads", heard_triads)
    flags = ("--weights", tmp_path / "w.npz", "--vocabulary", "sevenths", "--beats", "auto")
    result = cli("bench", *SMALL[:4], "--seconds", 2, "--device", "cpu", "--jobs", 1, *flags)
    assert result.exit_code == 0 and labels == {61}
    assert "CPU: 1. Workers for files: 1." in result.stdout and "beats auto" in result.stdout
    assert "ogf1" in result.stdout and "pcr-gamma" not in result.stdout


def test_the_speed_from_files_leaves_out_the_start_up(monkeypatch):
    now = [0.0]

    def work(count):
        now[0] += 3 + 0.01 * count
        return 240.0 * count

    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(timing, "cpu_seconds", lambda: 2 * now[0])
    speed = timing.steady_throughput(work, 16, 3)
    assert (speed["median"], speed["per_cpu_second"]) == pytest.approx((24_000, 12_000))


def test_a_bad_file_is_passed_over_and_the_end_is_plain(tmp_path):
    write_wav(tmp_path / "good.wav")
    (tmp_path / "bad.mp3").write_text("no")
    result = cli("bench", tmp_path, *SMALL, "--device", "cpu")
    assert result.exit_code == 0 and "decoding alone" in result.stdout
    assert result.stderr.count("bad.mp3") == 1 and "ogf1 on cpu, the feed" in result.stderr
    assert "hours per 1,000 hours" in result.stdout.splitlines()[-1]
    assert cli("bench", tmp_path / "bad.mp3", *SMALL).exit_code == 1


@pytest.mark.parametrize(
    ("device", "alone", "hours", "limit", "cores"),
    [
        ("cuda:0", 10_000, 0.25, "decoding", 11),
        ("cuda:0", 2000, 0.5, "model", 3),
        ("cpu", 500, 0.75, "model", None),
    ],
)
def test_the_verdict(device, alone, hours, limit, cores):
    about = {"method": "m", "device": device, "format": "mp3", "device_alone": {"median": alone}}
    feed = [about | {"workers": n, "delivered": {"median": 1000 * n}} for n in (1, 2, 4)]
    [found] = verdicts({"feed": feed})
    assert (found["hours_per_1000"], found["limit"]) == (pytest.approx(hours), limit)
    assert found["cores_to_keep_busy"] == cores
    assert (f"{cores} cores would keep" in in_words(found)) == bool(cores)


def test_verify_passes_and_holds_what_a_bug_report_needs():
    result = cli(*VERIFY, "--json")
    report = json.loads(result.stdout)
    assert result.exit_code == 0 and report["passed"]
    assert {check["kind"] for check in report["checks"]} >= {"scores", "paths", "gradients", "feed"}
    assert {"system", "threads", "devices", "versions"} <= report["hardware"].keys()
    for kernel in ("constant_q.constant_q", "beats.best_beats"):
        assert (f"{kernel} on cpu" in report["kernels"]) == choice.installed("cpu")


@pytest.mark.slow
def test_the_whole_of_verify_passes():
    result = cli("bench", "--verify")
    assert result.exit_code == 0, result.stdout


@pytest.mark.parametrize("fault", ["wrong", "crashes"])
def test_verify_fails_when_a_kernel_does(fault, monkeypatch):
    pytest.importorskip("numba")
    real = choice._kernel

    def spoilt(name, device_type):
        kernel = real(name, device_type)
        if name != "constant_q.constant_q":
            return kernel
        return (lambda *a: kernel(*a)[..., ::-1].copy()) if fault == "wrong" else lambda *a: 1 / 0

    monkeypatch.setattr(choice, "_kernel", spoilt)
    result = cli(*VERIFY)
    failed = [line.split()[2:4] for line in result.stdout.splitlines() if line.startswith("FAIL")]
    assert result.exit_code == 1 and ["ogf1", "scores"] in failed
    assert (["constant_q.constant_q", "kernel"] in failed) == (fault == "wrong")
