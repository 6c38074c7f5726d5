"""Join the cohorts of several sites."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from manifoldreg.cohort.acquisition import Edges
from manifoldreg.cohort.bands import within_filters
from manifoldreg.cohort.cohort import Cohort, are_unnamed
from manifoldreg.cohort.provenance import Provenance
from manifoldreg.cohort.quality import OTHER_UNIT
from manifoldreg.cohort.subjects import find_namesakes
from manifoldreg.errors import InputError, listing
from manifoldreg.findings import Finding, warning
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.positions import cap_name, check_same_cap
from manifoldreg.tables.columns import has_column
from manifoldreg.tables.identifiers import folded

Sites = Mapping[str, Cohort]  # each cohort, by the name of its site or condition


def merge_cohorts(cohorts: Mapping[str, Cohort], same_subjects: bool | None = None) -> Cohort:
    """Join cohorts on the channels and bands that they all have.

    Parameters
    ----------
    cohorts : dict
        The name of each site or condition, and its cohort.
    same_subjects : bool or None
        Whether an identifier names the same subject in every cohort. Pass ``True`` for conditions
        or visits, and ``False`` for sites. ``None`` treats the cohorts as sites, but keeps equal
        identifiers in one fold.

    Returns
    -------
    Cohort
        Its subjects are named like ``paris/sub-01``, and its table has a column ``site``. Its
        notes say what was dropped. Spectra are kept if every site has them, and source power if
        every site has the same regions.

    Examples
    --------
    >>> paris, oslo = mr.simulate_cohort(2), mr.simulate_cohort(1, seed=1)
    >>> mr.merge_cohorts({"paris": paris, "oslo": oslo}).participants["site"].tolist()
    ['paris', 'paris', 'oslo']
    """
    _check(cohorts)
    if same_subjects not in (None, True, False):
        raise InputError(f"same_subjects is {same_subjects!r}. Pass True, False or None.")
    parts = list(cohorts.values())
    first = parts[0]
    shared = set(map(channel_key, first.ch_names))
    for part in parts:
        shared &= set(map(channel_key, part.ch_names))
    ch_names = [name for name in first.ch_names if channel_key(name) in shared]
    bands = _shared_bands(parts)
    if len(ch_names) < 2:
        raise InputError("The cohorts share fewer than 2 channel names. Name them alike.")
    # An average reference cannot be undone, so if one site has it, all get it.
    average = any(part.average_reference for part in parts)
    has_source = all(
        part.source_power is not None and part.regions == first.regions for part in parts
    )

    of_parts = [set() if part.frequencies is None else set(part.frequencies) for part in parts]
    frequencies = np.array(sorted(set.intersection(*of_parts)))
    spectra = None
    if len(frequencies):
        spectra = np.concatenate(
            [part.spectra_of(frequencies, ch_names, average) for part in parts]
        )

    stacks = []
    powers = []
    findings = []
    missing = {}
    missing_rows = {}
    records = {}
    for site, cohort in cohorts.items():
        stacks.append(cohort.covariances_of(list(bands), ch_names, average))
        dropped = {
            "channels": [name for name in cohort.ch_names if channel_key(name) not in shared],
            "bands": [band for band in cohort.bands if band not in bands],
        }
        own = [
            warning("not_shared", what=what, names=names)
            for what, names in dropped.items()
            if names
        ]
        if average and (dropped["channels"] or not cohort.average_reference):
            own.append(warning("referenced_anew"))
        if cohort.spectra is not None and spectra is None:
            own.append(warning("spectra_not_shared"))
        if cohort.source_power is not None:
            layers = [list(cohort.bands).index(band) for band in bands]
            powers.append(cohort.source_power[:, layers])
            if not has_source:
                own.append(warning("source_power_not_shared"))
        findings += [_at_site(site, finding) for finding in own + cohort.provenance.findings]
        for subject, cause in cohort.missing.items():
            missing[f"{site}/{subject}"] = cause
        for subject, record in cohort.provenance.records.items():
            records[f"{site}/{subject}"] = record
        if cohort.missing_rows is not None:
            missing_rows[site] = cohort.missing_rows

    table = _joined_tables({site: cohort.participants for site, cohort in cohorts.items()})
    subjects = list(table.index)
    if same_subjects and find_namesakes(subjects).isna().all():
        raise InputError(
            "same_subjects is true, but no identifier occurs in two of the cohorts. Give each "
            "subject one identifier in all of them."
        )
    # Only if all sites were preprocessed alike can a model do the same to a new recording.
    are_alike = all(part.provenance.build == first.provenance.build for part in parts)
    are_simulated = all(part.provenance.label == "Simulated" for part in parts)
    provenance = Provenance(
        "Simulated" if are_simulated else f"Measured at {listing(cohorts)}",
        findings + _differing_units(cohorts),
        records if len(records) == len(subjects) else {},  # for every row, or for none
        first.provenance.build if are_alike else None,
        first.provenance.source_settings if has_source else {},
    )
    merged = Cohort(
        np.concatenate(stacks),
        subjects,
        ch_names,
        bands,
        table,
        sensor=next((part.sensor for part in parts if part.sensor), None),
        average_reference=average,
        missing=missing,
        source_power=np.concatenate(powers) if has_source else None,
        regions=first.regions if has_source else {},
        units=_shared_units(cohorts),
        same_subjects=None if same_subjects is None else bool(same_subjects),
        missing_rows=_joined_tables(missing_rows),
        spectra=spectra,
        frequencies=frequencies,
        provenance=provenance,
    )
    return within_filters(merged)


def _at_site(site: str, finding: Finding) -> Finding:
    """A finding of one site's cohort, as the merged cohort has it."""
    if finding.subjects:
        return finding.about(*(f"{site}/{subject}" for subject in finding.subjects))
    return replace(finding, facts=finding.facts | {"cohort": site})


