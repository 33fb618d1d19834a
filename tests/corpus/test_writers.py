import contextlib
import functools
import itertools
import sys
import threading

import pytest
from support import python

from torchchord.corpus.writers import Writers


def test_outcomes_keep_their_order_and_an_error_comes_in_its_turn():
    gate = threading.Event()
    with contextlib.closing(Writers()) as writers:
        for write in (lambda: gate.wait() and "slow", lambda: "quick", lambda: 1 / 0):
            writers.submit(write)
        assert list(writers.outcomes(3)) == []
        gate.set()
        outcomes = writers.outcomes(0)
        assert [next(outcomes), next(outcomes)] == ["slow", "quick"]
        with pytest.raises(ZeroDivisionError):
            next(outcomes)


def interrupted(writers, moment):
    """Python raises a Ctrl-C as a function starts, or as one in C returns."""
    moments = itertools.count()

    def interrupt(frame, event, argument):
        if event in ("call", "c_return") and next(moments) == moment:
            raise KeyboardInterrupt

    writers.submit(int)
    try:
        sys.setprofile(interrupt)
        for number in range(3):
            writers.submit(functools.partial(int, number))
        list(writers.outcomes(0))
        sys.setprofile(None)  # Python 3.12 reports this call too.
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


def test_they_close_wherever_a_ctrl_c_falls():
    for moment in itertools.count():
        writers, before = Writers(), set(threading.enumerate())
        stopped = interrupted(writers, moment)
        closing = threading.Thread(target=writers.close, daemon=True)
        closing.start()
        closing.join(60)
        assert set(threading.enumerate()) <= before, moment
        if not stopped:
            break
    assert moment > 20


def test_a_program_ends_though_it_leaves_a_run_unfinished(labelled):
    code = (
        "import glob, torchchord\n"
        f"paths = glob.glob({str(labelled / '*.wav')!r})\n"
        "songs = torchchord.transcribe_many(paths, method='ogf1', jobs=1)\n"
        "print(next(songs).duration > 0)\n"
    )
    assert python(code, timeout=120) == "True\n"
