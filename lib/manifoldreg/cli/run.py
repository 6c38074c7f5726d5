"""`manifoldreg run`: one chapter on the user's data, with a report beside the results."""

import shlex
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
import yaml
from nbformat import NotebookNode

from manifoldreg import storage
from manifoldreg.cli import chapters
from manifoldreg.cli.execute import execute, own_kernel, tidy
from manifoldreg.cli.plain import PlainNotebooks
from manifoldreg.errors import InputError, check_choice
from manifoldreg.jobs.written import WrittenFiles, free_stem
from manifoldreg.parameters import FIGURE_FOLDER, parse
from manifoldreg.reports import page

_BUILD_COHORTS = ("covariances", "source_power")


def run(chapter: str, typed: list[list[str]], output: Path | None) -> Path:
    path = chapters.find(chapter)
    notebook = chapters.read(path)
    declared = chapters.parameters(notebook)
    values = read_values(typed, declared)
    # A chapter with results writes there; any other writes beside the cohort.
    has_results = "results" in declared
    if has_results:
        beside = values.get("results")
        folder = output or Path(beside or ".").expanduser()
    else:
        beside = values.get("cohort")
        folder = output or _folder_of_cohort(beside)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a folder is needed. Choose another name.")
    if has_results and not beside and values.keys() & {"cohort", "model"}:
        print("No results folder was given, so only the report is kept.", file=sys.stderr)
    writes_data = has_results or path.stem in _BUILD_COHORTS
    is_beside_data = bool(beside) and folder.resolve() == Path(str(beside)).expanduser().resolve()
    describes_folder = writes_data and is_beside_data

    with TemporaryDirectory() as scratch, TemporaryDirectory() as figures:
        executed = Path(scratch, "executed.ipynb")
        streams = {"log_output": True, "stdout_file": sys.stdout, "stderr_file": sys.stderr}
        stored = None if values else chapters.stored(chapter)
        try:
            if stored:
                print("The data are not here, so the report has stored outputs.", file=sys.stderr)
                nbformat.write(stored, executed)
            else:
                with storage.reporting_full_disk(executed), own_kernel({FIGURE_FOLDER: figures}):
                    execute(notebook, executed, values, **streams)
        except InputError:
            if folder.is_dir() and (output or beside):
                with suppress(InputError, OSError, ValueError):  # the first error says more
                    files = {"ipynb": nbformat.writes(_read(executed)).encode()}
                    _write_report(folder, f"{path.stem}-failed", files, describes_folder)
            raise
        notebook = _read(executed)
        files = {file.name: file.read_bytes() for file in Path(figures).iterdir()}
    if _interrupted(notebook):
        raise KeyboardInterrupt

    words = ["manifoldreg", "run", chapter]
    for name, text in typed:
        words += ["-p", name, text]
    files["ipynb"] = nbformat.writes(notebook).encode()
    plain = PlainNotebooks(chapters.SOURCES).convert(notebook)
    files["html"] = page.render(plain, path.stem, " ".join(map(_quoted, words))).encode()
    storage.make_folder(folder)
    if describes_folder:  # the plain name is for the report of what the folder now holds
        WrittenFiles(folder).rename_report(path.stem, path.stem)
    stem = _write_report(folder, path.stem, files, describes_folder)
    for answer in page.answers(notebook):
        print(answer)
    return folder / f"{stem}.html"


def _write_report(folder: Path, stem: str, files: dict[str, bytes], describes_folder: bool) -> str:
    """Write the `files`, given by their endings, under a stem that is free, and return that stem.

    A report that describes the folder is recorded, so that a later run can replace it.
    """
    stem = free_stem(folder, stem)
    for ending, content in files.items():
        if describes_folder:
            WrittenFiles(folder).write(f"{stem}.{ending}", content)
        else:
            storage.write_bytes(folder / f"{stem}.{ending}", content)
    return stem


def _quoted(word: str) -> str:
    """In double quotes, which Windows understands too, unless a Unix shell would look inside."""
    quoted = shlex.quote(word)
    if quoted == word or set(word) & set('"$`!'):
        return quoted
    return f'"{word}"'


def read_values(typed: list[list[str]], declared: dict[str, chapters.Parameter]) -> dict[str, Any]:
    """Convert the typed pairs of name and text to the types that the notebook declares."""
    values = {}
    for name, text in typed:
        check_choice("parameter", name, declared)
        if name in values:
            raise InputError(f"The parameter {name} is given twice. Give it once.")
        if len(text) > 1 and text[0] == text[-1] == "'":  # Windows' cmd.exe leaves these quotes on
            text = text[1:-1]
        annotation = declared[name].annotation
        values[name] = parse(name, text, annotation) if annotation else yaml.safe_load(text)
    return values


def _folder_of_cohort(cohort: str | None) -> Path:
    """A stored cohort itself, the folder of an array file, or else the current folder."""
    if not cohort or str(cohort).startswith("{"):  # as in {paris: DIR, oslo: DIR}
        return Path()
    path = Path(cohort).expanduser()
    return path.parent if path.is_file() and path.suffix in (".npy", ".npz") else path


def _read(executed: Path) -> NotebookNode:
    return tidy(nbformat.read(executed, as_version=4))


def _interrupted(notebook: NotebookNode) -> bool:
    """Whether the notebook has a code cell that was never run."""
    return any(
        cell.cell_type == "code" and cell.source and cell.execution_count is None
        for cell in notebook.cells
    )
