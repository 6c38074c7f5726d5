"""The import paths of earlier releases, which users' programs and copied chapters still name.

No other part of the library uses anything here.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType, SimpleNamespace
from typing import Any

import manifoldreg

# Each old module, and the modules in which its names are now looked up, in this order.
_MOVED = {
    "cohort.building": [],
    "evaluation": [],
    "evaluation.compare": ["study.comparison", "study.methods"],
    "evaluation.model_file": [],
    "evaluation.predictor": [],
    "evaluation.uncertainty": ["study.uncertainty"],
    "plotting.benchmarks": [],
    "plotting.patterns": [],
    "recordings.participants": ["tables.participants", "tables.columns"],
    "source.building": [],
    "workflows": [],
    "workflows.benchmark_report": ["study.benchmark_report"],
    "workflows.model": ["study.model"],
    "workflows.patterns": ["study.patterns"],
    "workflows.prediction_report": ["study.prediction_report"],
}
# Names that changed too.
_RENAMED = {
    "cohort.building.build_cohort": "cohort.updating:update_cohort",
    "evaluation.model_file.load_model": "_released:Predictor.load",
    "evaluation.model_file.save_model": "_released:Predictor.save",
    "evaluation.predictor.Predictor": "_released:Predictor",
    "source.building.build_source_power": "_released:build_source_power",
}
# Functions that showed one part of a report.
_SHOWN = {
    "plotting.benchmarks.show_scores": "benchmark:main",
    "plotting.benchmarks.show_ranking": "benchmark:ranking",
    "plotting.benchmarks.show_rank_curve": "benchmark:rank_curve",
    "plotting.patterns.show_supervised": "patterns:supervised",
    "plotting.patterns.show_cortex": "patterns:cortex",
    "plotting.patterns.show_spread": "patterns:spread",
}


class _Importer:
    """Python's import system asks it for any module that has no file."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        is_ours = package == "manifoldreg" and old in _MOVED
        return ModuleSpec(name, self, is_package=True) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("manifoldreg.")
        for home in reversed(_MOVED[old]):
            for name, value in vars(import_module(f"manifoldreg.{home}")).items():
                if not name.startswith("_"):
                    setattr(module, name, value)
        for path, new in _RENAMED.items():
            if path.startswith(f"{old}."):
                setattr(module, path.rpartition(".")[2], resolve_name(f"manifoldreg.{new}"))
        for path, part in _SHOWN.items():
            if path.startswith(f"{old}."):
                setattr(module, path.rpartition(".")[2], partial(_show, part))


sys.meta_path.append(_Importer())


def _show(part: str, result: Any) -> None:
    blocks = resolve_name(f"manifoldreg.reports.figures.{part}")(result)
    import_module("manifoldreg.reports.display").show_part(result, blocks)


def build_source_power(cohort: str | Path, **settings: Any) -> list[str]:
    """`add_source_power`, which returned its notes."""
    return manifoldreg.add_source_power(cohort, **settings).last_run


class Predictor:
    """A `Model`, as the first release's chapters held it."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.model = model.pipeline
        self.training = SimpleNamespace(**vars(model), target=model.columns.target)

    @classmethod
    def fit(cls, pipeline: Any, cohort: Any, y: Any, held_out: Any) -> "Predictor":
        from manifoldreg.models.covariances import check_covariances
        from manifoldreg.study.design import array_design
        from manifoldreg.study.model import train

        X = check_covariances(cohort.covariances, cohort.subjects, list(cohort.bands))
        is_numbered = held_out["subject"].dtype.kind == "i"
        design = array_design(X, y, names=None if is_numbered else cohort.subjects)
        return cls(train(pipeline, cohort, X, design, held_out))

    @classmethod
    def load(cls, path: str | Path) -> "Predictor":
        return cls(manifoldreg.load_model(path))

    def save(self, path: Path) -> None:
        self._model.save(path, overwrite=True)

    def predict(self, cohort: Any, coverage: float = 0.9, channel_key: Any = None) -> Any:
        table = self._model.predict(cohort, coverage)
        return table.drop(columns=["y_true", "gap", "gap_corrected"], errors="ignore")

    def with_gaps(self, predictions: Any, true: Any) -> Any:
        from manifoldreg.study.gaps import with_gaps

        return with_gaps(predictions, true, self._model.expected_gap(true))
