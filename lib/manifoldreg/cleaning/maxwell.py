"""Maxwell filtering of Neuromag recordings: when it applies, and with which options."""

from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
from mne.preprocessing import maxwell_filter

from manifoldreg.cleaning.bad_channels import find_bad_channels
from manifoldreg.cleaning.repair import find_faults
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.tsss import MaxwellOptions, NotApplicableError, temporal_sss
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array
from manifoldreg.recordings.reading import read_log_bads


def is_neuromag(info: mne.Info) -> bool:
    """Neuromag is the system that has both magnetometers and planar gradiometers."""
    return {"mag", "grad"} <= set(info.get_channel_types())


def is_filtered(info: mne.Info) -> bool:
    """Whether the file's history shows SSS, by MaxFilter or by MNE."""
    return any(entry.get("max_info", {}).get("sss_info") for entry in info["proc_history"])


def maxwell_options(info: mne.Info, recipe: Preprocessing) -> MaxwellOptions:
    """The arguments that all of MNE's Maxwell functions take."""
    has_head = info["dev_head_t"] is not None
    origin = recipe.origin
    if origin is None and not has_head:
        raise InputError(
            "The recording has no head position (is it an empty room?), so SSS has no origin. "
            "Set origin to [0, 0, 0] to use the centre of the helmet."
        )
    if origin is None:
        try:
            origin = mne.bem.fit_sphere_to_headshape(info, units="m")[1].tolist()
        except (RuntimeError, ValueError) as error:
            raise InputError(
                "The recording has no digitised head shape, so SSS has no origin. Set origin to "
                "[0, 0, 0.04] for a typical head."
            ) from error
    return {
        "origin": origin,
        "coord_frame": "head" if has_head else "meg",
        "int_order": recipe.int_order,
        "ext_order": recipe.ext_order,
        "calibration": recipe.calibration,
        "cross_talk": recipe.cross_talk,
    }


def mark_bad_channels(raw: mne.io.BaseRaw, log: Path | None, options: MaxwellOptions) -> str:
    """Add to the recording's bad channels, and say where they came from."""
    bads = read_log_bads(log, raw.ch_names) if log else None
    source = "log"
    if bads is None:  # there is no log, or it has no list of bad channels
        meg = raw.copy().pick("meg")
        _annotate_gaps(meg)
        bads = find_bad_channels(meg, options)
        source = "automatic"
    raw.info["bads"] = sorted({*raw.info["bads"], *bads})
    return source


def apply_maxwell(
    raw: mne.io.BaseRaw, picks: list[str], options: MaxwellOptions, recipe: Preprocessing
) -> tuple[Array, str]:
    """The filtered samples of `picks`, and which routine made them. Gaps get annotated in `raw`."""
    seconds = recipe.tsss_seconds
    correlation = recipe.tsss_correlation
    if raw.proj:
        raise InputError(
            "Projectors were already applied to the recording, so it cannot be Maxwell-filtered. "
            "Use the original file, or set maxwell to false."
        )
    if seconds and round(seconds * raw.info["sfreq"]) > raw.n_times:
        raise InputError(
            f"The recording lasts {raw.duration:.1f} s, less than the tSSS window of "
            f"{seconds:g} s. "
            "Lower tsss_seconds, or set it to none for plain SSS."
        )
    if seconds and recipe.fast_maxwell:
        with suppress(NotApplicableError):  # then MNE's routine takes over
            return temporal_sss(raw, picks, options, seconds, correlation), "fast"
    _annotate_gaps(raw.load_data())
    filtered = maxwell_filter(
        raw, st_duration=seconds, st_correlation=correlation, st_overlap=False, **options
    )
    return filtered.get_data(picks), "mne"


def _annotate_gaps(raw: mne.io.BaseRaw) -> None:
    """Keep MNE's routines out of flat and NaN stretches."""
    data = raw.get_data("mag")
    sfreq = raw.info["sfreq"]
    _, gaps = find_faults(data, sfreq, known_bad=np.zeros(len(data), bool))
    for start, stop in np.divide(gaps, sfreq):
        raw.annotations.append(raw.first_time + start, stop - start, "BAD_ACQ_SKIP")
