"""The design of a study: for each row, its subject, group, site, covariates and target.

It is worked out once. Folds, permutations, intervals, group comparisons, counts and the Methods
text all read it.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.subjects import linked
from manifoldreg.errors import InputError, check_choice, listing
from manifoldreg.findings import note, warning
from manifoldreg.geometry.matrices import Indices, Matrix
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.targets import are_classes, check_classes, check_target
from manifoldreg.study.covariates import Covariate, code_covariates, encode_covariates
from manifoldreg.tables.columns import find_column, has_column, label_column, rows_where
from manifoldreg.tables.headers import bare
from manifoldreg.tables.identifiers import folded, is_among
from manifoldreg.words import count_subjects, counted

_NAMES_SUBJECTS = re.compile(r"(sub|subject|participant|person|patient)(id)?")
_CONTROLS = re.compile(
    r"(c|hc|nc|cn|td|ctl|ctrl|con|hv)s?|(healthy|control|normal).*|no|false|negative|0"
)
_PATIENTS = re.compile(r"patients?|cases?")


def names_controls(label: str) -> bool:
    """Whether the label is a usual one for healthy controls."""
    return bool(_CONTROLS.fullmatch(folded(label)))


def tells_patients(classes: Any) -> bool:
    """Whether exactly one of two labels names the controls, or one names the patients."""
    first, second = map(str, classes)
    has_patients = any(_PATIENTS.fullmatch(folded(label)) for label in (first, second))
    return has_patients or names_controls(first) != names_controls(second)


def positive_class(classes: np.ndarray | None, named: str | None) -> str | None:
    """Of two classes: the one that was `named`, or else the patients, or else the second."""
    if classes is None or len(classes) != 2:
        return None
    if named:
        return named
    first, second = map(str, classes)
    return first if names_controls(second) or _PATIENTS.fullmatch(folded(first)) else second


@dataclass(frozen=True)
class Columns:
    """The columns of the participants table that a design came from. A model remembers them."""

    target: str
    groups: str | None = None
    site: str | None = None
    covariates: list[Covariate] = field(default_factory=list)
    unit: str | None = None  # of the target, if its table states one
    positive: str | None = None  # the class that the user named

    @property
    def covariate_names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]


@dataclass(frozen=True)
class Design:
    """Each array has one entry for each row of the cohort."""

    columns: Columns
    names: np.ndarray  # what the results call the rows
    subjects: Indices
    groups: Indices | None  # rows that are never separated; None if every row stands alone
    target: np.ndarray  # numbers, or labels
    classes: np.ndarray | None = None  # the labels, sorted
    sites: np.ndarray | None = None
    covariates: Matrix | None = None
    known_groups: Indices | None = None  # `groups`, without joining the namesakes at other sites

    def __len__(self) -> int:
        return len(self.names)

    @property
    def units(self) -> Indices:
        """The number of each row's group, or else of the row: what counts as independent."""
        return np.arange(len(self)) if self.groups is None else self.groups

    @property
    def known_units(self) -> Indices:
        """As `units`, but rows are joined only where they are known to belong together."""
        return self.units if self.known_groups is None else self.known_groups

    @property
    def unit_name(self) -> str:
        """What one of the `units` is: a "subject", or a "group"."""
        # Both are numbered from zero, so equal maxima mean that no group joins two subjects.
        return "subject" if self.units.max() == self.subjects.max() else "group"

    @property
    def codes(self) -> np.ndarray:
        """The target as numbers: for classes, each row's place among them."""
        return self.target if self.classes is None else np.searchsorted(self.classes, self.target)

    @property
    def positive(self) -> str | None:
        return positive_class(self.classes, self.columns.positive)

    @property
    def baseline(self) -> str:
        """The method that any other has to beat."""
        return "chance" if self.covariates is None else "covariates"

    def describe(self) -> str:
        """The size of the study, like "88 subjects" or "120 recordings of 40 subjects"."""
        if self.known_units.max() == self.subjects.max():
            return count_subjects(self.subjects)
        groups = f"{counted(self.known_units.max() + 1, 'group')} ({self.columns.groups})"
        if self.subjects.max() + 1 == len(self):  # the groups may be subjects or families
            return f"{len(self):,} recordings in {groups}"
        return f"{count_subjects(self.subjects)} in {groups}"

    def fit_options(self, rows: Any) -> dict[str, Any]:
        """The groups and covariates of these rows, as the ridge estimators take them."""
        options = {"groups": self.groups, "covariates": self.covariates}
        return {name: values[rows] for name, values in options.items() if values is not None}

    def permuted(self, order: Indices) -> "Design":
        """Each row gets the target, and the covariates, of the row `order`."""
        covariates = None if self.covariates is None else self.covariates[order]
        return replace(self, target=self.target[order], covariates=covariates)


def selected(cohort: Cohort, train_on: str | None) -> Cohort:
    """The rows that meet the condition `train_on`. The others do not count as missing."""
    if train_on is None:
        return cohort
    chosen = rows_where(cohort.participants, "train_on", train_on)
    finding = note("selected", number=int(chosen.sum()), total=len(chosen), condition=train_on)
    # Someone who is missing from another group was not lost from this one.
    everyone = pd.concat([cohort.participants, cohort.missing_rows])
    others = set(everyone.index[~rows_where(everyone, "train_on", train_on)])
    absent = {name: cause for name, cause in cohort.provenance.absent.items() if name not in others}
    return cohort.keep(chosen, "").with_provenance(absent=absent).with_findings(finding)


