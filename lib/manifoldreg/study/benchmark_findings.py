"""What a reader of a benchmark should know about its design and its settings."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from manifoldreg.cohort.acquisition import acquisition_table
from manifoldreg.findings import Finding, note, warning
from manifoldreg.models.scaling import OUTLYING, SHRUNK_TO
from manifoldreg.study.confounds import association, unbalanced
from manifoldreg.study.design import tells_patients
from manifoldreg.study.methods import COMPLETED
from manifoldreg.study.permutations import FEWEST_PERMUTATIONS
from manifoldreg.tables.identifiers import is_among

if TYPE_CHECKING:
    from manifoldreg.study.benchmark_report import BenchmarkReport

_MANY_RANKS = 1 / 3  # of the subjects, who lack the commonest rank


def benchmark_findings(report: "BenchmarkReport") -> list[Finding]:
    return [*_confounds(report), *_advice(report)]


def _confounds(report: "BenchmarkReport") -> Iterator[Finding]:
    """Warn if the site, the acquisition, the data kept, blinks, age or sex go with the target."""
    cohort = report.cohort
    design = report.design
    target = design.columns.target
    candidates = acquisition_table(cohort.provenance.records).to_dict("list")
    # Rounded, so that shares which are all but equal do not seem to follow the target.
    candidates["share of data kept"] = cohort.share_kept().round(2)
    candidates["blink rate"] = cohort.times["blinks_per_minute"].to_numpy(float)
    if design.sites is not None:
        candidates["site"] = design.sites
    for name, values in candidates.items():
        p = association(design.target, values, design.units)
        if p < 0.01:  # stricter than usual, as there are many candidates
            kind = "site_confound" if name == "site" else "confound"
            yield warning(kind, fact=name, target=target, p=p)
    if design.classes is not None:
        classes = pd.Series(design.target, name=target)
        for name, p in unbalanced(cohort.participants, design.units, classes).items():
            if not is_among(name, report.settings.covariates):
                yield warning("classes_differ", column=name, p=p)


def _advice(report: "BenchmarkReport") -> Iterator[Finding]:
    """On outliers, on settings that may suit this study better, and on unscored sites."""
    design = report.design
    settings = report.settings
    if report.model is not None and report.model.outliers:
        limits = {"limit": OUTLYING, "shrunk_to": SHRUNK_TO}
        yield note("outliers_shrunk", report.model.outliers, method=report.method, **limits)
    if design.classes is None and len(set(design.target)) == 2:  # probably classes, coded 0 and 1
        yield warning("two_values", target=design.columns.target, higher=design.target.max())
    if 0 < settings.permutations < FEWEST_PERMUTATIONS:
        yield warning("few_permutations", number=settings.permutations)
    if design.positive and not design.columns.positive and not tells_patients(design.classes):
        yield warning("positive_guessed", positive=design.positive)
    ranks = report.cohort.ranks
    commonest = np.bincount(ranks).argmax()
    if np.mean(ranks != commonest) > _MANY_RANKS and COMPLETED not in settings.methods:
        yield note(
            "ranks_differ", lowest=int(ranks.min()), highest=int(ranks.max()), method=COMPLETED
        )
    if design.sites is not None and design.columns.groups:
        sites_of_group = pd.Series(design.sites).groupby(design.known_units).nunique()
        if spanning := int((sites_of_group > 1).sum()):
            yield warning("groups_span_sites", column=design.columns.groups, number=spanning)
    if design.sites is not None and not settings.quick:  # a quick run leaves no site out
        scored = [] if report.sites is None else report.sites["site"]
        if unscored := sorted(set(design.sites) - set(scored)):
            yield warning("sites_unscored", sites=unscored)
