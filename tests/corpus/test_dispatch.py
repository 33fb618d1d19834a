"""What is sent where on a cluster whose GPUs are held or lost, with a mock in Ray's place."""

import functools
from types import SimpleNamespace

import pytest

from torchchord import UsageError
from torchchord.corpus import cluster
from torchchord.corpus.jobs import Job
from torchchord.model.building import ModelSettings
from torchchord.runtime.settings import Request, Settings


class RayError(Exception):
    pass


class RayActorError(RayError):
    pass


class Call:
    def __init__(self, function, *arguments, pending=False):
        self.pending = pending
        self.result = functools.cache(lambda: function(*map(fetched, arguments)))


def fetched(value):
    return value.result() if isinstance(value, Call) else value


class Cluster:
    """It reports one GPU. ``lives`` has the batches that each actor finishes before it dies.

    Any actor after those never gets the GPU.
    """

    exceptions = SimpleNamespace(RayError=RayError, RayActorError=RayActorError)
    get = staticmethod(fetched)

    def __init__(self, *lives):
        self._lives = iter(lives)

    def cluster_resources(self):
        return {"CPU": 1, "GPU": 1}

    def wait(self, calls, **_):
        return [call for call in calls if not call.pending], None

    def remote(self, **options):
        start = self._actor if "num_gpus" in options else Call
        return lambda role: SimpleNamespace(remote=functools.partial(start, role))

    def _actor(self, role, settings):
        life = next(self._lives, None)
        batches, actor = iter(range(life or 0)), type("Actor", (), {})()

        def finish(*parcels):
            if next(batches, None) is None:
                raise RayActorError
            return role(
                Settings(ModelSettings("ogf1"), Request(returns=False), device="cpu")
            ).finish(*parcels)

        for name, function in {"ready": lambda: None, "finish": finish}.items():
            remote = functools.partial(Call, function, pending=life is None)
            setattr(actor, name, SimpleNamespace(remote=remote))
        return actor


def run(ray, device, folder):
    jobs = [Job(str(folder / "song0.wav")), *(Job(str(folder / f"{n}.wav")) for n in range(79))]
    dispatcher = cluster._Dispatcher(
        ray, Settings(ModelSettings("ogf1"), Request(returns=False), device=device), jobs
    )
    outcomes = list(dispatcher.outcomes())
    assert sorted(outcome.job for outcome in outcomes) == sorted(jobs)
    assert [bool(outcome.data) for outcome in outcomes if outcome.job == jobs[0]] == [True]
    assert not any("worker failed" in (outcome.error or "") for outcome in outcomes)


@pytest.mark.parametrize("lives", [(), (0,), (1,), (0, 1, 99)], ids=str)
def test_the_cores_finish_what_a_held_or_lost_gpu_cannot(lives, labelled):
    run(Cluster(*lives), "auto", labelled)


def test_a_run_that_needs_a_gpu_takes_the_next_or_ends_with_the_reason(labelled, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.01)
    run(Cluster(1, 0, 99), "cuda", labelled)
    for lives in ((), (1,)):
        with pytest.raises(UsageError, match="no free GPU"):
            run(Cluster(*lives), "cuda", labelled)
