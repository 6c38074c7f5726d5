"""Our models beside common ones, on both real age cohorts: `python benchmarks/real_age.py`.

It needs the folder that MANIFOLDREG_DATA names. All models get the same three shuffles of ten
folds. book/multikernel.md has the table.
"""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyriemann.tangentspace import TangentSpace
from scipy.io import loadmat
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_limits

import manifoldreg as mr
from manifoldreg.evaluation.splits import make_splits
from manifoldreg.geometry.matrices import Array
from manifoldreg.study.design import training_design


def with_linked_ears(cohort: mr.Cohort) -> mr.Cohort:
    """The Cuban cohort in the reference in which it was recorded."""
    paths = sorted(mr.datasets.folder_of("cuban").rglob("B*_cross.mat"))
    files = [loadmat(path, simplify_cells=True) for path in paths]
    hertz = files[0]["frange"]
    spectra = np.array([file["Mcr"].real for file in files])
    in_bands = [(low <= hertz) & (hertz < high) for low, high in cohort.bands.values()]
    X = np.stack([spectra[..., in_band].sum(axis=-1) for in_band in in_bands], axis=1)
    return replace(cohort, covariances=X, average_reference=False)


def infants(data: Path) -> mr.Cohort:
    """With the faulty session left in."""
    root = data / "ds004577"
    return mr.build_cohort(root, participants=root / "ages.csv", sessions="separate")


class PyRiemann(TransformerMixin, BaseEstimator):
    """Each band's leading principal components, and then pyRiemann's tangent space."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def fit(self, X: Array, y: Array | None = None) -> "PyRiemann":
        self.filters_ = np.linalg.eigh(X.mean(axis=0))[1][..., -self.rank :]
        self.spaces_ = [TangentSpace().fit(band) for band in self._bands(X)]
        return self

    def transform(self, X: Array) -> Array:
        return np.hstack([each.transform(band) for each, band in zip(self.spaces_, self._bands(X))])

    def _bands(self, X: Array) -> Array:
        return (self.filters_.mT @ X @ self.filters_).swapaxes(0, 1)


def log_power(X: Array) -> Array:
    return np.log(np.diagonal(X, axis1=2, axis2=3)).reshape(len(X), -1)


def models(rank: int) -> dict[str, Pipeline]:
    """The trees have scikit-learn's defaults."""
    powers = FunctionTransformer(log_power)
    ridge = RidgeCV(np.logspace(-5, 8, 100))
    return {
        "pyRiemann's tangent space": make_pipeline(PyRiemann(rank), StandardScaler(), ridge),
        "random forest": make_pipeline(powers, RandomForestRegressor(random_state=0)),
        "gradient boosting": make_pipeline(powers, GradientBoostingRegressor(random_state=0)),
        "log power": mr.make_regressor("logdiag", "identity"),
        "multiscale": mr.make_regressor("multiscale"),
        "multikernel": mr.make_regressor("multikernel"),
    }


def errors(cohort: mr.Cohort, target: str, model: Pipeline, shuffles: int = 3) -> Array:
    """Each shuffle's mean absolute error, on the folds that `run_benchmark` takes."""
    cohort, design = training_design(cohort, target)
    X, y = cohort.covariances, design.target
    is_ours = "features" in model.named_steps
    by_fold = []
    for seed in range(shuffles):
        for train, test in make_splits(design, 10, seed):
            options = design.fit_options(train) if is_ours else {}
            fitted = clone(model).fit(X[train], y[train], **options)
            by_fold.append(np.abs(fitted.predict(X[test]) - y[test]).mean())
    return np.reshape(by_fold, (shuffles, -1)).mean(axis=1)


def main() -> None:
    data = Path(os.environ["MANIFOLDREG_DATA"])
    studies = {
        "Cuban, average reference": (mr.datasets.cuban(), "age"),
        "Cuban, linked ears": (with_linked_ears(mr.datasets.cuban()), "age"),
        "infants": (infants(data), "months"),
    }
    print("| cohort | model | error | range of the shuffles | seconds |\n" + "|---" * 5 + "|")
    for study, (cohort, target) in studies.items():
        for name, model in models(int(cohort.ranks.min())).items():
            start = time.perf_counter()
            with threadpool_limits(1):
                found = errors(cohort, target, model)
            seconds = time.perf_counter() - start
            spread = f"{found.min():.2f} to {found.max():.2f}"
            print(
                f"| {study} | {name} | {found.mean():.2f} | {spread} | {seconds:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
