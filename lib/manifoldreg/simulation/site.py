"""A simulated machine's imperfections, and the two site files that describe them."""

import struct
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse import csc_array

from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.simulation.head import coils, is_magnetometer, neuromag_info


def _imperfections() -> tuple[Array, Matrix]:
    """Magnetometer calibration factors, and the matrix that undoes cross-talk."""
    rng = np.random.default_rng(306)
    errors = rng.normal(0, 0.003, 306).round(6)  # the calibration file has six decimals
    factors = 1 + errors * is_magnetometer()
    neighbours = np.eye(306, k=3) + np.eye(306, k=-3)  # the same coil of the next sensor
    decoupler = np.eye(306) + neighbours * rng.normal(0, 0.002, (306, 306))
    return factors, decoupler


def distortion() -> Matrix:
    """From the true field to what the machine records."""
    factors, decoupler = _imperfections()
    return np.linalg.inv(decoupler) / factors


def write_site_files(folder: Path) -> tuple[Path, Path]:
    """Write the fine calibration and the cross-talk matrix of `simulate_recording`'s machine.

    Parameters
    ----------
    folder : Path
        The folder in which sss_cal.dat and ct_sparse.fif are written.

    Returns
    -------
    (Path, Path)
        The two files.

    Examples
    --------
    >>> from pathlib import Path
    >>> from manifoldreg.simulation import write_site_files
    >>> [file.name for file in write_site_files(Path("site"))]
    ['sss_cal.dat', 'ct_sparse.fif']
    """
    names = neuromag_info().ch_names
    factors, decoupler = _imperfections()
    calibration = {
        "ch_names": names,
        "locs": coils().reshape(306, 12),
        # For a gradiometer, this column is its imbalance, and these have none.
        "imb_cals": (factors * is_magnetometer())[:, None],
    }
    folder.mkdir(parents=True, exist_ok=True)
    calibration_file = folder / "sss_cal.dat"
    cross_talk_file = folder / "ct_sparse.fif"
    mne.preprocessing.write_fine_calibration(calibration_file, calibration)
    cross_talk_file.write_bytes(_cross_talk_file(decoupler, names))
    return calibration_file, cross_talk_file


def _cross_talk_file(decoupler: Matrix, names: list[str]) -> bytes:
    """MNE has no writer for this file. A FIF tag is kind, type, size and next, then the data."""

    def tag(kind: int, type_: int, data: bytes, following: int = 0) -> bytes:
        return struct.pack(">iIii", kind, type_, len(data), following) + data

    def integers(*values: int) -> bytes:
        return np.array(values, ">i4").tobytes()

    def block(kind: int, *tags: bytes) -> bytes:
        start = tag(FIFF.FIFF_BLOCK_START, FIFF.FIFFT_INT, integers(kind))
        end = tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFT_INT, integers(kind))
        return start + b"".join(tags) + end

    # A sparse matrix is its values and indices, then their count, its shape and its two dimensions.
    sparse = csc_array(decoupler)
    matrix = sparse.data.astype(">f4").tobytes()
    matrix += integers(*sparse.indices, *sparse.indptr, sparse.nnz, *decoupler.shape, 2)
    sparse_type = FIFF.FIFFT_SPARSE_CCS_MATRIX | FIFF.FIFFT_MATRIX | FIFF.FIFFT_FLOAT
    return (
        tag(FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, integers(FIFF.FIFFC_VERSION, 0, 0, 0, 0))
        + tag(FIFF.FIFF_DIR_POINTER, FIFF.FIFFT_INT, integers(-1))
        + block(
            FIFF.FIFFB_DATA_CORRECTION,
            tag(FIFF.FIFF_COMMENT, FIFF.FIFFT_STRING, b"cross-talk compensation matrix"),
            tag(FIFF.FIFF_CREATOR, FIFF.FIFFT_STRING, b"manifoldreg (simulated)"),
            tag(FIFF.FIFF_MEAS_DATE, FIFF.FIFFT_INT, integers(0)),
            block(
                FIFF.FIFFB_CHANNEL_DECOUPLER,
                tag(FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, FIFF.FIFFT_STRING, ":".join(names).encode()),
                tag(FIFF.FIFF_DECOUPLER_MATRIX, sparse_type, matrix),
            ),
        )
        + tag(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"", following=-1)
    )
