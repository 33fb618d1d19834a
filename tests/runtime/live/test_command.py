import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from support import TUNE, cli, command_line, encode, heard, play, running, write_wav

from torchchord import UsageError
from torchchord.chords import to_lead_sheet, vocabulary_labels
from torchchord.cli.live_display import large
from torchchord.io import read_labels
from torchchord.runtime.live import microphone

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
RAW = ("-", "--raw", "s16le", "--rate", 22050, "--channels", 1)
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pseudo-terminals")


def pcm(labels=TUNE):
    return (play(labels) * 32767).astype("<i2").tobytes()


def started(*command, **options):
    return running(command, bufsize=0, **PIPES | options)


def listening(*arguments, **options):
    return started(*command_line("listen", *arguments), **options)


def line_with(text, pipe):
    seen = []
    while select.select([pipe], [], [], 90)[0] and (line := pipe.readline().decode()):
        if text in line:
            return line
        seen.append(line)
    raise AssertionError(f"no line holds {text!r}: {seen}")


@pytest.fixture
def piped(monkeypatch, tmp_path, capsys):
    """Runs the command in this process, with some bytes as its standard input."""
    from torchchord.cli import main

    def run(data, *arguments):
        (tmp_path / "stdin").write_bytes(data)
        with open(tmp_path / "stdin") as file, pytest.raises(SystemExit) as end:
            monkeypatch.setattr(sys, "stdin", file)
            main(["listen", *map(str, arguments)])
        return end.value.code, *capsys.readouterr()

    return run


@posix
def test_a_pipe_gets_each_change_at_once_and_ctrl_c_keeps_the_labels(tmp_path):
    wav = write_wav(tmp_path / "song.wav", subtype="PCM_16").read_bytes()
    with listening("-", "--json", "--output-file", tmp_path / "kept.json") as process:
        for index, label in enumerate(TUNE):
            # Nothing comes beyond the delay and a tenth of a second after this chord's start.
            first, last = (max(0, round(2 * 22050 * (2 * i + 0.7))) for i in (index - 1, index))
            process.stdin.write(wav[first:last])
            change = json.loads(line_with(label, process.stdout))
            assert change.keys() == {"time", "label", "confidence"}
            assert change["time"] == pytest.approx(2 * index, abs=0.15)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and b"Traceback" not in process.stderr.read()
    kept = read_labels(tmp_path / "kept.json")
    assert kept.labels == TUNE and kept.duration == pytest.approx(6.7, abs=0.01)


@pytest.mark.parametrize(
    ("codec", "container"),
    [
        *[("mp3", "mp3"), ("flac", "flac"), ("libopus", "ogg"), ("aac", "adts")],
        *[(f"pcm_{kind}", "wav") for kind in ("u8", "s24le", "s32le", "f32le")],
    ],
)
def test_a_stream_is_decoded(codec, container, piped, tmp_path):
    data = encode(tmp_path / "song", codec, container, layout="stereo").read_bytes()
    status, out, err = piped(data, "-", "--output-file", tmp_path / "kept.lab")
    assert status == 0 and "warning" not in err
    assert [line.split("\t")[1] for line in out.splitlines()][-4:] == TUNE
    assert heard(read_labels(tmp_path / "kept.lab")) == TUNE


def test_a_fault_in_the_stream_is_named_and_what_was_heard_is_kept(piped, tmp_path):
    data = np.r_[play(TUNE[:3]), np.full(22050, np.nan)].astype("<f4").tobytes()
    flags = ("--raw", "f32le", "--rate", 22050, "--channels", 1)
    status, _, err = piped(data, "-", *flags, "--output-file", tmp_path / "kept.csv")
    assert status == 1 and "standard input: at 5.9 s" in err and "NaN" in err
    assert read_labels(tmp_path / "kept.csv").labels == TUNE[:3]


