"""A cohort that was saved from memory: a folder with one file of arrays and JSON."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from manifoldreg import storage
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
    is_taken = (folder / FILE).exists() and not overwrite
    if is_taken and stamp_of(storage.read_record(folder / FILE, _REMEDY)) != stamp_of(record):
        raise InputError(f"{folder} holds another cohort. Use another, or pass overwrite=True.")
    storage.make_folder(folder)
    storage.write_record(folder / FILE, *record)


def load_saved(path: Path) -> Cohort:
    """The cohort in a saved folder's `FILE`."""
    arrays, metadata = storage.read_record(path, _REMEDY)
    storage.check_format(metadata, "saved cohort", VERSION, path)
    try:
        values = metadata["cohort"] | arrays
        for name in filter(values.get, _TABLES):
            values[name] = pd.DataFrame(**values[name]).rename_axis("subject")
        values["bands"] = {name: edges and tuple(edges) for name, edges in values["bands"].items()}
        values["notes"] = [Note(n) if n in metadata["routine"] else n for n in values["notes"]]
        return Cohort(**values)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {_REMEDY}") from error


def _to_record(cohort: Cohort) -> storage.Record:
    values: dict[str, Any] = {each.name: getattr(cohort, each.name) for each in fields(cohort)}
    values = {name: v for name, v in values.items() if v is not None and name not in _NOT_SAVED}
    arrays = {name: values.pop(name) for name in _ARRAYS if name in values}
    for name in set(_TABLES) & set(values):
        table = values[name].astype(object)
        values[name] = table.where(table.notna(), float("nan")).to_dict("split")
    metadata = {
        "format": "manifoldreg saved cohort",
        "version": VERSION,
        "cohort": values,
        "routine": [note for note in cohort.notes if isinstance(note, Note)],
    }
    return arrays, json.loads(json.dumps(metadata, default=str))  # a date becomes text
