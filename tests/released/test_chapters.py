"""Chapters that users copied from a release must run on this library. Git's history has them."""

import ast
import subprocess
from importlib import import_module
from pathlib import Path

import pytest

from helpers import command
from manifoldreg.cli import chapters

RELEASES = ["5657efd", "b04aad5"]
# Smaller than their defaults, for time. Every line still runs.
SMALLER = {
    ("5657efd", "benchmark"): {"n_subjects": 90, "cv": 3, "monte_carlo_splits": 2,
                               "reference": "arithmetic", "results": "out"},
    ("5657efd", "patterns"): {"n_subjects": 100},
    ("5657efd", "predict"): {"n_subjects": 100},
    ("5657efd", "simulations"): {"n_values": 3},
    ("b04aad5", "age_benchmark"): {"n_subjects": 40, "monte_carlo_splits": 2},
    ("b04aad5", "inverse_model"): {"n_subjects": 30},
    ("b04aad5", "multiscale"): {"n_subjects": 60},
    ("b04aad5", "benchmark"): {"n_subjects": 30, "cv": 3, "monte_carlo_splits": 2,
                               "reference": "arithmetic", "permutations": 9, "results": "out"},
    ("b04aad5", "patterns"): {"n_subjects": 40, "permutations": 9},
    ("b04aad5", "predict"): {"n_subjects": 40},
    ("b04aad5", "real_eeg"): {"repeats": 1},
    ("b04aad5", "simulations"): {"n_values": 3},
}  # fmt: skip


def git(*words):
    done = subprocess.run(["git", *words], cwd=Path(__file__).parents[2], capture_output=True)
    assert not done.returncode, "These tests need the whole history: git fetch --unshallow"
    return done.stdout.decode()


def chapters_of(release):
    paths = git("ls-tree", "--name-only", release, "notebooks/").split()
    return {Path(p).stem: git("show", f"{release}:{p}") for p in paths if p.endswith(".py")}


@pytest.mark.parametrize("release", RELEASES)
def test_what_its_chapters_import_and_their_parameters_are_still_there(release, tmp_path):
    for name, source in chapters_of(release).items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("manifoldreg"):
                exec(ast.unparse(node), {})
        (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")
        then, now = (chapters.read(path) for path in (tmp_path / f"{name}.py", chapters.find(name)))
        assert chapters.parameters(then).keys() <= chapters.parameters(now).keys(), name


@pytest.mark.parametrize("release", RELEASES)
def test_the_names_on_its_api_page_are_still_there(release):
    lines = git("show", f"{release}:book/api.md").splitlines()
    paths = [line.split()[-1].removesuffix("()") for line in lines if line.startswith(".. auto")]
    assert len(paths) > 5
    for module, _, name in (path.rpartition(".") for path in paths):
        assert callable(getattr(import_module(module), name))


def copies():
    """The chapters that differ from today's. `make book` runs those that do not."""
    for release in RELEASES:
        for name, source in chapters_of(release).items():
            if ast.dump(ast.parse(source)) != ast.dump(ast.parse(today(name))):
                yield pytest.param(release, name, source, id=f"{release}-{name}")


def today(name):
    return (chapters.SOURCES / "notebooks" / f"{name}.py").read_text("utf-8")


@pytest.mark.released
@pytest.mark.parametrize(("release", "name", "source"), list(copies()))
def test_a_copied_chapter_still_runs(tmp_path, release, name, source, request):
    (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")
    values = SMALLER.get((release, name), {})
    if name == "real_eeg":
        values = values | {"data": request.getfixturevalue("data") / "ds004504"}
    pairs = [part for pair in values.items() for part in ("-p", *pair)]
    done = command("run", f"{name}.py", *pairs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