def training_design(
    cohort: Cohort,
    target: str,
    *,
    train_on: str | None = None,
    groups: str | None = None,
    covariates: list[str] | None = None,
    site: str | None = None,
    positive: str | bool | None = None,
) -> tuple[Cohort, Design]:
    """The rows that have all that the study needs, and their design.

    The parameters are those of `run_benchmark`.
    """
    cohort = selected(cohort, train_on)
    covariates = list(dict.fromkeys(covariates or []))
    needed = [*covariates, *filter(None, [site])]
    if is_among(target, needed):
        raise InputError(f"{target} is the target, so it cannot be a covariate or the site too.")
    if positive is None:
        cohort, y = with_values(cohort, needed).with_target(target)
    else:  # the target is then read as labels, even if it is written 0 and 1
        cohort = with_values(cohort, [*needed, target])
        y = label_column(cohort.participants, target)
        positive = _checked_positive(str(positive), y)
    table = cohort.participants
    if groups:
        absent = table.index[find_column(table, groups).isna()]
        if len(absent):
            raise InputError(f"{listing(absent)} has no {groups}. Give every subject a group.")
    if site and label_column(table, site).nunique() < 2:
        raise InputError(f"{site} is the same for everyone. Leave site out.")

    columns = Columns(
        target=str(y.name),
        groups=groups,
        site=site or default_site(cohort, target),
        covariates=code_covariates(table, covariates, site),
        unit=cohort.units.get(folded(target)),
        positive=positive,
    )
    design = make_design(cohort, columns, y.to_numpy())
    if not pd.api.types.is_numeric_dtype(y):
        design = replace(design, classes=check_classes(design.target, len(design)))
    return cohort, design


def _checked_positive(positive: str, labels: pd.Series) -> str:
    """The positive class, as the table spells it."""
    classes = {folded(label): label for label in labels}
    if len(classes) != 2:
        raise InputError(
            f"positive needs two classes, but {labels.name} has {listing(classes.values(), 6)}. "
            "Choose two of them with train_on, or leave positive out."
        )
    spelt = classes.get(folded(positive), positive)
    check_choice("positive class", spelt, list(classes.values()))
    return spelt


def make_design(cohort: Cohort, columns: Columns, target: np.ndarray) -> Design:
    """The design of all rows of a cohort. A row without a group stands alone."""
    table = cohort.participants
    subjects = cohort.subject_numbers
    known_groups = subjects
    if columns.groups:
        known_groups = linked(subjects, label_column(table, columns.groups))
        if _NAMES_SUBJECTS.fullmatch(bare(columns.groups)):  # and not families, say
            subjects = known_groups
    # Namesakes at two sites may be one subject, so they stay in one fold to be safe.
    groups = linked(known_groups, cohort.namesakes)
    has_groups = columns.groups or groups.max() + 1 < len(groups)
    sites = label_column(table, columns.site).fillna("n/a").to_numpy() if columns.site else None
    return Design(
        columns,
        names=np.array(cohort.subjects),
        subjects=subjects,
        groups=groups if has_groups else None,
        target=target,
        sites=sites,
        covariates=encode_covariates(table, columns.covariates),
        known_groups=known_groups,
    )


def array_design(X: Covariances, y: Any, groups: Any = None, names: Any = None) -> Design:
    """The design of plain arrays, in which every row is a subject."""
    rows = np.arange(len(X))
    if groups is not None:
        if np.shape(groups) != (len(X),):
            raise InputError(f"groups has shape {np.shape(groups)}. Pass a label for each subject.")
        groups, _ = pd.factorize(pd.Series(groups))
        if groups.min() < 0:  # the number that pandas gives to a missing label
            raise InputError(f"{X.subject(groups.argmin())} has no group. Give every subject one.")
    classes = check_classes(y, len(X)) if are_classes(y) else None
    return Design(
        Columns(target=str(getattr(y, "name", "y"))),
        names=rows if names is None else np.asarray(names),
        subjects=rows,
        groups=groups,
        target=check_target(y, X) if classes is None else np.ravel(y),
        classes=classes,
    )


def with_values(cohort: Cohort, columns: list[str]) -> Cohort:
    """The rows that have a value in each of `columns`."""
    for name in columns:
        column = find_column(cohort.participants, name)
        cohort = cohort.keep(column.notna().to_numpy(), warning("no_value", column=column.name))
    return cohort


def default_site(cohort: Cohort, target: str) -> str | None:
    """The column site, as `merge_cohorts` makes it, if it sorts the subjects into sites."""
    if folded(target) == "site" or not has_column(cohort.participants, "site"):
        return None
    if cohort.same_subjects:  # the column then names conditions
        return None
    sites = label_column(cohort.participants, "site")
    # Nobody asked for this column, so it counts only if a site has three rows on average.
    return str(sites.name) if 1 < sites.nunique() <= len(sites) / 3 else None
