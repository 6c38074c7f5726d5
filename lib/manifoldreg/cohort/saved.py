"""A cohort that was saved from memory: a folder with one file of arrays and JSON."""

import json
from dataclasses import fields
from pathlib import Path

import pandas as pd

from manifoldreg import storage
from manifoldreg.cohort.acquisition import edges_from_json
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.stamps import stamp_of
from manifoldreg.summary import Note

FILE = "saved_cohort.npz"
VERSION = 1
_ARRAYS = ("covariances", "source_power")
_TABLES = ("participants", "missing_rows")
_NOT_SAVED = ("last_run", "with_all_bands")
_REMEDY = "Save the cohort again, or use another folder."


def save_cohort(cohort: Cohort, folder: Path, overwrite: bool) -> None:
    """Without `overwrite`, only the same cohort may be there already."""
    if (folder / "manifest.json").exists():
        raise InputError(f"{folder} holds a cohort that build_cohort wrote. Use another folder.")
    record = _to_record(cohort)
    path = folder / FILE
    is_taken = path.exists() and not overwrite
    if is_taken and stamp_of(storage.read_record(path, _REMEDY)) != stamp_of(record):
        raise InputError(f"{folder} holds another cohort. Use another, or pass overwrite=True.")
    storage.make_folder(folder)
    storage.write_record(path, *record)


def load_saved(path: Path) -> Cohort:
    """The cohort in a saved folder's `FILE`."""
    arrays, metadata = storage.read_record(path, _REMEDY)
    storage.check_format(metadata, "saved cohort", VERSION, path)
    try:
        values = metadata["cohort"] | arrays
        for name in filter(values.get, _TABLES):
            values[name] = pd.DataFrame(**values[name]).rename_axis("subject")
        values["bands"] = edges_from_json(values["bands"])
        # JSON does not tell a `Note` from a warning.
        values["notes"] = [
            Note(text) if text in metadata["routine"] else text for text in values["notes"]
        ]
        return Cohort(**values)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {_REMEDY}") from error


def _to_record(cohort: Cohort) -> storage.Record:
    arrays = {}
    values = {}
    for field in fields(cohort):
        name = field.name
        value = getattr(cohort, name)
        if value is None or name in _NOT_SAVED:
            continue
        if name in _ARRAYS:
            arrays[name] = value
        elif name in _TABLES:
            # The missing values NA and NaT would be written as text, but NaN is not.
            cells = value.astype(object).where(value.notna(), float("nan"))
            values[name] = cells.to_dict("split")
        else:
            values[name] = value
    metadata = {
        "format": "manifoldreg saved cohort",
        "version": VERSION,
        "cohort": values,
        "routine": [note for note in cohort.notes if isinstance(note, Note)],
    }
    return arrays, json.loads(json.dumps(metadata, default=str))  # a date becomes text
