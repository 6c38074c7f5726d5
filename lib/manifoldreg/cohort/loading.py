"""Load a stored cohort, or an array of ready-made covariances."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manifoldreg import limits
from manifoldreg.cleaning.band_edges import check_bands
from manifoldreg.cohort import saved
from manifoldreg.cohort.acquisition import applied_settings
from manifoldreg.cohort.arrays import cohort_of_arrays, read_array_file
from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.cohort.folder import READER, Manifest, SubjectFolder, reader_of
from manifoldreg.cohort.merging import merge_cohorts
from manifoldreg.cohort.table import stored_table, visits_of, without_unused_visits
from manifoldreg.errors import InputError, listing
from manifoldreg.parameters import parse
from manifoldreg.recordings import bids
from manifoldreg.summary import Note
from manifoldreg.tables.matching import align_table, match_rows, rows_of
from manifoldreg.tables.participants import optional_table

_SEVERAL = re.compile(r"\{.*:.*\}")  # a dict of cohorts, as it is typed for a parameter
_ARRAY_FILES = (".npy", ".npz")
_UNFINISHED = "not computed yet; run covariances again"


def load_cohort(
    path: str | Path | Cohort | Mapping[str, str | Path | Cohort],
    participants: str | Path | pd.DataFrame | None = None,
    *,
    id_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    same_subjects: bool | None = None,
) -> Cohort:
    """Load the folder that `build_cohort` or `Cohort.save` wrote, or a .npy or .npz array.

    Parameters
    ----------
    path : path, Cohort, or dict
        An array file holds (n_subjects, n_bands, n_channels, n_channels), or 3-D for one band.
        A .npz file may name its rows, channels and bands in the arrays "subjects", "ch_names"
        and "bands". Without "subjects", the rows must be in the order of the table. A dict of
        each site's path is joined by `merge_cohorts`.
    participants : path, DataFrame or None
        A table to use in place of the one stored with the cohort.
    id_column, encoding, sheet
        As in `read_participants`.
    same_subjects : bool or None
        For a dict, as in `merge_cohorts`.

    Returns
    -------
    Cohort

    Examples
    --------
    >>> np.save("covariances.npy", np.array([np.eye(4), 2 * np.eye(4)]))
    >>> table = pd.DataFrame({"age": [20, 70]}, index=["a", "b"])
    >>> mr.load_cohort("covariances.npy", table).subjects
    ['a', 'b']
    """
    read_table = partial(optional_table, participants, id_column, encoding, sheet)
    if isinstance(path, str) and _SEVERAL.fullmatch(path):
        path = parse("cohort", path, "dict[str, str]")
    if isinstance(path, Mapping):
        if read_table() is not None:
            raise InputError("Each site has its own table. Leave participants out.")
        cohorts = {site: load_cohort(source) for site, source in path.items()}
        return merge_cohorts(cohorts, same_subjects)
    if same_subjects is not None:
        raise InputError(
            "same_subjects is for merging, but there is one cohort. Leave it out, or pass it to "
            "merge_cohorts."
        )
    if isinstance(path, Cohort):
        return path if (table := read_table()) is None else _with_table(path, table)
    if not isinstance(path, str | Path):
        raise InputError(
            f"cohort is of type {type(path).__name__}. Pass a Cohort, or its path. To make one, "
            "use build_cohort for recordings, or make_cohort for an array."
        )
    path = Path(path).expanduser()
    if (path / saved.FILE).is_file():
        cohort, table = saved.load_saved(path / saved.FILE), read_table()
    elif path.suffix.lower() in _ARRAY_FILES and not path.is_dir():
        cohort, table = read_array_file(path, read_table)
    else:
        store, table = SubjectFolder(path), read_table()
        if (manifest := store.manifest()) is None:
            raise InputError(
                f"{path} is not a cohort: it has no manifest.json. Pass the folder that "
                "covariances wrote, or a .npy or .npz file."
            )
        try:
            cohort = _with_source_power(_from_store(store, manifest), manifest, path)
            cohort = cohort.within_filters()
            if table is None:
                table = stored_table(manifest, visits_of(cohort.records))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(
                f"The files in {path} do not fit together ({error!r}). Build the cohort again in "
                "a new folder."
            ) from error
    return cohort if table is None else _with_table(cohort, table)


def is_cohort(value: Any) -> bool:
    """Whether this is a cohort, the path of one, or several of either."""
    if isinstance(value, Mapping):
        return all(map(is_cohort, value.values()))
    if not isinstance(value, str | Path):
        return isinstance(value, Cohort)
    path = Path(value).expanduser()
    if _SEVERAL.fullmatch(str(value)) or path.suffix.lower() in _ARRAY_FILES:
        return True
    return (path / "manifest.json").exists() or (path / saved.FILE).exists()


def make_cohort(
    X: ArrayLike,
    participants: str | Path | pd.DataFrame | None = None,
    *,
    subjects: Sequence[object] | None = None,
    ch_names: Sequence[str] | None = None,
    bands: Sequence[str] | Mapping[str, Sequence[float]] | None = None,
) -> Cohort:
    """Make a cohort from covariance matrices in memory.

    Parameters
    ----------
    X : (n_subjects, n_bands, n_channels, n_channels), or 3-D for one band
        Plain covariances, without shrinkage, in any one unit.
    participants : path, DataFrame or None
        The participants table.
    subjects : list of str or None
        The identifier of each row of `X`, by which the table is matched. With None, the table
        must have one row for each row of `X`, in the same order.
    ch_names : list of str or None
        The channels' names, which let a model match channels and draw topographies.
    bands : list of str, dict of name to (low, high) in Hz, or None
        The bands' names, and their edges if they are known.

    Returns
    -------
    Cohort

    Examples
    --------
    >>> signals = np.random.default_rng(0).standard_normal((3, 4, 500))
    >>> table = pd.DataFrame({"participant_id": ["c", "b", "a"], "age": [70, 50, 30]})
    >>> cohort = mr.make_cohort(signals @ signals.mT / 500, table, subjects=["a", "b", "c"])
    >>> cohort.participants["age"].tolist()
    [30.0, 50.0, 70.0]
    """
    try:
        arrays = {"covariances": np.array(X)}
    except ValueError as error:
        raise InputError("The matrices in X differ in size. Use the same channels.") from error
    names = {"subjects": subjects, "ch_names": ch_names, "bands": bands}
    arrays |= {
        key: np.array(list(labels), str) for key, labels in names.items() if labels is not None
    }
    read_table = partial(optional_table, participants, None, None, None)
    cohort, table = cohort_of_arrays(arrays, "the input", read_table)
    if isinstance(bands, Mapping):
        cohort = replace(cohort, bands=dict(check_bands(bands)))
    return cohort if table is None else _with_table(cohort, table)


def _with_table(cohort: Cohort, table: pd.DataFrame) -> Cohort:
    """Give each subject their row, and note who lacks a row or a recording."""
    table = without_unused_visits(table, visits_of(cohort.records))
    everyone, listed = [*cohort.subjects, *cohort.missing], list(map(str, table.index))
    aligned, matches = align_table(table, everyone), match_rows(listed, everyone)
    notes = [*table.attrs.get("notes", []), *aligned.attrs["notes"]]
    if unlisted := [subject for subject, rows in zip(cohort.subjects, matches) if not rows]:
        notes.append(f"{len(unlisted)} not in the table: {listing(unlisted, len(unlisted))}.")
    has_row = np.array([bool(rows) for rows in matches[len(cohort) :]], bool)
    listed_missing = aligned.iloc[len(cohort) :][has_row]
    absent = table.index.delete(rows_of(table, everyone))
    return replace(
        cohort,
        participants=aligned.iloc[: len(cohort.subjects)],
        missing_rows=pd.concat([listed_missing, table.loc[absent]]),
        missing=cohort.missing | dict.fromkeys(absent, "no recording"),
        notes=cohort.notes + notes,
        units=table.attrs.get("units", {}),
    )


def _from_store(store: SubjectFolder, manifest: Manifest) -> Cohort:
    """The cohort of a folder's finished subjects. The others are listed as missing."""
    edges, layout, stamps = manifest["settings"]["bands"], manifest["layout"], manifest["stamps"]
    names, size = list(edges), len(layout["ch_names"])
    limits.check_limit(str(store.folder), size, limits.CHANNELS, "channels", "Use fewer.")
    total = 8 * len(stamps) * len(names) * size**2
    limits.check_limit(str(store.folder), total, limits.ARRAY_BYTES, "bytes", "Use fewer bands.")
    stack, records = np.zeros((len(stamps), len(names), size, size)), dict[str, Any]()
    missing = dict.fromkeys(manifest["excluded"], EXCLUDED)
    missing |= {name: f"{EXCLUDED}: {why}" for name, why in manifest.get("reasons", {}).items()}
    for subject, stamp in stamps.items():
        if (result := store.read(subject, stamp)) is None:
            missing[subject] = manifest["failed"].get(subject, _UNFINISHED)
            continue
        arrays, record = result
        stack[len(records), [names.index(band) for band in record["bands"]]] = arrays["covariances"]
        records[subject] = record
    if not records:
        raise InputError(f"{store.folder} has no finished subject. Run covariances.")

    settings = applied_settings(manifest["settings"], layout["sensor"], records)
    for record in records.values():
        record["settings"] = settings
        for run in record["runs"]:  # the first release did not store it
            run.setdefault("segment_seconds", manifest["settings"]["segment_seconds"])
    shared = [name for name in names if all(name in r["bands"] for r in records.values())]
    notes = [*manifest.get("notes", []), *_notes_on_mixing(records)]
    older = [subject for subject, record in records.items() if reader_of(record) != READER]
    if 0 < len(older) < len(records):
        notes.append(
            f"{len(older)} were read by an earlier release, whose covariances can differ from "
            f"this one's: {listing(older, len(older))}. Bring their files back and run "
            "covariances again, or exclude them."
        )
        for subject in older:
            records[subject]["notes"].append("read by an earlier release")
    if left_out := [name for name in names if name not in shared]:
        slow = [subject for subject, r in records.items() if len(r["bands"]) == len(shared)]
        whose = "" if len(slow) == len(records) else f" of {listing(slow)} (see exclude)"
        nyquist = min(run["sfreq"] for record in records.values() for run in record["runs"]) / 2
        note = (
            f"Dropped, because they lie above the Nyquist frequency{whose} ({nyquist:g} Hz): "
            f"{listing(left_out)}."
        )
        notes.append(note if whose else Note(note))  # a few slow recordings could be excluded
        stack = stack[:, [names.index(name) for name in shared]]
    measured = f"Measured on {manifest['dataset']}" if manifest.get("dataset") else "Measured"
    return Cohort(
        np.ascontiguousarray(stack[: len(records)]),
        list(records),
        layout["ch_names"],
        {name: (edges[name][0], edges[name][1]) for name in shared},
        pd.DataFrame(index=pd.Index(list(records), name="subject")),
        sensor=layout["sensor"],
        average_reference=all(r["runs"][0]["average_reference"] for r in records.values()),
        label="Simulated" if layout["simulated"] else measured,
        missing=missing,
        notes=notes,
        records=records,
        settings=manifest["settings"],
        layout=layout,
    )


