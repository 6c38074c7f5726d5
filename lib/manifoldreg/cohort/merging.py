"""Join the cohorts of several sites."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.subjects import find_namesakes
from manifoldreg.errors import InputError, listing
from manifoldreg.parameters import parsed
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.positions import cap_name, check_same_cap
from manifoldreg.tables.columns import has_column
from manifoldreg.tables.identifiers import folded


@parsed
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
        notes say what was dropped. Source power is kept if every site has the same regions.

    Examples
    --------
    >>> paris, oslo = mr.simulate_cohort(2), mr.simulate_cohort(1, seed=1)
    >>> mr.merge_cohorts({"paris": paris, "oslo": oslo}).participants["site"].tolist()
    ['paris', 'paris', 'oslo']
    """
    _check(cohorts)
    if same_subjects not in (None, True, False):
        raise InputError(f"same_subjects is {same_subjects!r}. Pass True, False or None.")
    first, notes = next(iter(cohorts.values())), []
    shared = set.intersection(*(set(map(channel_key, c.ch_names)) for c in cohorts.values()))
    ch_names = [name for name in first.ch_names if channel_key(name) in shared]
    bands = _shared_bands(cohorts)
    if len(ch_names) < 2:
        raise InputError("The cohorts share fewer than 2 channel names. Name them alike.")
    average = any(cohort.average_reference for cohort in cohorts.values())
    has_source = all(
        c.source_power is not None and c.regions == first.regions for c in cohorts.values()
    )

    stacks, powers = [], []
    for site, cohort in cohorts.items():
        stacks.append(cohort.covariances_of(list(bands), ch_names, average))
        dropped = {
            "channels": [name for name in cohort.ch_names if channel_key(name) not in shared],
            "bands": [band for band in cohort.bands if band not in bands],
        }
        if average and (dropped["channels"] or not cohort.average_reference):
            notes.append(f"{site}: re-referenced to the average of the shared channels.")
        for kind, names in dropped.items():
            if names:
                notes.append(f"{site}: dropped {kind} that not all have: {listing(names, 40)}.")
        if cohort.source_power is not None:
            powers.append(cohort.source_power[:, [list(cohort.bands).index(b) for b in bands]])
            if not has_source:
                notes.append(f"{site}: dropped its source power, which not all have alike.")
        notes += [type(note)(f"{site}: {note}") for note in cohort.notes]

    table = _joined_tables({site: cohort.participants for site, cohort in cohorts.items()})
    if same_subjects and find_namesakes(list(table.index)).isna().all():
        raise InputError(
            "same_subjects is true, but no identifier occurs in two of the cohorts. Give each "
            "subject one identifier in all of them."
        )
    has_records = all(cohort.records for cohort in cohorts.values())
    are_alike = all(
        (c.settings, c.layout) == (first.settings, first.layout) for c in cohorts.values()
    )
    simulated = all(cohort.label == "Simulated" for cohort in cohorts.values())
    return Cohort(
        np.concatenate(stacks),
        list(table.index),
        ch_names,
        bands,
        table,
        sensor=next((cohort.sensor for cohort in cohorts.values() if cohort.sensor), None),
        average_reference=average,
        label="Simulated" if simulated else f"Measured at {listing(cohorts)}",
        missing={f"{s}/{k}": v for s, c in cohorts.items() for k, v in c.missing.items()},
        missing_rows=_joined_tables(
            {site: c.missing_rows for site, c in cohorts.items() if c.missing_rows is not None}
        ),
        notes=notes + _unit_notes(cohorts),
        records={
            f"{site}/{subject}": record
            for site, cohort in cohorts.items()
            for subject, record in cohort.records.items()
            if has_records
        },
        source_power=np.concatenate(powers) if has_source else None,
        regions=first.regions if has_source else {},
        settings=first.settings if are_alike else {},
        units=_shared_units(cohorts),
        layout=first.layout if are_alike else {},
        same_subjects=None if same_subjects is None else bool(same_subjects),
    ).within_filters()


def _check(cohorts: Mapping[str, Cohort]) -> None:
    """Refuse sites that cannot be merged, such as those with different sensors or caps."""
    is_mapping = isinstance(cohorts, Mapping) and len(cohorts) > 0
    if not is_mapping or not all(isinstance(cohort, Cohort) for cohort in cohorts.values()):
        raise InputError("Pass a cohort for each site, as in {'paris': first, 'oslo': second}.")
    sensors = {site: cohort.sensor for site, cohort in cohorts.items() if cohort.sensor}
    if len(set(sensors.values())) > 1:
        by_site = listing(f"{site} has {sensor}" for site, sensor in sensors.items())
        raise InputError(f"The sensors differ: {by_site}. Build the cohorts with the same sensor.")
    for first, second in combinations(cohorts, 2):
        caps = cap_name(cohorts[first].ch_names), cap_name(cohorts[second].ch_names)
        check_same_cap(*caps, str(first), f"Analyse it apart from {second}.")
    for site, cohort in cohorts.items():
        if "/" in str(site):
            raise InputError(f"The site {site!r} has a / in its name. Choose another.")
        if has_column(cohort.participants, "site"):
            raise InputError(f"The table of {site} already has a column site. Rename it.")
    unnamed = any(c.ch_names[0] == "channel 0" or "#0" in c.bands for c in cohorts.values())
    if unnamed and len({cohort.covariances.shape[1:] for cohort in cohorts.values()}) > 1:
        raise InputError("The cohorts differ in size. Save each array with ch_names and bands.")


def _shared_bands(cohorts: Mapping[str, Cohort]) -> dict[str, tuple[float, float] | None]:
    """One name with different edges is not one band."""
    shared = {}
    for name in next(iter(cohorts.values())).bands:
        if all(name in cohort.bands for cohort in cohorts.values()):
            edges = {cohort.bands[name] for cohort in cohorts.values()} - {None}
            if len(edges) <= 1:
                shared[name] = next(iter(edges), None)
    if not shared:
        raise InputError("The cohorts share no band. Build them with the same bands.")
    return shared


def _shared_units(cohorts: Mapping[str, Cohort]) -> dict[str, str]:
    """The units that every site states."""
    units = pd.DataFrame({site: cohort.units for site, cohort in cohorts.items()})
    for column, stated in units.iterrows():
        if stated.nunique() > 1:
            by_site = listing(f"{unit} at {site}" for site, unit in stated.dropna().items())
            raise InputError(
                f"The column {column} is in {by_site}. Convert the tables to one unit."
            )
    return {str(column): stated.iloc[0] for column, stated in units.dropna().iterrows()}


def _joined_tables(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each site's rows, under the first spelling of each column."""
    spellings: dict[str, str] = {}
    renamed = [
        table.rename(columns=lambda name: spellings.setdefault(folded(name), name))
        .set_axis([f"{site}/{subject}" for subject in table.index])
        .assign(site=str(site))
        for site, table in tables.items()
    ]
    return pd.concat(renamed or [pd.DataFrame()]).rename_axis("subject")


def _unit_notes(cohorts: Mapping[str, Cohort]) -> list[str]:
    powers = {site: np.median(np.einsum("sbcc->sbc", c.covariances)) for site, c in cohorts.items()}
    loudest, quietest = (pick(powers, key=lambda site: powers[site]) for pick in (max, min))
    if (ratio := powers[loudest] / powers[quietest]) > 100:
        return [f"{loudest} has {ratio:.2g} times the power of {quietest}: check the units."]
    return []
