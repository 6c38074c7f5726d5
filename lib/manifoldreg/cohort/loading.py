"""Load a stored cohort, or an array of ready-made covariances."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manifoldreg import limits
from manifoldreg.cleaning.band_edges import check_bands
from manifoldreg.cohort import saved
from manifoldreg.cohort.acquisition import all_runs, applied_settings, edges_from_json
from manifoldreg.cohort.arrays import cohort_of_arrays, read_array_file
from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.cohort.folder import READER, Manifest, Records, SubjectFolder, reader_of
from manifoldreg.cohort.merging import merge_cohorts
from manifoldreg.cohort.table import stored_table, with_table
from manifoldreg.errors import InputError, listing
from manifoldreg.parameters import parse
from manifoldreg.recordings import bids
from manifoldreg.summary import Note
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
        return with_table(path, read_table())
    if not isinstance(path, str | Path):
        raise InputError(
            f"cohort is of type {type(path).__name__}. Pass a Cohort, or its path. To make one, "
            "use build_cohort for recordings, or make_cohort for an array."
        )
    path = Path(path).expanduser()
    if (path / saved.FILE).is_file():
        return with_table(saved.load_saved(path / saved.FILE), read_table())
    if path.suffix.lower() in _ARRAY_FILES and not path.is_dir():
        return read_array_file(path, read_table)
    return _load_built(path, read_table())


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
    # From here on, the input is treated as the contents of a .npz file.
    names = {"subjects": subjects, "ch_names": ch_names, "bands": bands}
    for key, labels in names.items():
        if labels is not None:
            arrays[key] = np.array(list(labels), str)
    read_table = partial(optional_table, participants, None, None, None)
    cohort = cohort_of_arrays(arrays, "the input", read_table)
    if isinstance(bands, Mapping):
        return replace(cohort, bands=dict(check_bands(bands)))
    return cohort


def _load_built(path: Path, table: pd.DataFrame | None) -> Cohort:
    """The cohort that `build_cohort` stored, with the user's `table` or else its own."""
    store = SubjectFolder(path)
    manifest = store.manifest()
    if manifest is None:
        raise InputError(
            f"{path} is not a cohort: it has no manifest.json. Pass the folder that "
            "covariances wrote, or a .npy or .npz file."
        )
    try:
        cohort = _finished_subjects(store, manifest)
        cohort = _below_nyquist(cohort)
        cohort = _with_source_power(cohort, path).within_filters()
        if table is None:
            table = stored_table(manifest, cohort.records)
    except InputError:  # it is a ValueError too, but already has its message
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"The files in {path} do not fit together ({error!r}). Build the cohort again in "
            "a new folder."
        ) from error
    return with_table(cohort, table)


def _finished_subjects(store: SubjectFolder, manifest: Manifest) -> Cohort:
    """The cohort of a folder's finished subjects. The others are listed as missing."""
    settings = manifest["settings"]
    layout = manifest["layout"]
    bands = list(settings["bands"])
    n_channels = len(layout["ch_names"])
    shape = (len(manifest["stamps"]), len(bands), n_channels, n_channels)
    # A damaged manifest must not exhaust the memory.
    folder = str(store.folder)
    limits.check_limit(folder, n_channels, limits.CHANNELS, "channels", "Use fewer.")
    limits.check_limit(folder, 8 * prod(shape), limits.ARRAY_BYTES, "bytes", "Use fewer bands.")

    missing = dict.fromkeys(manifest["excluded"], EXCLUDED)
    for subject, reason in manifest.get("reasons", {}).items():
        missing[subject] = f"{EXCLUDED}: {reason}"
    stack = np.zeros(shape)  # filled in place, as a large cohort may not fit in memory twice
    records: Records = {}
    for subject, stamp in manifest["stamps"].items():
        result = store.read(subject, stamp)
        if result is None:
            missing[subject] = manifest["failed"].get(subject, _UNFINISHED)
            continue
        arrays, record = result
        # A recording with a low sampling rate lacks the highest bands.
        layers = [bands.index(band) for band in record["bands"]]
        stack[len(records), layers] = arrays["covariances"]
        records[subject] = record
    if not records:
        raise InputError(f"{folder} has no finished subject. Run covariances.")

    # Each record gets the settings, so that they stay with the subject when cohorts are merged.
    applied = applied_settings(settings, layout["sensor"], records)
    for record in records.values():
        record["settings"] = applied
    for run in all_runs(records):  # the first release did not store it
        run.setdefault("segment_seconds", settings["segment_seconds"])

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

    label = "Measured"
    if layout["simulated"]:
        label = "Simulated"
    elif dataset := manifest.get("dataset"):
        label = f"Measured on {dataset}"
    return Cohort(
        stack[: len(records)],
        list(records),
        layout["ch_names"],
        edges_from_json(settings["bands"]),
        pd.DataFrame(index=pd.Index(list(records), name="subject")),
        sensor=layout["sensor"],
        average_reference=all(each["runs"][0]["average_reference"] for each in records.values()),
        label=label,
        missing=missing,
        notes=notes,
        records=records,
        settings=settings,
        layout=layout,
    )


