"""Work out which rows must stay in one fold. A false link costs little, and a missed one much."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.subjects import linked
from manifoldreg.geometry.matrices import Indices, Matrix
from manifoldreg.study.resemblance import overlap_in_time, resembling
from manifoldreg.tables.columns import label_column
from manifoldreg.tables.headers import bare
from manifoldreg.tables.identifiers import folded, subject_key, without_site

_ID = r"(id|no|nr|num|number|code|name|label)?"
_SUBJECT_COLUMN = re.compile(rf"(sub|subj|subject|participant|person|individual){_ID}")
_PATIENT_COLUMN = re.compile(rf"(patient|child|infant){_ID}|[sp]id|iid")
_FAMILY_COLUMN = re.compile(
    rf"(fam|family|twin|twinpair|pair|sib|sibling|sibship|household|pedigree|dyad|mother){_ID}|fid"
)
_FEWEST_LABELS = 4  # a column patient or twin with fewer says yes or no, or first or second
_BIDS_SUBJECT = re.compile(r"(sub-[^_]+)_[a-z]+-.*")
_VISIT = re.compile(
    r"(.*?\d.*?)([_\-. ]?(ses|sess|session|visit|run|rec|trial|epoch|block|wave|day|tp|[vt])"
    r"[_\-. ]?\d+"
    r"|[_\-. ](pre|post|baseline|bl|follow-?up|fu|test|retest|e[oc]|[a-d])\d?|(?<=\d)[a-d])+"
)
_NUMBERED = re.compile(r"(.*\d)[_\-. ]\d{1,2}")
_FEWEST_SUBJECTS = 10
_MOST_VISITS = 5
_BLOCKS = 20


@dataclass(frozen=True)
class Links:
    """A number for each row, as in `Design`, and what the guessed links rest on."""

    subjects: Indices
    known_groups: Indices
    groups: Indices
    evidence: list[str]
    overlap: int = 0

    @classmethod
    def none(cls, size: int) -> "Links":
        rows = np.arange(size)
        return cls(rows, rows, rows, [])

    def joined(
        self,
        labels: pd.Series,
        evidence: str,
        is_subject: bool,
        across_sites: pd.Series | None = None,
    ) -> "Links":
        """With the rows of equal `labels` linked too, unless that leaves nothing to test on."""
        known = linked(self.known_groups, labels)
        groups = linked(self.groups, labels, labels if across_sites is None else across_sites)
        if groups.max() == 0:  # such as the epochs of one subject
            return self
        subjects = linked(self.subjects, labels) if is_subject else self.subjects
        if groups.max() == self.groups.max():  # it joined no groups, so it is not named
            return Links(subjects, known, groups, self.evidence)
        return Links(subjects, known, groups, [*self.evidence, evidence])


def is_off(setting: str | bool | None) -> bool:
    """Whether the user has turned a guess off."""
    return setting is not None and folded(setting) in ("off", "false", "no")


def link_rows(
    cohort: Cohort, groups: str | bool | None, target_name: str, target: np.ndarray
) -> Links:
    """`groups` is the setting of `run_benchmark`. Without it, the links are guessed."""
    if is_off(groups):
        return Links.none(len(cohort))
    subjects = cohort.subject_numbers
    if subjects.max() == 0 and len(cohort) > 1 and groups:  # they divide one subject's rows
        subjects = cohort.copies
    # Namesakes at two sites may be one subject, so they stay in one fold to be safe.
    links = Links(subjects, subjects, linked(subjects, cohort.namesakes), [])
    if isinstance(groups, str):
        labels = label_column(cohort.participants, groups)
        known = linked(subjects, labels)
        subjects = known if _names_subjects(groups) else subjects
        return Links(subjects, known, linked(links.groups, known), [])

    # Each of several merged cohorts may number its subjects and families from one.
    names = pd.Series(cohort.subjects)
    origins = "" if cohort.same_subjects else names.str.extract(r"^(.*?/|)")[0]
    guesses = [("their names", _stems(names.map(without_site)), True)]
    for column in cohort.participants:
        is_subject = _names_subjects(column)
        if (is_subject or _FAMILY_COLUMN.fullmatch(bare(column))) and column != target_name:
            labels = label_column(cohort.participants, column).reset_index(drop=True)
            if _SUBJECT_COLUMN.fullmatch(bare(column)) or labels.nunique() >= _FEWEST_LABELS:
                guesses.append((f"the column {column}", labels, is_subject))
    for evidence, labels, is_subject in guesses:
        across_sites = labels if cohort.same_subjects is None else None
        links = links.joined(origins + labels, evidence, is_subject, across_sites)
    # The models name a subject who is not finite. Rows without a target are not scored.
    if not np.isfinite(cohort.band_power()).all() or pd.Series(target).count() < _FEWEST_SUBJECTS:
        return links
    return with_resembling(links, cohort.tangents, target)


def with_resembling(links: Links, tangents: Matrix, target: np.ndarray) -> Links:
    """The links, and those that the covariances show."""
    numbers = target if target.dtype.kind == "f" else None
    # Rows that are known to belong together would hide the rest, so one stands for each group.
    _, first = np.unique(links.groups, return_index=True)
    alike = resembling(tangents[first], None if numbers is None else numbers[first])
    labels = pd.Series(alike, first).reindex(range(len(target)))
    joined = links.joined(labels, "their resemblance", False)
    overlap = overlap_in_time(tangents, joined.groups) if len(first) == len(target) else 0
    if not overlap:
        return joined
    # Each class is divided in time by itself, so that every fold has all classes.
    classes = np.zeros(len(target)) if numbers is not None else pd.factorize(target)[0]
    by_class = pd.Series(classes).groupby(classes)
    blocks = (_BLOCKS * by_class.cumcount() // by_class.transform("size")).to_numpy()
    blocks = np.unique(blocks, return_inverse=True)[1]
    return Links(links.subjects, blocks, blocks, [], overlap)


def _names_subjects(column: str) -> bool:
    return any(kind.fullmatch(bare(column)) for kind in (_SUBJECT_COLUMN, _PATIENT_COLUMN))


def _stems(names: pd.Series) -> pd.Series:
    """Each name without what tells one subject's recordings apart, as in sub-01_run-2 or P07_v2."""

    def stem(name: str, *patterns: re.Pattern) -> str:
        matches = filter(None, (pattern.fullmatch(name) for pattern in patterns))
        return next((match[1] for match in matches), name)

    stems = names.map(folded).map(lambda name: stem(name, _BIDS_SUBJECT, _VISIT))
    # A plain number may count a subject's visits, but also the subjects of a site or a year.
    shorter = stems.map(lambda name: stem(name, _NUMBERED))
    sizes = shorter.value_counts()
    if len(sizes) >= _FEWEST_SUBJECTS and sizes.max() <= _MOST_VISITS:
        stems = shorter
    return stems.map(subject_key)
