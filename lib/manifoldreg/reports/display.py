"""A result's whole report: in Jupyter, as figures, or as an HTML file."""

import platform
from collections.abc import Iterable, Iterator
from dataclasses import replace
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import manifoldreg
from manifoldreg import storage
from manifoldreg.cohort.acquisition import applied_settings
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.plotting.output import Block, Heading, Picture, Table, Text, show_blocks
from manifoldreg.reports.figures.cohort import source_power
from manifoldreg.reports.page import html_page
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.patterns import Patterns
from manifoldreg.study.prediction_report import PredictionReport

Result = Cohort | BenchmarkReport | PredictionReport | Patterns
_LIBRARIES = ("mne", "numpy", "scipy", "scikit-learn", "pandas", "autoreject")
_SEAL = b"<!-- manifoldreg report "


def show_figure(result: Result) -> None:
    """Show the main figure of a report in Jupyter. In a script, use ``result.figures()``.

    Parameters
    ----------
    result : Cohort, BenchmarkReport, PredictionReport or Patterns
        The result to show.

    Examples
    --------
    >>> mr.plotting.show_figure(mr.simulate_cohort(3))
    [Figure] Simulated. Each subject's amplitude in each band...
    """
    show_part(result, _part(result, "figures").main(result))


def show_details(result: Result) -> None:
    """Show the other tables and figures of a report in Jupyter.

    Parameters
    ----------
    result : Cohort, BenchmarkReport, PredictionReport or Patterns
        The result to show.

    Examples
    --------
    >>> mr.plotting.show_details(mr.simulate_cohort(3))
    Distance from the cohort...
    """
    show_part(result, _part(result, "figures").details(result))


def show_methods(result: Result) -> None:
    """Show the settings, the software versions, and a Methods paragraph to paste into a paper.

    Parameters
    ----------
    result : Cohort, BenchmarkReport, PredictionReport or Patterns
        The result to describe.

    Examples
    --------
    >>> mr.plotting.show_methods(mr.simulate_cohort(3))
    Settings and versions...For each of 3 subjects we computed covariances...
    """
    show_part(result, _methods(result))


def show_source_power(cohort: Cohort) -> None:
    """Show the median source amplitude on the cortex.

    Parameters
    ----------
    cohort : Cohort
        A cohort with source power.

    Examples
    --------
    >>> mr.plotting.show_source_power(mr.simulate_cohort(2, source_power=True))
    [Figure] Simulated. The median over subjects...
    """
    show_part(cohort, source_power(cohort))


def show_part(result: Result, blocks: Iterable[Block]) -> None:
    """Display some blocks of this result's report."""
    show_blocks(_labelled(result, blocks))


def _labelled(result: Result, blocks: Iterable[Block]) -> Iterator[Block]:
    """Each caption opens with the cohort's label, so that no simulation passes for real data."""
    cohort = result if isinstance(result, Cohort) else result.cohort
    for block in blocks:
        if not isinstance(block, Text):
            block = replace(block, caption=f"{cohort.label}. {block.caption}")
        yield block


def figures(result: Result) -> dict[str, Figure]:
    """The work of a result's own `figures`."""
    with matplotlib.rc_context():  # the caller's own plots keep their style
        return {
            block.name: block.figures[0] for block in _drawn(result) if isinstance(block, Picture)
        }


def save_html(result: Result, path: Path, overwrite: bool) -> None:
    """The work of a result's own `save_html`."""
    if isinstance(result, Cohort):
        result = replace(result, last_run=[])  # so that the same cohort gives the same page
    title = result.report_name.capitalize()
    with matplotlib.rc_context():
        blocks = _labelled(result, [*_drawn(result), *_methods(result)])
        body = [block.html() for block in blocks]
    content = html_page([f"<h1>{title}</h1>", result._repr_html_(), *body], title).encode()
    if not _may_write(path, overwrite):
        raise InputError(
            f"{path} exists, and is not a report as we wrote it. Choose another name, or pass "
            "overwrite=True."
        )
    storage.make_folder(path.parent)
    storage.write_bytes(path, _sealed(content))


def _sealed(content: bytes) -> bytes:
    """The page with its checksum, by which a later call knows that it may replace the file."""
    return content + _SEAL + f"{sha256(content).hexdigest()} -->\n".encode()


def _may_write(path: Path, overwrite: bool) -> bool:
    """Without `overwrite`, only a report of ours that nobody has edited may be replaced."""
    if path.is_dir():
        return False
    if overwrite or not path.exists():
        return True
    page = path.read_bytes()
    content, _, _ = page.rpartition(_SEAL)
    return page == _sealed(content)


def _drawn(result: Result) -> Iterator[Block]:
    """The report's figures and tables, with the main figure first."""
    part = _part(result, "figures")
    yield from part.main(result)
    yield from part.details(result)
    if isinstance(result, Cohort) and result.source_power is not None:
        yield from source_power(result)


def _methods(result: Result) -> Iterator[Block]:
    """The end of every report: the settings, the versions and the Methods paragraph."""
    paragraph = " ".join(_part(result, "text").methods(result))
    if isinstance(result, Cohort):
        settings = result.settings
        if settings:  # a cohort that was made from arrays has none
            settings = applied_settings(settings, str(result.sensor), result.records)
    else:
        settings = vars(result.settings)
    yield Heading("Settings and versions")
    rows = {name: _as_typed(value) for name, value in settings.items() if value not in (None, [])}
    if rows:
        yield Table(pd.Series(rows).to_frame("value"), "The settings that were used.")
    ours = f"manifoldreg {manifoldreg.__version__}"
    libraries = ", ".join(f"{library} {version(library)}" for library in _LIBRARIES)
    yield Text(f"{ours}, Python {platform.python_version()}, {libraries}.")
    yield Heading("Methods, for a paper")
    yield Text(f"{paragraph} The analysis used {ours}, after Sabbagh et al. (2019).")


def _as_typed(value: Any) -> str:
    """The value as it is typed after -p."""
    return str(value).lower() if isinstance(value, bool) else str(value).replace("'", "")


def _part(result: Result, part: str) -> Any:
    """The module that gives this result's "text" or its "figures"."""
    if not isinstance(result, Result):
        raise InputError(
            f"There is no report for a {type(result).__name__}. Pass a cohort, or what "
            "run_benchmark, run_prediction or Model.patterns returned."
        )
    return result._report(part)
