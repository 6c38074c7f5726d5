"""A cohort of ready-made covariances, from a NumPy file or from memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from manifoldreg import storage
from manifoldreg.cohort.cohort import UNNAMED_BAND, UNNAMED_CHANNEL, Cohort
from manifoldreg.cohort.provenance import Provenance
from manifoldreg.cohort.spectra import given_spectra
from manifoldreg.cohort.table import with_table
from manifoldreg.errors import InputError, listing
from manifoldreg.findings import note
from manifoldreg.geometry.matrices import Stack
from manifoldreg.models.covariances import check_covariances, check_not_complex, is_stack
from manifoldreg.tables.identifiers import subject_key

# `optional_table` with the user's settings. How it reads depends on whether the rows have names.
TableReader = Callable[..., pd.DataFrame | None]


def read_array_file(path: Path, read_table: TableReader) -> Cohort:
    """The cohort in a .npy or .npz file, with the table that `read_table` gives."""
    arrays = storage.read_arrays(path, "Save the covariances with numpy.save or numpy.savez.")
    if kind := storage.stored_kind(storage.metadata_in(arrays)):
        raise InputError(f"{path} is {kind}, not a cohort. Pass the cohort's folder.")
    cohort = cohort_of_arrays(arrays, str(path), read_table)
    return cohort.with_provenance(label=f"Computed from {path.name}")


def cohort_of_arrays(arrays: storage.Arrays, origin: str, read_table: TableReader) -> Cohort:
    """The same, from the arrays themselves. `origin` is what messages call them."""
    stack = _find_covariances(arrays, origin)
    n_subjects, n_bands, n_channels, _ = stack.shape

    def names(key: str, count: int, prefix: str) -> list[str]:
        """The names in the array `key`, or else numbers after the `prefix`."""
        if key not in arrays:
            return [f"{prefix}{number}" for number in range(count)]
        given = arrays[key].astype(str).ravel().tolist()
        if len(given) != count or len(set(map(subject_key, given))) != count:
            raise InputError(f"{key} in {origin} must hold {count} different names. Correct them.")
        return given

    subjects = names("subjects", n_subjects, "")
    findings = []
    by_order = "subjects" not in arrays
    table = read_table(by_order=by_order)
    if by_order and table is not None:
        if len(table) != n_subjects:
            raise InputError(
                f"{origin} has {n_subjects} subjects, but the table has {len(table)}. Give one row "
                "for each in the same order, or name the rows of the array in subjects."
            )
        subjects = list(table.index)
        findings.append(note("rows_by_order"))
        table.attrs.pop("row_numbers", None)  # matched by order, they do no harm
    # A subject who is all NaN or zero may stand for a missing one, and can still be left out.
    squares = np.einsum("sbpq,sbpq->sb", stack, stack)
    has_data = np.asarray(np.all(np.isfinite(squares) & (squares > 0), axis=1))
    spectra, frequencies = given_spectra(arrays, origin, subjects, has_data, n_channels)
    cohort = Cohort(
        stack,
        subjects,
        names("ch_names", n_channels, UNNAMED_CHANNEL),
        dict.fromkeys(names("bands", n_bands, UNNAMED_BAND)),
        pd.DataFrame(index=pd.Index(subjects, name="subject")),
        spectra=spectra,
        frequencies=frequencies,
        provenance=Provenance("Computed from ready-made covariances", findings=findings),
    )
    if has_data.any():
        present = cohort.keep(has_data, "no data")
        check_covariances(present.covariances, present.subjects, list(present.bands))
    return with_table(cohort, table)


def _find_covariances(arrays: storage.Arrays, origin: str) -> Stack:
    """The one array of square matrices, as (subjects, bands, channels, channels)."""
    candidates = [name for name in arrays if is_stack(arrays[name]) and name != "spectra"]
    if "covariances" in candidates:
        candidates = ["covariances"]
    is_clear = len(candidates) == 1
    # Cross-spectra come in any shape, and their own message helps more than the one below.
    for name in candidates if is_clear else arrays:
        check_not_complex(arrays[name], f"The array {name} in {origin}")
    if is_clear:
        stack = arrays[candidates[0]]
        if stack.ndim == 3:
            stack = stack[:, None]
        if stack.dtype.kind in "fiu" and stack.size:
            return stack.astype(float, copy=False)
    contents = [f"{name} {array.shape} {array.dtype}" for name, array in arrays.items()]
    raise InputError(
        f"{origin} holds {listing(contents)}. It needs one real array, or one named covariances, "
        "of shape (n_subjects, n_bands, n_channels, n_channels) or 3-D for one band."
    )
