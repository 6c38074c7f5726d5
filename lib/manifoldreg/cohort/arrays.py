"""A cohort of ready-made covariances, from a NumPy file or from memory."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from manifoldreg import storage
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError, listing
from manifoldreg.models.covariances import check_covariances, check_not_complex
from manifoldreg.summary import Note
from manifoldreg.tables.identifiers import subject_key


def read_array_file(
    path: Path, read_table: Callable[..., pd.DataFrame | None]
) -> tuple[Cohort, pd.DataFrame | None]:
    """The cohort, and the table that `read_table` gives. The table names rows without names."""
    arrays = storage.read_arrays(path, "Save the covariances with numpy.save or numpy.savez.")
    if kind := storage.stored_kind(storage.metadata_in(arrays)):
        raise InputError(f"{path} is {kind}, not a cohort. Pass the cohort's folder.")
    cohort, table = cohort_of_arrays(arrays, str(path), read_table)
    return replace(cohort, label=f"Computed from {path.name}"), table


def cohort_of_arrays(
    arrays: storage.Arrays, path: str, read_table: Callable[..., pd.DataFrame | None]
) -> tuple[Cohort, pd.DataFrame | None]:
    """The same, from the arrays themselves. Messages call their origin `path`."""
    stacks = [k for k, a in arrays.items() if a.ndim in (3, 4) and a.shape[-1] == a.shape[-2]]
    stacks = ["covariances"] if "covariances" in stacks else stacks
    for name in stacks if len(stacks) == 1 else arrays:
        check_not_complex(arrays[name], f"The array {name} in {path}")
    if len(stacks) != 1 or arrays[stacks[0]].dtype.kind not in "fiu" or not arrays[stacks[0]].size:
        contents = listing(f"{name} {array.shape} {array.dtype}" for name, array in arrays.items())
        raise InputError(
            f"{path} holds {contents}. It needs one real array, or one named covariances, of shape "
            "(n_subjects, n_bands, n_channels, n_channels) or 3-D for one band."
        )
    stack = arrays[stacks[0]]
    stack = stack[:, None] if stack.ndim == 3 else stack

    def names(key: str, count: int, default: str) -> list[str]:
        if key not in arrays:
            return [default.format(number) for number in range(count)]
        given = [str(name) for name in arrays[key].astype(str).ravel()]
        if len(given) != count or len(set(map(subject_key, given))) != count:
            raise InputError(f"{key} in {path} must hold {count} different names. Correct them.")
        return given

    subjects = names("subjects", len(stack), "{}")
    notes: list[str] = []
    table = read_table(by_order="subjects" not in arrays)
    if "subjects" not in arrays and table is not None:
        if len(table) != len(stack):
            raise InputError(
                f"{path} has {len(stack)} subjects, but the table has {len(table)}. Give one row "
                "for each in the same order, or name the rows of the array in subjects."
            )
        subjects = list(table.index)
        notes.append(Note("The array's rows follow the order of the table."))
        table.attrs.pop("row_numbers", None)  # matched by order, they do no harm
    cohort = Cohort(
        stack.astype(float, copy=False),
        subjects,
        names("ch_names", stack.shape[-1], "channel {}"),
        dict.fromkeys(names("bands", stack.shape[1], "#{}")),
        pd.DataFrame(index=pd.Index(subjects, name="subject")),
        label="Computed from ready-made covariances",
        notes=notes,
    )
    # A subject who is all NaN or zero may stand for a missing one, and can still be left out.
    sums = np.einsum("sbpq,sbpq->sb", cohort.covariances, cohort.covariances)
    has_data = np.all(np.isfinite(sums) & (sums > 0), axis=1)
    if has_data.any():
        present = cohort.keep(np.asarray(has_data), "no data")
        check_covariances(present.covariances, present.subjects, list(present.bands))
    return cohort, table
