"""The quality table names the subjects whose recordings were spoilt, and no others."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import ageing_cohort, eeg_raw


def spoil(cohort, fault):
    X = cohort.covariances.copy()
    if fault == "one band":
        X[7, 1] *= 100
    elif fault == "gain":
        X[7] *= 8000
    else:  # the same power, from other places
        X[7] = np.einsum("bcc->b", X[7])[:, None, None] * np.diag([1e-3, 1, 1e-3, 1, 1e-3, 1]) / 3
    return replace(cohort, covariances=X)


@pytest.mark.parametrize(
    "fault, words", [("one band", "beta band"), ("gain", "check the unit"), ("shape", "as far")]
)
def test_the_spoilt_subject_alone_is_flagged(fault, words):
    cohort = ageing_cohort(40)
    assert not cohort.flags
    flags = spoil(cohort, fault).quality()["flag"]
    assert list(flags.index[flags != ""]) == ["s7"] and words in flags["s7"]


def test_the_seconds_kept_are_of_those_recorded(build, tmp_path):
    eeg_raw(seconds=59).save(tmp_path / "raw/a_raw.fif")
    cohort = build("{subject}_raw.fif", segment_seconds=20)
    assert cohort.quality().loc["a", ["seconds", "seconds_kept"]].tolist() == [59, 40]
    assert cohort.share_kept() == pytest.approx([40 / 59])
