from dataclasses import dataclass, fields, replace

import mne
import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, with_columns
from manifoldreg.recordings.discovery import Recording
from manifoldreg.stamps import stamp_of


def test_values_that_print_alike_have_different_stamps():
    wide = pd.DataFrame(np.zeros((200, 60)))
    changed = wide.copy()
    changed.iloc[100, 30] = 1e-30
    values = [wide, changed, np.zeros(6), np.zeros((2, 3)), np.zeros(6, int), None, "None", 1, "1"]
    values += [True, ["a", "bc"], ["ab", "c"], [[1], 2], [[1, 2]], {1: 2, 3: 4}, {3: 4, 1: 2}]
    assert len(set(map(stamp_of, values))) == len(values)


def test_a_value_keeps_its_stamp_through_json_and_numpy():
    assert stamp_of({"a": (np.float64(0.1), np.str_("b"))}) == stamp_of({"a": [0.1, "b"]})


def test_every_field_is_covered_and_an_unknown_type_is_refused():
    @dataclass
    class Settings:
        first: object = 1
        added_later: object = 2

    for field in fields(Settings):
        assert stamp_of(replace(Settings(), **{field.name: 3})) != stamp_of(Settings())
    with pytest.raises(TypeError, match="object has no stamp"):
        stamp_of(Settings(object()))


@pytest.mark.parametrize("name", ["test_move_anon_erm_raw", "sample_audvis_trunc_regIn_raw_sss"])
def test_a_real_meg_header_is_covered(data, name):
    path = data / "neuromag" / f"{name}.fif"
    first, second = (
        mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error") for _ in range(2)
    )
    stamp = Recording(path, signal=first).signal_stamp()
    assert Recording(path, signal=second).signal_stamp() == stamp
    second.info["chs"][0]["coil_type"] += 1
    assert Recording(path, signal=second).signal_stamp() != stamp


def test_a_column_that_the_benchmark_does_not_use_may_change(tmp_path):
    options = {"results": tmp_path, "quick": True, "cv": 2, "progress": False}
    first = mr.run_benchmark(ageing_cohort(20), **options)
    again = mr.run_benchmark(with_columns(ageing_cohort(20), hand="left"), **options)
    assert again.scores.equals(first.scores)
