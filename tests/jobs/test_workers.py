import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import manifoldreg as mr
from helpers import (
    ageing_cohort,
    eeg_raw,
    write_eeg_folder,
)
from manifoldreg.cohort import plan
from manifoldreg.cohort.folder import attempt
from manifoldreg.jobs import workers
from manifoldreg.jobs.workers import run_all

# Subject b waits for a file named "go", so the run can be caught halfway.
RUN = """
import pathlib, signal, time, numpy
from manifoldreg import storage
from manifoldreg.cohort.folder import SubjectFolder
from manifoldreg.jobs.store import Job
signal.signal(signal.SIGINT, signal.default_int_handler)
def job(wait):
    while wait and not pathlib.Path("go").exists():
        time.sleep(0.05)
    return {"x": numpy.ones(3)}, {}
store = SubjectFolder(pathlib.Path("out"))
with storage.locked(store.folder):
    jobs = {name: Job("stamp", lambda wait=name == "b": job(wait)) for name in "abc"}
    manifest = {"dataset": None, "settings": {}, "pooled_as_asked": False, "layout": {}}
    print(store.update(manifest | {"site_files": {}}, jobs, 1, None))
"""


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_run_loses_nothing_and_a_second_run_is_kept_out(tmp_path, stop):
    command, options = [sys.executable, "-c", RUN], {"cwd": tmp_path, "text": True}
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as first:
        try:
            wait_until((tmp_path / "out" / "a.npz").exists)
            second = subprocess.run(command, capture_output=True, **options)
            children = psutil.Process(first.pid).children(recursive=True)
        finally:
            first.send_signal(stop)
    assert "Another run is writing" in second.stderr
    wait_until(lambda: all(map(is_gone, children)))
    assert [path.name for path in (tmp_path / "out").glob("*.npz")] == ["a.npz"]

    (tmp_path / "out" / f".{'0a' * 16}.partial").write_text("as if killed while writing")
    (tmp_path / "out" / ".mine.partial").write_text("the user's own")
    (tmp_path / "go").touch()
    assert (
        "'computed': 2, 'reused': 1"
        in subprocess.run(command, capture_output=True, **options).stdout
    )
    assert [path.name for path in (tmp_path / "out").glob("*.partial")] == [".mine.partial"]


def test_a_dead_worker_loses_only_its_own_subject():
    work = {
        "a": partial(abs, -1),
        "dies": partial(os._exit, 9),
        "raises": partial(attempt, "raises", partial(int, "x"), {}),
    }
    outcomes = dict(run_all(work | {"z": partial(abs, -2)}, n_jobs=2))
    assert (outcomes["a"], outcomes["z"]) == (1, 2)
    assert "worker process died" in outcomes["dies"] and "ValueError" in outcomes["raises"]


@pytest.mark.parametrize("where", [{}, {"are_small": True}, {"shared": "input"}])
def test_work_gets_one_blas_thread_whatever_the_user_has_set(monkeypatch, where):
    def threads(*_):
        import numpy  # noqa: F401

        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    with threadpool_limits(2):
        assert threads() == {2}
        assert dict(run_all({"a": threads}, **where))["a"] == {1}


def test_only_a_large_recording_gets_a_process_of_its_own(monkeypatch):
    started = []
    one_worker = workers._one_worker
    monkeypatch.setattr(workers, "_one_worker", lambda pipe: started.append(1) or one_worker(pipe))
    raws, bands = {"a": eeg_raw(seconds=12)}, {"alpha": [8, 15]}
    here = mr.build_cohort(raws, bands=bands)
    assert not started
    monkeypatch.setattr(plan, "_SMALL", raws["a"].get_data().nbytes)
    assert (mr.build_cohort(raws, bands=bands).covariances == here.covariances).all() and started


@pytest.fixture
def scheduler(tmp_path):
    """A real scheduler and two worker processes, on loopback."""
    import json

    file, dask = tmp_path / "scheduler.json", [sys.executable, "-m", "dask"]
    shared = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        str(file),
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    logs = [(tmp_path / f"{number}.log").open("w") for number in range(3)]
    processes = [
        subprocess.Popen(dask + c + shared, stderr=log, cwd=tmp_path)
        for c, log in zip(commands, logs)
    ]
    try:
        wait_until(
            lambda: all("Registered to" in (tmp_path / f"{n}.log").read_text() for n in (1, 2))
        )
        yield json.loads(file.read_text())["address"], {process.pid for process in processes[1:]}
    finally:
        for process, log in zip(processes, logs):
            process.kill()
            process.wait()
            log.close()


@pytest.mark.slow
def test_dask_and_local_workers_give_identical_results(tmp_path, scheduler):
    address, worker_ids = scheduler
    assert (
        set(dict(run_all({str(n): os.getpid for n in range(20)}, scheduler=address)).values())
        == worker_ids
    )
    write_eeg_folder(tmp_path / "raw", 5)
    (tmp_path / "raw" / "broken_raw.fif").write_text("not FIF")
    build = partial(mr.build_cohort, tmp_path / "raw", pattern="{subject}_raw.fif")
    local, remote = build(tmp_path / "local", n_jobs=2), build(tmp_path / "dask", scheduler=address)
    assert len(remote.subjects) == 5 and (local.covariances == remote.covariances).all()
    assert local.missing == remote.missing and list(remote.missing) == ["broken"]


@pytest.mark.slow
def test_a_benchmark_on_dask_survives_a_killed_worker_unchanged(tmp_path, scheduler):
    address, worker_ids = scheduler
    cohort, settings = ageing_cohort(40), {"cv": 4, "permutations": 19, "progress": False}

    def kill_one():
        wait_until(lambda: any(tmp_path.glob("out/.progress/*.npz")))
        os.kill(min(worker_ids), signal.SIGKILL)

    killer = threading.Thread(target=kill_one)
    killer.start()
    remote = mr.run_benchmark(cohort, results=tmp_path / "out", scheduler=address, **settings)
    killer.join()
    local = mr.run_benchmark(cohort, **settings)
    assert remote.predictions.equals(local.predictions) and remote.p_value == local.p_value
    assert remote.monte_carlo.scores.equals(local.monte_carlo.scores)


@pytest.mark.slow
def test_another_version_and_a_lost_scheduler_each_give_a_sentence(scheduler, monkeypatch):
    address, _ = scheduler
    with monkeypatch.context() as patch, pytest.raises(mr.InputError, match=r"this run 0\.0\.1"):
        patch.setattr(mr, "__version__", "0.0.1")
        dict(run_all({"a": os.getpid}, scheduler=address))
    (process,) = (p for p in psutil.Process().children() if "scheduler" in p.cmdline())
    with pytest.raises(mr.InputError, match=f"{address}.*went away"):
        dict(run_all({"a": partial(os.kill, process.pid, signal.SIGKILL)}, scheduler=address))


@pytest.mark.slow
def test_a_worker_ends_with_its_parent_where_an_orphan_keeps_its_parents_number(tmp_path):
    """That is so on Windows."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nn = os.getppid()\nos.getppid = lambda: n"
    )
    script = "import functools, os, time; from manifoldreg.jobs.workers import run_all\n"
    script += "for _, pid in run_all({'a': os.getpid, 'b': functools.partial(time.sleep, 99)}):\n"
    script += "    print(pid, flush=True)"
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, **options) as run:
        worker = psutil.Process(int(run.stdout.readline()))
        run.kill()
    wait_until(lambda: is_gone(worker))