def _check(cohorts: Sites) -> None:
    """Refuse sites that cannot be merged, such as those with different sensors or caps."""
    is_mapping = isinstance(cohorts, Mapping) and len(cohorts) > 0
    if not is_mapping or not all(isinstance(cohort, Cohort) for cohort in cohorts.values()):
        raise InputError("Pass a cohort for each site, as in {'paris': first, 'oslo': second}.")
    sensors = {site: cohort.sensor for site, cohort in cohorts.items() if cohort.sensor}
    if len(set(sensors.values())) > 1:
        by_site = listing(f"{site} has {sensor}" for site, sensor in sensors.items())
        raise InputError(f"The sensors differ: {by_site}. Build the cohorts with the same sensor.")
    caps = {site: cap_name(cohort.ch_names) for site, cohort in cohorts.items()}
    for first, second in combinations(cohorts, 2):
        check_same_cap(caps[first], caps[second], first, f"Analyse it apart from {second}.")
    for site, cohort in cohorts.items():
        if "/" in str(site):
            raise InputError(f"The site {site!r} has a / in its name. Choose another.")
        if has_column(cohort.participants, "site"):
            raise InputError(f"The table of {site} already has a column site. Rename it.")
    are_numbered = any(
        are_unnamed(each.ch_names) or are_unnamed(each.bands) for each in cohorts.values()
    )
    shapes = {cohort.covariances.shape[1:] for cohort in cohorts.values()}
    if are_numbered and len(shapes) > 1:
        raise InputError("The cohorts differ in size. Save each array with ch_names and bands.")


def _shared_bands(cohorts: list[Cohort]) -> Edges:
    """The bands that all have. One name with different edges is not one band."""
    shared = {}
    for name in cohorts[0].bands:
        if all(name in cohort.bands for cohort in cohorts):
            # Unknown edges are taken to be those of the other cohorts.
            edges = {cohort.bands[name] for cohort in cohorts} - {None}
            if len(edges) <= 1:
                shared[name] = next(iter(edges), None)
    if not shared:
        raise InputError("The cohorts share no band. Build them with the same bands.")
    return shared


def _shared_units(cohorts: Sites) -> dict[str, str]:
    """The units that every site states."""
    units = pd.DataFrame({site: cohort.units for site, cohort in cohorts.items()})
    for column, stated in units.iterrows():
        if stated.nunique() > 1:
            by_site = listing(f"{unit} at {site}" for site, unit in stated.dropna().items())
            raise InputError(
                f"The column {column} is in {by_site}. Convert the tables to one unit."
            )
    return dict(units.dropna().iloc[:, 0])  # the sites agree, so the first speaks for all


def _joined_tables(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each site's rows, under the first spelling of each column."""
    spellings: dict[str, str] = {}
    renamed = []
    for site, table in tables.items():
        table = table.rename(columns=lambda name: spellings.setdefault(folded(name), name))
        table.index = [f"{site}/{subject}" for subject in table.index]
        renamed.append(table.assign(site=str(site)))
    joined = pd.concat(renamed or [pd.DataFrame()]).rename_axis("subject")
    # pandas turns categories that differ between the sites into text.
    categories = {name: "category" for table in renamed for name in table.select_dtypes("category")}
    return joined.astype(categories)


def _differing_units(cohorts: Sites) -> list[Finding]:
    """Refuse sites in different units, and warn if amplifiers could barely explain their powers."""
    medians = {}
    for site, cohort in cohorts.items():
        of_channels = np.einsum("sbcc->sbc", cohort.covariances).ravel()
        medians[site] = pd.Series(of_channels).median()  # which passes over a subject of NaN
    powers = pd.Series(medians)
    ratio = powers.max() / powers.min()
    if ratio > OTHER_UNIT:
        raise InputError(
            f"{powers.idxmax()} has {ratio:.2g} times the power of {powers.idxmin()}, so their "
            "units differ. Convert one cohort's recordings or covariances to the other's unit. If "
            "that is unknown, train on one cohort, and predict the other with recentre_on."
        )
    if ratio > 100:
        return [
            warning("units_differ", loudest=powers.idxmax(), quietest=powers.idxmin(), ratio=ratio)
        ]
    return []
