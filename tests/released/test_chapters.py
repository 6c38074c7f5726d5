"""Chapters that users copied from a release must run on this library. Git's history has them."""

import ast
import subprocess
from functools import cache
from importlib import import_module
from inspect import signature
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, command
from manifoldreg.cli import chapters
from manifoldreg.simulation import simulate_forward, write_camcan

RELEASES = ["5657efd", "b04aad5", "331af97"]
# The smallest sizes at which every call still runs. A chapter gets those that it declares.
SMALL = {
    "n_subjects": 20, "n_seeds": 1, "n_values": 2, "n_folds": 2, "repeats": 1, "cv": 2,
    "monte_carlo_splits": 2, "permutations": 3, "reference": "arithmetic", "results": "out",
}  # fmt: skip
LARGER = {"brain_age": {"n_subjects": 30}}  # it recentres on ten subjects over 55
REAL_DATA = {"real_eeg": "ds004504", "real_study": "ds004577"}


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


@pytest.mark.parametrize(
    ("chapter", "function"), [("covariances", mr.build_cohort), ("predict", mr.run_prediction)]
)
def test_a_chapter_that_reads_a_signature_has_every_name_in_it(tmp_path, chapter, function):
    (tmp_path / "old.py").write_text(chapters_of("331af97")[chapter], encoding="utf-8")
    declared = chapters.parameters(chapters.read(tmp_path / "old.py"))
    assert signature(function).parameters.keys() <= declared.keys()


def copies():
    """The chapters that differ from today's. `make book` runs those that do not."""
    for release in RELEASES:
        for name, source in chapters_of(release).items():
            if ast.dump(ast.parse(source)) != ast.dump(ast.parse(today(name))):
                yield pytest.param(release, name, source, id=f"{release}-{name}")


def today(name):
    return (chapters.SOURCES / "notebooks" / f"{name}.py").read_text("utf-8")


class WithoutVerdicts(ast.NodeTransformer):
    """An assertion's calls still run, but its verdict is dropped: a correction may change it."""

    def visit_Assert(self, node):
        return ast.copy_location(ast.Expr(node.test), node)


def run_as_script(path, values):
    """Run the cells in this process, which spares each chapter a kernel and its imports."""
    namespace = {"__name__": "__main__"}
    for number, cell in enumerate(chapters.read(path).cells):
        if cell.cell_type != "code":
            continue
        statements = WithoutVerdicts().visit(ast.parse(cell.source)).body
        if statements:  # as in Jupyter, a bare value is shown
            exec(compile(ast.Interactive(statements), f"cell {number}", "single"), namespace)
        if "parameters" in cell.metadata.get("tags", []):
            namespace.update(values)


def every_third_subject(dataset, folder):
    """Links to the dataset's files, without those of most subjects."""
    left_out = sorted({path.name for path in dataset.rglob("sub-*") if path.is_dir()})
    del left_out[::3]
    for path in dataset.rglob("*"):
        if path.is_file() and not set(path.parts) & set(left_out):
            link = folder / path.relative_to(dataset)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)
    return folder


@cache
def one_forward():
    """Stands in for every position of the head, as MNE takes seconds for each."""
    return simulate_forward(0)


@pytest.mark.released
@pytest.mark.filterwarnings("ignore")  # small cohorts draw warnings that the full ones do not
@pytest.mark.usefixtures("subjects_drawn_once")
@pytest.mark.parametrize(("release", "name", "source"), list(copies()))
def test_a_copied_chapter_still_runs(tmp_path, monkeypatch, release, name, source, request):
    path = tmp_path / f"{name}.py"
    path.write_text(source, encoding="utf-8")
    declared = chapters.parameters(chapters.read(path))
    values = {key: value for key, value in SMALL.items() if key in declared}
    values |= LARGER.get(name, {})
    if name in REAL_DATA:
        dataset = request.getfixturevalue("data") / REAL_DATA[name]
        values["data"] = str(every_third_subject(dataset, tmp_path / "data"))
        monkeypatch.delenv("MANIFOLDREG_DATA")  # or real_eeg would add three larger cohorts
    monkeypatch.setitem(write_camcan.__kwdefaults__, "seconds", 35.0)
    monkeypatch.setattr("manifoldreg.simulation.simulate_forward", lambda seed: one_forward())
    monkeypatch.setattr("manifoldreg.models.embeddings._LARGE", 0)  # a large cohort's tolerance
    # A slider's frames are drawn, but as with a script's other figures, not turned into pixels.
    monkeypatch.setattr("manifoldreg.plotting.output.Picture.images", lambda self, dpi=0: "")
    monkeypatch.chdir(tmp_path)
    run_as_script(path, values)
    plt.close("all")


@pytest.mark.released
def test_the_command_runs_a_copied_chapter_with_its_own_way_of_declaring_types(tmp_path):
    (tmp_path / "mine.py").write_text(chapters_of("331af97")["benchmark"], encoding="utf-8")
    np.save(tmp_path / "X.npy", ageing_cohort(20).covariances)
    ageing_cohort(20).participants.to_csv(tmp_path / "t.csv", index_label="id")
    words = "-p cohort X.npy -p participants t.csv -p quick true -p rank 2,4 -p cv 2"
    done = command("run", "mine.py", *words.split(), cwd=tmp_path)
    assert done.returncode == 0 and "In 20 subjects" in done.stdout, done.stderr
