"""The counts must not depend on where the trials run, nor on what happens to them on the way."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import attrs
import pytest
from factorgraph_models import CDMA
from support import UserLaplace

import factorgraph as fg
from factorgraph.experiments import workers

#: Fifty times as many as have finished when a kill is sent, so that it lands part way.
TRIALS = 800
MODEL, SETTINGS = CDMA(users=200, chips=800), {"ansatze": ["rs", "bp"], "trials": TRIALS, "seed": 3}
COMMAND = f"simulate cdma --users 200 --chips 800 --ansatz rs --ansatz bp --trials {TRIALS} --seed 3 --json"


def counts(study):
    return [(row.bit_errors, row.trials, row.ber_by_iteration.tolist()) for row in study.results]


@pytest.fixture(scope="module")
def expected():
    return counts(fg.simulate(MODEL, **SETTINGS))


def stored_trials(store):
    try:
        return sum(row.trials for row in fg.load_store(store).results[:1])
    except ValueError:
        return 0


def wait_for_some_trials(store):
    deadline = time.monotonic() + 120
    while stored_trials(store) < 16:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def start(store, *more):
    command = [sys.executable, "-m", "factorgraph", *COMMAND.split(), "--workers", "2", "--store", store, *more]
    # A test run started in the background ignores Ctrl-C, and its children would too unless a handler is set.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, process_group=0)
    finally:
        signal.signal(signal.SIGINT, before)


def test_two_workers(expected):
    assert counts(fg.simulate(MODEL, **SETTINGS, workers=2)) == expected
    one, two = (fg.simulate(MODEL, **SETTINGS, errors=1500, workers=workers) for workers in (1, 2))
    assert counts(one) == counts(two) != expected


def test_a_run_that_is_killed_resumes(tmp_path, expected):
    store = tmp_path / "runs.sqlite"
    process = start(store)
    wait_for_some_trials(store)
    process.kill()
    # The pipes close only once the orphaned workers have gone too.
    process.communicate(timeout=60)
    assert 16 <= stored_trials(store) < TRIALS
    rows = json.loads(start(store).communicate(timeout=120)[0])["results"]
    assert [(row["bit_errors"], row["trials"], row["ber_by_iteration"]) for row in rows] == expected


def test_ctrl_c_on_the_command_line(tmp_path):
    process = start(tmp_path / "runs.sqlite", "--trials", "1000000")
    wait_for_some_trials(tmp_path / "runs.sqlite")
    os.killpg(process.pid, signal.SIGINT)
    output, errors = process.communicate(timeout=60)
    assert (process.returncode, json.loads(output)["interrupted"]) == (130, True)
    assert json.loads(output)["results"][0]["trials"] >= 8
    assert "interrupted" in errors


def test_dask_with_a_worker_killed_part_way(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    store, at_the_kill = tmp_path / "runs.sqlite", []
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            wait_for_some_trials(store)
            os.kill(victim, signal.SIGKILL)
            at_the_kill.append(stored_trials(store))

        killer = threading.Thread(target=kill)
        killer.start()
        assert counts(fg.simulate(MODEL, **SETTINGS, client=client, store=store)) == expected
        killer.join()
        assert at_the_kill[0] < TRIALS
        assert counts(fg.simulate(MODEL, trials=2, client=cluster)) == counts(fg.simulate(MODEL, trials=2))
        by_address = fg.simulate(MODEL, trials=16, client=cluster.scheduler_address)
        assert counts(by_address) == counts(fg.simulate(MODEL, trials=16))
    with pytest.raises(ValueError, match=r"client must be a Dask client, cluster or address, not 2; .* pass workers="):
        fg.simulate(MODEL, trials=2, client=2)


def fatal_model(marker, deaths):
    """A model whose trial 20 kills the worker that draws it, so many times."""
    parent = os.getpid()

    @attrs.frozen
    class Fatal(CDMA):
        def sample(self, seed, **options):
            log = Path(marker)
            if os.getpid() != parent and seed.spawn_key == (20,) and len(log.read_text()) < deaths:
                log.write_text(log.read_text() + "x")
                os.kill(os.getpid(), signal.SIGKILL)
            return CDMA.sample(self, seed, **options)

    marker.write_text("")
    return Fatal(users=50, chips=200)


def test_a_local_worker_that_is_killed(tmp_path):
    model = fatal_model(tmp_path / "deaths", 1)
    assert counts(fg.simulate(model, "rs", trials=100, workers=2)) == counts(fg.simulate(model, "rs", trials=100))
    assert (tmp_path / "deaths").read_text() == "x"


def assert_what_finished_is_kept(model, store, **where):
    with pytest.raises(ChildProcessError, match="workers kept dying") as caught:
        fg.simulate(model, "rs", trials=24, store=store, **where)
    assert caught.value.study.interrupted
    assert 8 <= caught.value.study["rs"].trials == stored_trials(store) < 24
    assert counts(fg.simulate(model, "rs", trials=24, store=store)) == counts(fg.simulate(model, "rs", trials=24))


def test_local_workers_that_keep_dying(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "MOST_LOSSES", 2)
    assert_what_finished_is_kept(fatal_model(tmp_path / "deaths", 99), tmp_path / "runs.sqlite", workers=2)
    assert (tmp_path / "deaths").read_text() == "xx"


def test_dask_workers_that_keep_dying(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 1}, **options
        ) as cluster,
        cluster.get_client() as client,
    ):
        assert_what_finished_is_kept(fatal_model(tmp_path / "deaths", 99), tmp_path / "runs.sqlite", client=client)


def test_classes_from_a_notebook_reach_the_workers():
    notebook = {"__name__": "__main__", "attrs": attrs, "fg": fg, "CDMA": CDMA}
    source = """
import numpy as np
@attrs.frozen
class Noise(fg.AdditiveNoise):
    scale: float
    def log_density(self, noise): return -abs(noise) / self.scale - np.log(2 * self.scale)
    def sample(self, rng, shape): return rng.laplace(0, self.scale, shape)
@attrs.frozen
class Mine(CDMA):
    def true_likelihood(self): return Noise(0.4)
"""
    exec(source, notebook)
    model = notebook["Mine"](users=30, chips=120)
    there = fg.simulate(model, notebook["Noise"](0.4), trials=16, workers=2)
    assert counts(there) == counts(fg.simulate(model, UserLaplace(0.4), trials=16))
    assert there.results[0].bit_errors > 0


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install .*\[cluster\]"):
        fg.simulate(MODEL, trials=1, client=object())
