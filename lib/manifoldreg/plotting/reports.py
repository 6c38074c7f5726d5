"""The three parts of every report, after its summary."""

import html
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import pandas as pd
from IPython.display import display

import manifoldreg
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.plotting import benchmarks, cohorts, patterns, predictions
from manifoldreg.plotting.style import heading, show_table
from manifoldreg.workflows import methods_text
from manifoldreg.workflows.benchmark_report import BenchmarkReport
from manifoldreg.workflows.patterns import Patterns
from manifoldreg.workflows.prediction_report import PredictionReport

Result = Cohort | BenchmarkReport | PredictionReport | Patterns
# For each kind of result: its main figure, its details, and its methods.
_PARTS: dict[type, tuple[Any, Any, Any]] = {
    Cohort: (cohorts.show_overview, cohorts.show_quality, methods_text.of_cohort),
    BenchmarkReport: (benchmarks.show_scores, benchmarks.show_all, methods_text.of_benchmark),
    PredictionReport: (predictions.show_main, predictions.show_all, methods_text.of_prediction),
    Patterns: (patterns.show_main, patterns.show_all, methods_text.of_patterns),
}
_LIBRARIES = ("mne", "numpy", "scipy", "scikit-learn", "pandas", "autoreject")


def show_figure(result: Result) -> None:
    """Show the main figure of a cohort, a benchmark, predictions or patterns."""
    _parts(result)[0](result)


def show_details(result: Result) -> None:
    """Show its other tables and figures, flagged people first."""
    _parts(result)[1](result)


def show_methods(result: Result) -> None:
    """Show its settings, the versions, and a paragraph to paste into a paper."""
    text = _parts(result)[2](result)
    if isinstance(result, Cohort):
        label, settings = result.label, result.settings
    elif isinstance(result, Patterns):
        label, settings = (
            result.cohort.label,
            {"rank": result.rank, "permutations": result.permutations},
        )
    else:
        label, settings = result.cohort.label, asdict(result.settings)
    heading("Settings and versions")
    rows = {name: _as_typed(value) for name, value in settings.items() if name != "band_order"}
    if rows:
        show_table(pd.Series(rows).to_frame("value"), f"{label}. The settings that were used.")
    versions = {"manifoldreg": manifoldreg.__version__, "Python": platform.python_version()}
    versions |= {library: version(library) for library in _LIBRARIES}
    _paragraph(", ".join(f"{name} {number}" for name, number in versions.items()) + ".")
    heading("Methods, for a paper")
    _paragraph(text)


def _paragraph(text: str) -> None:
    markup = f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</p>'
    display({"text/html": markup, "text/plain": text}, raw=True)


def _as_typed(value: Any) -> str:
    if value is None or value == []:
        return "none"
    return str(value).lower() if isinstance(value, bool) else str(value).replace("'", "")


def _parts(result: Result) -> tuple[Any, Any, Any]:
    if type(result) not in _PARTS:
        raise InputError(
            f"There is no report for a {type(result).__name__}. Pass a cohort, or what "
            "run_benchmark, run_prediction or Model.patterns returned."
        )
    return _PARTS[type(result)]
