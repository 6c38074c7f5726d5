"""Write simulated recordings as a small tree in one of Cam-CAN's layouts."""

from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from manifoldreg.errors import InputError, check_choice
from manifoldreg.simulation.head import CENTRE
from manifoldreg.simulation.neuromag import simulate_recording
from manifoldreg.simulation.site import write_site_files


@dataclass(frozen=True)
class Layout:
    """Paths in a download, where {0} is an identifier such as CC110033."""

    recording: str
    log: str | None  # MaxFilter's
    empty_room: str
    table: str
    filtered: bool = False  # whether the recording has been through MaxFilter
    site_prefix: str = ""  # of the names of the calibration and cross-talk files


# Each table's header, and the format of its rows.
_TABLES = {
    "participants.tsv": ("participant_id\tage", "sub-{0}\t{1:.1f}"),
    "standard_data.csv": ("CCID,Age", "{0},{1:.1f}"),
    "participant_data.csv": ("Observations,age", "{0},{1:.1f}"),
}
_MOVECOMP = (
    "BIDSsep/derivatives_rest/aa/AA_movecomp/aamod_meg_maxfilt_00002/"
    "sub-{0}/mf2pt2_sub-{0}_ses-rest_task-rest_meg"
)
_004 = Layout(
    recording="aamod_meg_get_fif_00001/{0}/rest/rest_raw.fif",
    log="aamod_meg_maxfilt_00001/{0}/rest/mf2pt2_rest_raw.log",
    empty_room="emptyroom/{0}/emptyroom_{0}.fif",
    table="standard_data.csv",
)
_005 = Layout(
    recording="BIDSsep/rest/sub-{0}/ses-rest/meg/sub-{0}_ses-rest_task-rest_meg.fif",
    log=_MOVECOMP + ".log",
    empty_room="BIDSsep/emptyroom/sub-{0}/emptyroom/emptyroom_{0}.fif",
    table="participants.tsv",
)
LAYOUTS = {
    "release004": _004,
    "release004-bids": replace(
        _004,
        recording="BIDS_20190411/meg_rest_raw/sub-{0}/ses-rest/meg/sub-{0}_ses-rest_task-rest.fif",
        table="BIDS_20190411/meg_rest_raw/participants.tsv",
        site_prefix="Cam-CAN_",
    ),
    "release004-filtered": replace(
        _004,
        recording=(
            "BIDS_20190411/meg_rest_mf/sub-{0}/ses-rest/meg/sub-{0}_ses-rest_task-rest_proc-sss.fif"
        ),
        log=None,
        table="participant_data.csv",
        filtered=True,
    ),
    "release005": _005,
    "release005-no-session": replace(
        _005, recording="BIDSsep/rest/sub-{0}/meg/sub-{0}_task-rest_meg.fif"
    ),
    "release005-filtered": replace(_005, recording=_MOVECOMP + ".fif", filtered=True),
    "release005-transdef": replace(
        _005,
        recording=(
            "BIDSsep/derivatives_rest/aa/AA_movecomp_transdef/aamod_meg_maxfilt_00003/"
            "sub-{0}/mf2pt2_sub-{0}_ses-rest_task-rest_megtransdef.fif"
        ),
        log=None,
        filtered=True,
    ),
}


def write_camcan(
    folder: str | Path,
    n_subjects: int = 3,
    *,
    layout: str = "release005",
    seconds: float = 180.0,
    sfreq: float = 300.0,
    seed: int = 0,
) -> Path:
    """Write a simulated Cam-CAN download.

    Parameters
    ----------
    folder : path
        A new or empty folder.
    n_subjects : int
        The number of subjects.
    layout : str
        One of the layouts on the manual's Cam-CAN page.
    seconds, sfreq : float
        Each recording's length, and its sampling rate in Hz.
    seed : int
        The random seed.

    Returns
    -------
    Path
        The table of ages.

    Examples
    --------
    >>> from manifoldreg.simulation import write_camcan
    >>> write_camcan("rehearsal", n_subjects=1, seconds=2).name
    'participants.tsv'
    """
    check_choice("layout", layout, LAYOUTS)
    paths = LAYOUTS[layout]
    root = Path(folder)
    if root.exists() and any(root.iterdir()):
        raise InputError(f"{root} is not empty. Simulate into a new folder.")
    calibration, cross_talk = (
        path.rename(path.with_name(paths.site_prefix + path.name))
        for path in write_site_files(root / "calibration")
    )

    def place(template: str, subject: str) -> Path:
        """The path of one of a subject's files, with its folder made."""
        path = root / template.format(subject)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    table = root / paths.table
    header, row = _TABLES[table.name]
    lines = [header]
    rng = np.random.default_rng(seed)
    with mne.use_log_level("error"):
        for number in range(1, n_subjects + 1):
            subject = f"CC9{number:05d}"
            age = rng.uniform(18, 88)
            subject_seed, room_seed = rng.integers(2**31, size=2)
            recording = simulate_recording(age, seconds=seconds, sfreq=sfreq, seed=subject_seed)
            raw = recording.raw
            if paths.filtered:
                raw.info["bads"] = recording.bads
                mne.channels.fix_mag_coil_types(raw.info)
                raw = mne.preprocessing.maxwell_filter(
                    raw,
                    origin=CENTRE,
                    calibration=calibration,
                    cross_talk=cross_talk,
                    # "transdef" is MaxFilter's move of each head to a default position.
                    destination=(0, 0, 0.04) if "transdef" in layout else None,
                )
            raw.save(place(paths.recording, subject))
            if paths.log:
                recording.write_log(place(paths.log, subject))
            room = simulate_recording(None, seconds=min(seconds, 30), sfreq=sfreq, seed=room_seed)
            room.raw.save(place(paths.empty_room, subject))
            lines.append(row.format(subject, age))
    table.write_text("\n".join(lines) + "\n")
    return table