def _notes_on_mixing(records: Records) -> list[str]:
    """Warn if the recordings' names show several tasks or acquisitions, whatever was asked for."""
    entities = [bids.entities(Path(run["file"]).name) for run in all_runs(records)]
    names = [name for name in entities if "task" in name]  # any other is not in the style of BIDS
    notes = []
    for key, setting in {"task": "task", "acq": "acquisition"}.items():
        counts = Counter(name.get(key, "no label") for name in names)
        if len(counts) > 1:
            labels = listing(f"{label} in {count}" for label, count in counts.items())
            notes.append(
                f"The recordings differ in their {setting} ({labels}). If those are different "
                f"conditions, set {setting} to one of them, and build a cohort for each."
            )
    return notes


def _below_nyquist(cohort: Cohort) -> Cohort:
    """Without the bands that some subject lacks, as their sampling rate is too low."""
    own_bands = {subject: record["bands"] for subject, record in cohort.records.items()}
    # A lower rate only takes bands away, so the shortest list has those that everyone has.
    shared = min(own_bands.values(), key=len)
    dropped = [band for band in cohort.bands if band not in shared]
    if not dropped:
        return cohort
    slow = [subject for subject, bands in own_bands.items() if bands == shared]
    whose = "" if len(slow) == len(cohort) else f" of {listing(slow)} (see exclude)"
    nyquist = min(run["sfreq"] for run in all_runs(cohort.records)) / 2
    note = (
        f"Dropped, because they lie above the Nyquist frequency{whose} ({nyquist:g} Hz): "
        f"{listing(dropped)}."
    )
    if not whose:  # everyone lacks them, so excluding a few subjects would not help
        note = Note(note)
    return cohort.without_bands(dropped).with_note(note)


def _with_source_power(cohort: Cohort, path: Path) -> Cohort:
    """Add the source power that was computed from the covariances as they are now."""
    store = SubjectFolder(path / "source", "source power")
    source = store.manifest()
    if source is None:
        return cohort
    n_regions = len(source["regions"])
    power = np.full((len(cohort), len(cohort.bands), n_regions), np.nan)
    records = dict(cohort.records)
    for row, subject in enumerate(cohort.subjects):
        result = store.read(subject, source["stamps"].get(subject, "none"))
        if result is None:
            continue
        arrays, record = result
        if record["cohort_stamp"] == records[subject]["stamp"]:
            layers = [records[subject]["bands"].index(band) for band in cohort.bands]
            power[row] = arrays["power"][layers]
            records[subject] = records[subject] | {"source": record}
    if np.isnan(power).all():
        return cohort.with_note("Its source power is unfinished or out of date; run source_power.")
    return replace(
        cohort,
        source_power=power,
        records=records,
        regions=source["regions"],
        settings=cohort.settings | source["settings"],
    )
