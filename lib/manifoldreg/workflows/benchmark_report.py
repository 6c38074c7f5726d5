"""What a benchmark found, and how to say it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import listing
from manifoldreg.evaluation.compare import Comparison
from manifoldreg.evaluation.uncertainty import paired_differences
from manifoldreg.summary import Summary, people, unit_of
from manifoldreg.workflows.model import Model
from manifoldreg.workflows.settings import BenchmarkSettings
from manifoldreg.workflows.study import Study


@dataclass(repr=False)
class BenchmarkReport:
    """What `run_benchmark` returns.

    Attributes
    ----------
    scores : DataFrame
        The contents of scores.csv.
    predictions : DataFrame
        The contents of predictions.csv.
    model : Model or None
        The saved method, fitted on everyone.
    p_value : float or None
        How often shuffled targets did as well with that method.
    monte_carlo : Comparison or None
        The random splits.
    ranks : DataFrame or None
        The scores at each rank.
    sites : DataFrame or None
        The scores with each site left out.
    """

    study: Study
    settings: BenchmarkSettings
    folds: Comparison  # with chance, even if it was not asked for
    model: Model | None
    monte_carlo: Comparison | None = None
    ranks: pd.DataFrame | None = None
    sites: pd.DataFrame | None = None
    p_value: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def cohort(self) -> Cohort:
        return self.study.cohort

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

    def same_models(self) -> dict[str, str]:
        """Each method that made the very predictions of an earlier one, and that one."""
        outputs = self.folds.predictions.filter(regex=r"^(y_pred$|p_)").select_dtypes("number")
        seen: dict[bytes, str] = {}
        twins = {}
        for method, rows in outputs.groupby(self.folds.predictions["method"], sort=False):
            if (first := seen.setdefault(rows.to_numpy().tobytes(), str(method))) != method:
                twins[str(method)] = first
        return twins

    def summary(self) -> Summary:
        """The answer in a few sentences, and any warnings."""
        sentences = [self._accuracy()]
        if self.method != "chance":
            sentences.append(self._against("covariates" if self.study.covariates else "chance"))
            sentences += self._rival() + self._across_sites()
        warnings = [*self._site_warning(), *self.cohort.summary().warnings, *self.notes]
        return Summary(" ".join(sentences), warnings)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _asked_for(self, table: pd.DataFrame) -> pd.DataFrame:
        asked = table["method"].isin([*self.settings.methods, "covariates"])
        return table[asked].reset_index(drop=True)

    def _score(self, value: float) -> str:
        if self.folds.metric == "auc":
            return f"{value:.2f}"
        return f"{value:#.3g}".rstrip(".") + unit_of(self.settings.target)

    def _accuracy(self) -> str:
        means, metric = self.folds.means(), self.folds.metric
        own, chance = (self._score(means.loc[name, metric]) for name in (self.method, "chance"))
        persons, rows = len(set(self.cohort.persons)), len(self.cohort.subjects)
        who = people(rows) if persons == rows else f"{rows} visits of {people(persons)}"
        if self.settings.groups and self.study.groups is not None:
            who = f"{rows} rows in {len(set(self.study.groups))} groups"
        given = f", given {listing(self.settings.covariates)} too," if self.study.covariates else ""
        start = f"In {who}, {self.method}{given} predicts {self.settings.target}"
        if metric == "mae":
            return f"{start} with a mean absolute error of {own}, against {chance} by chance."
        classes = sorted(self.study.y.unique())
        return (
            f"{start} ({listing(classes)}) with an AUC of {own}, against {chance} by chance, and "
            f"a balanced accuracy of {means.loc[self.method, 'balanced_accuracy']:.0%}, against "
            f"{1 / len(classes):.0%}."
        )

    def _gain(self, method: str, baseline: str) -> tuple[float, float, float]:
        """How much better `method` is, and the corrected 95% interval."""
        row = paired_differences(self.folds, baseline).loc[method]
        sign = -1 if self.folds.metric == "mae" else 1
        low, high = sorted([sign * row["low"], sign * row["high"]])
        return sign * row["difference"], low, high

    def _against(self, baseline: str) -> str:
        gain, low, high = self._gain(self.method, baseline)
        evidence = f"a gain of {gain:.2g}, 95% interval {low:.2g} to {high:.2g}"
        if self.p_value is not None:
            evidence += f"; p = {self.p_value:.2g} in {self.settings.permutations} shuffles"
        signs = [low > 0] if self.p_value is None else [low > 0, self.p_value < 0.05 and gain > 0]
        if baseline == "chance":
            verdicts = ["is not reliably", "is probably, but not clearly,", "is clearly"]
            return f"That {verdicts[any(signs) + all(signs)]} better than chance ({evidence})."
        verdicts = ["adds nothing measurable", "may add a little", "clearly adds"]
        alone = self._score(self.folds.means().loc[baseline, self.folds.metric])
        return (
            f"The covariates alone give {alone}, so the signal {verdicts[any(signs) + all(signs)]} "
            f"to them ({evidence})."
        )

    def _rival(self) -> list[str]:
        means = self.folds.means()[self.folds.metric].drop(
            ["chance", "covariates"], errors="ignore"
        )
        best = means.index[0]
        if means[best] == means[self.method] or np.isnan(means[best]):
            return []
        sure = (
            "clearly better" if self._gain(best, self.method)[1] > 0 else "better, but not clearly"
        )
        return [f"The method {best} does {sure} ({self._score(means[best])})."]

    def _across_sites(self) -> list[str]:
        if self.sites is None:
            return []
        means = self.sites.groupby("method")[self.folds.metric].mean()
        if np.isnan(means[self.method]):
            return ["No site has both classes, so none can be scored alone."]
        own, chance = (self._score(means[name]) for name in (self.method, "chance"))
        return [f"At a site left out of training it gives {own}, against {chance} by chance."]

    def _site_warning(self) -> list[str]:
        if self.study.sites is None:
            return []
        rows = pd.DataFrame({"y": self.study.y.to_numpy(), "site": self.study.sites})
        rows = rows[~pd.Series(zip(self.cohort.persons, self.study.sites)).duplicated()]
        if self.folds.metric == "auc":
            p = stats.chi2_contingency(pd.crosstab(rows["site"], rows["y"])).pvalue
            strength = ""
        else:
            p = stats.f_oneway(*(own["y"] for _, own in rows.groupby("site"))).pvalue
            share = rows.groupby("site")["y"].transform("mean").var() / rows["y"].var()
            strength = f"{share:.0%} of its variance, "
        warnings = []
        if p < 0.01:
            warnings.append(
                f"The site alone predicts {self.settings.target} ({strength}p = {p:.1g}), so a "
                "model can score by recognising the machine. Go by the sites that are left out."
            )
        scored = set() if self.sites is None else set(self.sites["site"])
        if unscored := sorted(set(self.study.sites) - scored):
            warnings.append(f"Without {listing(unscored)}, too little is left to train on.")
        return warnings
