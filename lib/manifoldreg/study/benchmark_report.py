"""What a benchmark found."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.evaluation.metrics import outputs
from manifoldreg.findings import Finding
from manifoldreg.reported import Illustrated
from manifoldreg.study.benchmark_findings import benchmark_findings
from manifoldreg.study.comparison import Comparison
from manifoldreg.study.design import CohortDesign
from manifoldreg.study.model import Model
from manifoldreg.study.settings import BenchmarkSettings


@dataclass(repr=False)
class BenchmarkReport(Illustrated):
    """What `run_benchmark` returns.

    Attributes
    ----------
    overall : Comparison
        All splits: the folds and their further shuffles. The summary rests on these, and
        ``overall.means()`` gives its scores.
    scores : DataFrame
        The contents of scores.csv: the first shuffle of the folds.
    predictions : DataFrame
        The contents of predictions.csv.
    model : Model or None
        The saved method, fitted on everyone.
    p_value : float or None
        The permutation test of that method.
    monte_carlo : Comparison or None
        The further shuffles alone.
    ranks : DataFrame or None
        The scores at each rank.
    sites : DataFrame or None
        The scores with each site left out.
    """

    report_name = "benchmark"

    cohort: Cohort
    design: CohortDesign
    settings: BenchmarkSettings
    overall: Comparison  # with the baselines, even if they were not asked for
    model: Model | None = None
    ranks: pd.DataFrame | None = None
    sites: pd.DataFrame | None = None
    of_the_run: list[Finding] = field(default_factory=list)  # what `run_benchmark` itself noticed

    @property
    def findings(self) -> list[Finding]:
        of_cohort = self.cohort.flags + self.cohort.findings
        return [*benchmark_findings(self), *of_cohort, *self.of_the_run]

    @cached_property
    def folds(self) -> Comparison:
        """The first shuffle of the folds."""
        return self.overall.of_splits(range(self.settings.cv))

    @cached_property
    def monte_carlo(self) -> Comparison | None:
        """The further shuffles, whose splits follow those of the first."""
        first = self.settings.cv
        count = self.settings.monte_carlo_splits
        return self.overall.of_splits(range(first, first + count)) if count else None

    @property
    def p_value(self) -> float | None:
        return self.overall.p_value

    @property
    def scores(self) -> pd.DataFrame:
        return self._asked_for(self.folds.scores)

    @property
    def predictions(self) -> pd.DataFrame:
        return self._asked_for(self.folds.predictions)

    @property
    def method(self) -> str:
        """The one that the answer is about."""
        return self.settings.model_method or self.settings.methods[-1]

    @cached_property
    def baseline(self) -> str:
        """What the method has to beat: the site or the covariates, unless chance does better."""
        order = list(self.overall.means().index)  # the best first
        rivals = [name for name in ("site", "covariates") if name in order]
        return next(
            (name for name in rivals if order.index(name) < order.index("chance")), "chance"
        )

    @property
    def held_out(self) -> pd.DataFrame:
        """The predictions of `method`."""
        predictions = self.folds.predictions
        return predictions[predictions["method"] == self.method]

    def same_models(self) -> dict[str, str]:
        """Each method that made the very predictions of an earlier one, and that one."""
        first_with: dict[bytes, str] = {}
        twins = {}
        for method, rows in self.folds.predictions.groupby("method", sort=False):
            first = first_with.setdefault(outputs(rows).to_numpy().tobytes(), str(method))
            if first != method:
                twins[str(method)] = first
        return twins

    def _asked_for(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the baselines that only the summary needs."""
        asked = table["method"].isin([*self.settings.methods, *self.design.baselines])
        return table[asked].reset_index(drop=True)
