import numpy as np
import pytest

from torchchord.runtime.live.microphone import Clock, Gap, TimedBlock

RATE, SIZE = 1000, 20


def heard(arrivals):
    """Each block holds its own number, and a gap becomes blocks of -1."""
    clock, out = Clock(RATE), []
    for number, time, overrun in arrivals:
        out += clock.admit(TimedBlock(np.full((SIZE, 1), number), time, overrun))
    out += clock.release()
    parts = [np.full(b.samples, -1) if isinstance(b, Gap) else b[:, 0] for b in out]
    return np.concatenate(parts)


def due(number):
    return 100 + (number + 1) * SIZE / RATE


@pytest.mark.parametrize("speed", [0.9995, 1, 1.0005])
def test_jitter_and_drift_lose_nothing(speed):
    delays = np.random.default_rng(0).uniform(0, 0.1, 30_000)
    times = np.maximum.accumulate([speed * due(n) + delay for n, delay in enumerate(delays)])
    assert heard((n, time, False) for n, time in enumerate(times)).min() == 0


def test_a_backlog_is_only_late():
    times = [max(due(n), due(150) + 1e-4 * n) if n >= 50 else due(n) for n in range(300)]
    found = heard((n, time, False) for n, time in enumerate(times))
    np.testing.assert_array_equal(found, np.arange(300).repeat(SIZE))


@pytest.mark.parametrize(
    ("lost", "said", "kept"), [(100, True, 0), (100, False, 0), (2, True, 0), (100, True, 5)]
)
def test_after_an_overrun_each_block_is_at_its_true_time(lost, said, kept):
    """``kept`` blocks from before the loss come only when the process runs again."""
    numbers = [*range(50), *range(50 + lost, 300)]
    found = heard(
        (n, max(due(n), due(50 + lost) * (n >= 50 - kept)), said and n == 50 + lost)
        for n in numbers
    )
    expected = np.where(np.isin(np.arange(300), numbers), np.arange(300), -1)
    np.testing.assert_array_equal(found, expected.repeat(SIZE))
