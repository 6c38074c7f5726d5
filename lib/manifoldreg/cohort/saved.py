"""A cohort that was saved from memory: a folder with one file of arrays and JSON."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from manifoldreg import migrations, storage
from manifoldreg.cohort.absence import causes
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.provenance import Provenance
from manifoldreg.errors import InputError
from manifoldreg.findings import Finding
from manifoldreg.tables.participants import table_from_json, table_to_json

FILE = "saved_cohort.npz"
VERSION = 2
_AS_THEY_ARE = [
    "subjects", "ch_names", "bands", "sensor", "average_reference", "regions", "units",
    "same_subjects",
]  # fmt: skip
_REMEDY = "Save the cohort again, or use another folder."


def save_cohort(cohort: Cohort, folder: Path, overwrite: bool) -> None:
    """Without `overwrite`, only the same cohort may be there already."""
    if (folder / "manifest.json").exists():
        raise InputError(f"{folder} holds a cohort that build_cohort wrote. Use another folder.")
    arrays = {"covariances": cohort.covariances}
    for name in ("source_power", "spectra", "frequencies"):
        if getattr(cohort, name) is not None:
            arrays[name] = getattr(cohort, name)
    metadata = {
        "format": "manifoldreg saved cohort",
        "version": VERSION,
        **{name: getattr(cohort, name) for name in _AS_THEY_ARE},
        "participants": table_to_json(cohort.participants),
        "missing": {name: asdict(finding) for name, finding in cohort.absent.items()},
        "missing_rows": None if cohort.missing_rows is None else table_to_json(cohort.missing_rows),
        "provenance": asdict(cohort.provenance),
    }
    storage.write_new(folder / FILE, storage.record_bytes(arrays, metadata), overwrite)


def load_saved(path: Path) -> Cohort:
    """The cohort in a saved folder's `FILE`."""
    arrays, stored = storage.read_record(path, _REMEDY)
    storage.check_format(stored, "saved cohort", VERSION, path)
    try:
        stored = migrations.saved_cohort(stored)
        values: dict[str, Any] = {name: stored[name] for name in _AS_THEY_ARE}
        values |= arrays
        # JSON has no tuples.
        values["bands"] = {name: edges and tuple(edges) for name, edges in stored["bands"].items()}
        return Cohort(
            **values,
            participants=table_from_json(stored["participants"]),
            missing=causes({name: Finding(**each) for name, each in stored["missing"].items()}),
            missing_rows=stored["missing_rows"] and table_from_json(stored["missing_rows"]),
            provenance=TypeAdapter(Provenance).validate_python(stored["provenance"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {_REMEDY}") from error
