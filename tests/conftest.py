"""Slow imports wait in the fixtures, since pytest reads this file before it starts its workers."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import manifoldreg as mr

os.environ["MNE_LOGGING_LEVEL"] = "WARNING"
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    gc.freeze()  # or each search for garbage would go through all the imported modules


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def subjects_drawn_once(tmp_path_factory, monkeypatch):
    """For examples and chapters, dozens of which simulate the same few subjects."""
    from manifoldreg.simulation.reuse import SHARED_FOLDER

    folder = tmp_path_factory.getbasetemp() / "simulated"
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv(SHARED_FOLDER, str(folder))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real test data."""
    if not os.environ.get("MANIFOLDREG_DATA"):
        pytest.skip("MANIFOLDREG_DATA is not set, so there is no real data to test on")
    return Path(os.environ["MANIFOLDREG_DATA"]).resolve()


@pytest.fixture(scope="session")
def infants(data):
    """ds004577, from its raw files with every default.

    Mark its tests `xdist_group("infants")`, so that only one worker builds it.
    """
    root = data / "ds004577"
    return mr.build_cohort(root, participants=root / "ages.csv", sessions="separate")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("MANIFOLDREG_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped, which CI forbids: {report.longrepr}"
    return report


@pytest.fixture
def build(tmp_path):
    """Build a cohort from the folder raw, with the cleaning that users get by default."""

    def build(pattern=None, root="raw", out="out", table=None, **settings):
        return mr.build_cohort(
            tmp_path / root, tmp_path / out, pattern=pattern, participants=table, **settings
        )

    (tmp_path / "raw").mkdir()
    return build