@pytest.mark.parametrize(
    ("data", "arguments", "status", "cause"),
    [
        (b"", RAW, 1, "holds no samples"),
        (b"words " * 999, ["-"], 1, "standard input: not audio"),
        (b"ffconcat version 1.0\nfile song.wav\n", ["-"], 1, "standard input: "),
        (b"", ["-", "--raw", "s16le"], 2, "all of --raw, --rate and --channels"),
        (b"", ["-", "--method", "hmm"], 2, "hmm cannot follow live audio"),
        (b"", [*RAW, "--delay", 0.1], 2, "at least 0.24"),
        (b"", ["-", "--output-file", "kept.txt"], 2, "suffix must be"),
        (b"", ["-", "--input", 1], 2, "--input is for a sound device"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, arguments, status, cause, piped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wav(tmp_path / "song.wav")
    found, out, err = piped(data, *arguments)
    assert (found, out) == (status, "") and cause in err


@posix
def test_a_reader_that_leaves_loses_no_labels(tmp_path):
    with listening(*RAW, "--output-file", tmp_path / "kept.lab") as process:
        process.stdin.write(pcm(TUNE[:1]))
        line_with("C:maj", process.stdout)
        process.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(pcm(TUNE[1:2]))
        process.wait(60)
        assert b"Traceback" not in process.stderr.read()
    assert read_labels(tmp_path / "kept.lab").labels == TUNE[:2]


@posix
def test_a_terminal_shows_the_chord_large_with_the_last_few_and_the_level(tmp_path):
    (tmp_path / "song").write_bytes(pcm())
    ours, theirs = os.openpty()
    terminal = os.environ | {"TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
    shown = b""
    with open(tmp_path / "song") as song, listening(*RAW, stdin=song, stdout=theirs, env=terminal):
        os.close(theirs)
        with contextlib.suppress(OSError), open(ours, "rb", 0) as screen:
            while more := screen.read(4096):
                shown += more
    assert all(row in shown.decode() for row in large("Am", 80).splitlines())
    assert b"C  Am  F  " in shown and b" dB" in shown and b"0:08" in shown


def test_every_chord_has_large_letters_of_its_own():
    names = [to_lead_sheet(label) for label in vocabulary_labels("full")]
    assert len({large(name, 80) for name in names}) == len(names)
    assert all("█" in large(name, 80) for name in names) and large("Am7", 8).strip() == "Am7"


@pytest.mark.parametrize(
    ("failure", "advice"),
    [("ImportError()", "pip install sounddevice"), ("OSError('not found')", "libportaudio2")],
)
def test_a_missing_library_is_named(failure, advice, tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    for arguments in ([], ["--list-devices"]):
        result = cli("listen", *arguments)
        assert result.exit_code == 2 and advice in result.stderr


@pytest.fixture
def sound_server():
    """A PulseAudio of our own with one null sink, and an ALSA that knows only its monitor."""
    if not (shutil.which("pulseaudio") and shutil.which("paplay")):
        pytest.skip("needs PulseAudio, ALSA's plugins and PortAudio")
    with tempfile.TemporaryDirectory() as name:  # a socket's path must be short
        socket, alsa = Path(name, "socket"), Path(name, "alsa.conf")
        alsa.write_text(
            f'pcm.default {{ type pulse server "unix:{socket}" device "sink.monitor" }}'
        )
        env = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
        env |= {"HOME": name, "XDG_RUNTIME_DIR": name, "XDG_CONFIG_HOME": name}
        env |= {"PULSE_SERVER": f"unix:{socket}", "ALSA_CONFIG_PATH": str(alsa)}
        env |= {"DBUS_SESSION_BUS_ADDRESS": "disabled:", "DBUS_SYSTEM_BUS_ADDRESS": "disabled:"}
        modules = ["module-null-sink sink_name=sink norewinds=1"]
        modules += [f"module-native-protocol-unix auth-anonymous=1 socket={socket}"]
        flags = ["-n", "--exit-idle-time=-1", "--realtime=no", "--high-priority=no"]
        with started("pulseaudio", *flags, *(f"--load={m}" for m in modules), env=env) as server:
            while not socket.exists():
                assert server.poll() is None, server.stderr.read()
                time.sleep(0.05)
            yield server, env


@pytest.mark.slow
def test_it_hears_a_sound_device_and_keeps_true_times_over_an_overrun(sound_server, tmp_path):
    _, env = sound_server
    song = write_wav(tmp_path / "song.wav", play([*TUNE[:3], *TUNE[2:]], seconds=3.0))
    kept = tmp_path / "kept.lab"
    with listening("--output-file", kept, "--rate", 192000, env=env) as process:
        line_with("\tN\t", process.stdout)
        with started("paplay", song, env=env):
            line_with("A:min", process.stdout)
            # Between them, server and client keep up to some five seconds at this rate.
            process.send_signal(signal.SIGSTOP)
            time.sleep(7.5)
            process.send_signal(signal.SIGCONT)
            assert "were lost" in line_with("overrun", process.stderr)
            line_with("G:maj", process.stdout)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    starts = {label: start for start, _, label in reversed(list(read_labels(kept)))}
    assert starts["A:min"] - starts["C:maj"] == pytest.approx(3, abs=0.4)
    assert starts["G:maj"] - starts["C:maj"] == pytest.approx(12, abs=0.4)


@pytest.mark.slow
def test_devices_are_listed_and_a_lost_or_absent_one_is_named(sound_server, tmp_path):
    server, env = sound_server

    def run(*arguments):
        return subprocess.run(command_line("listen", *arguments), env=env, capture_output=True)

    assert b"default (default)" in run("--list-devices").stdout
    assert b"no sound input matches 'theremin'" in run("--input", "theremin").stderr
    with listening("--input", "def", "--output-file", tmp_path / "kept.lab", env=env) as process:
        line_with("\tN\t", process.stdout)
        server.kill()
        assert "was lost" in line_with("error: ", process.stderr) and process.wait(60) == 1
    assert read_labels(tmp_path / "kept.lab").labels == ["N"]
    absent = run()
    assert absent.returncode == 1 and b"no microphone" in absent.stderr


def test_a_microphone_that_windows_lists_thrice_is_one(monkeypatch):
    listed = [("Mic (USB)", 0), ("Line (USB)", 1), ("Mic (USB)", 1), ("Mic (USB)", 2), ("Aux", 2)]
    devices = [
        {"index": index, "name": name, "hostapi": interface, "default": index == 1}
        for index, (name, interface) in enumerate(listed)
    ]
    monkeypatch.setattr(microphone, "input_devices", lambda: devices)
    chosen = [microphone._chosen(name)["index"] for name in ("mic", "Mic (USB)", "aux", "3")]
    assert chosen == [2, 2, 4, 3]
    with pytest.raises(UsageError, match="several"):
        microphone._chosen("usb")


def test_chords_are_spelled_for_the_key_on_request(piped):
    sound = play(["Ab:maj", "Eb:maj", "C#:maj", "Ab:maj"]).tobytes()
    flags = "-", "--raw", "f32le", "--rate", 22050, "--channels", 1
    assert "C#:maj" in str(piped(sound, *flags))
    assert "Db:maj" in str(piped(sound, *flags, "--spelling", "key"))