def _notes_on_mixing(records: dict[str, Any]) -> list[str]:
    """Warn if the recordings' names show several tasks or acquisitions, whatever was asked for."""
    files = [Path(run["file"]) for record in records.values() for run in record["runs"]]
    entities, notes = [bids.entities(file.name) for file in files], []
    for key, setting in {"task": "task", "acq": "acquisition"}.items():
        counts = Counter(run.get(key, "no label") for run in entities if "task" in run)
        if len(counts) > 1:
            labels = listing(f"{label} in {count}" for label, count in counts.items())
            notes.append(
                f"The recordings differ in their {setting} ({labels}). If those are different "
                f"conditions, set {setting} to one of them, and build a cohort for each."
            )
    return notes


def _with_source_power(cohort: Cohort, manifest: Manifest, path: Path) -> Cohort:
    """Add the source power that was computed from the covariances as they are now."""
    store = SubjectFolder(path / "source", "source power")
    if (source := store.manifest()) is None:
        return cohort
    power = np.full((len(cohort.subjects), len(cohort.bands), len(source["regions"])), np.nan)
    for row, subject in enumerate(cohort.subjects):
        result = store.read(subject, source["stamps"].get(subject, "none"))
        if result and result[1]["cohort_stamp"] == manifest["stamps"][subject]:
            bands = [cohort.records[subject]["bands"].index(band) for band in cohort.bands]
            power[row] = result[0]["power"][bands]
            cohort.records[subject]["source"] = result[1]
    if np.isnan(power).all():
        note = "Its source power is unfinished or out of date; run source_power."
        return replace(cohort, notes=[*cohort.notes, note])
    return replace(
        cohort,
        source_power=power,
        regions=source["regions"],
        settings=cohort.settings | source["settings"],
    )
