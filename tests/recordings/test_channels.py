import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

import manifoldreg as mr
from helpers import (
    ONLY_FILTERED,
    TEN_TWENTY,
    assert_close,
    eeg_raw,
    kinds,
)
from manifoldreg.recordings.scalp import auxiliary_types
from writers import NIHON_KOHDEN

CAP, ALPHA = NIHON_KOHDEN[:19], {"alpha": (8, 15)}
BIOSEMI = [f"{letter}{number}" for letter in "ABCD" for number in range(1, 33)]
BANANA = ["FP1-F7", "F7-T3", "T3-T5", "T5-O1", "FP2-F8", "F8-T4"]


def numbered(template, first, last):
    return [template.format(number) for number in range(first, last + 1)]


@pytest.mark.parametrize(
    ("scalp", "others"),
    [
        ([f"EEG {n}-Ref" for n in CAP], ["EEG A1-Ref", "POL E", *numbered("POL X{}", 1, 40)]),
        ([f"EEG {n}-REF" for n in CAP], ["EEG ROC-REF", *numbered("EEG {}-REF", 26, 128)]),
        (CAP[:8], numbered("POL X{}", 1, 21)),
        (["C3-M2", "C4-M1"], ["E1-M2", "E2-M1", "Chin1", "Cannula", "RIP Sum", "LAT", "SaO2"]),
        (["EEG Fpz-Cz", "EEG Pz-Oz"], ["EOG horizontal", "Resp oro-nasal", "Event marker"]),
        (BANANA, ["-", "--0", "VNS", "ECG"]),
        (BIOSEMI, ["EXG1", "Erg1", "Plet", "GSR1", "M1", "LO1", "Nose"]),
        (BIOSEMI[:32], ["EXG1", "Ana1"]),
        ([*numbered("E{}", 1, 128), "Vertex Reference"], ["ECG", "DIN1"]),
        ([*numbered("{}", 1, 60), "Cz", "Fz", "Pz"], ["VEOG"]),
        (numbered("EEG {:03d}", 1, 60), []),
        (["left", "right", "back"], ["ECG"]),
    ],
)
def test_what_is_on_the_scalp(scalp, others):
    assert set(auxiliary_types(scalp + others)) == set(others)


def save(tmp_path, **raws):
    for subject, raw in raws.items():
        raw.save(tmp_path / "raw" / f"{subject}_raw.fif", fmt="double")


def test_channels_overrides_every_guess(build, tmp_path):
    raw = eeg_raw(names=[*TEN_TWENTY, "CB1", "T1", "M1", "C3-M2", "T3", "Ref2"])
    save(tmp_path, a=raw.set_channel_types({"Fp1": "eog"}))
    wanted = ["Fp1", "CB1", "T1", "M1", "C3-M2", "T3", "Ref2"]
    cohort = build("{subject}_raw.fif", channels=wanted, bands=ALPHA, average_reference=False)
    expected = mne.io.RawArray(raw.get_data(wanted), mne.create_info(wanted, 128, "eeg"))
    assert_close(cohort.covariances[0], mr.band_covariances(expected, ALPHA), 1e-6)
    with pytest.raises(mr.InputError, match="C3 and C3-M2"):
        build("{subject}_raw.fif", out="other", channels=["C3", "C3-M2", "O1"])


def test_a_derived_copy_gives_way_to_the_electrode(build, tmp_path):
    raw = eeg_raw(names=["C3-M2", *TEN_TWENTY])
    save(tmp_path, a=raw, b=raw.copy().drop_channels("C3-M2"))
    assert_close(*build("{subject}_raw.fif", bands=ALPHA).covariances, 1e-12)


@pytest.mark.parametrize(("names", "rank"), [(BANANA, 6), (["F3-Cz", "F4-Cz", "O1-Cz"], 2)])
def test_only_a_common_reference_is_replaced_by_the_average(build, tmp_path, names, rank):
    save(tmp_path, a=eeg_raw(names=names))
    cohort = build("{subject}_raw.fif", bands=ALPHA)
    assert cohort.ranks[0] == rank and cohort.average_reference == (rank < len(names))


def test_zeros_are_the_reference_only_where_one_could_be(build, tmp_path):
    raws = {name: eeg_raw() for name in ("plain", "cz", "dead", "averaged")}
    raws["cz"][:, :] = raws["cz"].get_data() - raws["cz"].get_data("Cz")
    raws["dead"]["C3", :] = 0
    raws["averaged"].set_eeg_reference()["Cz", :] = 0
    save(tmp_path, **raws)
    cohort = build("{subject}_raw.fif", bands=ALPHA)
    covariances, notes = dict(zip(cohort.subjects, cohort.covariances)), cohort.quality()["notes"]
    assert_close(covariances["cz"], covariances["plain"], 1e-9)
    assert (notes["dead"], notes["averaged"]) == ("interpolated: C3", "interpolated: Cz")


def test_a_projector_on_a_mastoid_fails_nobody(build, tmp_path):
    raw = eeg_raw(names=[*TEN_TWENTY, "M1"])
    save(tmp_path, a=raw, b=raw.copy().set_eeg_reference(projection=True).apply_proj())
    assert_close(*build("{subject}_raw.fif", bands=ALPHA).covariances, 1e-6)


@pytest.mark.parametrize(
    ("montage", "names"),
    [("biosemi128", BIOSEMI), ("biosemi64", BIOSEMI[:64]), ("GSN-HydroCel-128", None)],
)
def test_a_known_cap_is_interpolated_as_mne_does(build, tmp_path, montage, names):
    places = mne.channels.make_standard_montage(montage)
    raw = eeg_raw(seconds=10, names=places.ch_names)
    raw.info["bads"] = [places.ch_names[5]]
    expected = raw.copy().set_montage(places).interpolate_bads().set_eeg_reference()
    save(tmp_path, a=raw.rename_channels(dict(zip(places.ch_names, names or []))))
    cohort = build("{subject}_raw.fif", bands=ALPHA)
    assert_close(cohort.covariances[0], mr.band_covariances(expected, ALPHA), 1e-3)
    assert "interpolated_from" in kinds(cohort.provenance.of_recordings())


def test_ctf_grades_are_brought_to_the_commonest(build, tmp_path, rng):
    heads, references = numbered("MLC{}-1", 11, 18), ["BG1-1", "BG2-1"]
    info = mne.create_info(heads + references, 128, ["mag"] * 8 + ["ref_meg"] * 2)
    for channel in info["chs"]:
        is_head = channel["ch_name"] in heads
        channel["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD if is_head else FIFF.FIFFV_COIL_CTF_REF_MAG
    weights = rng.standard_normal((8, 2))
    matrix = {"nrow": 8, "ncol": 2, "row_names": heads, "col_names": references, "data": weights}
    info["comps"].append(
        {"ctfkind": np.array([0x47334252], np.int32), "kind": 3, "save_calibrated": False}
        | {"rowcals": np.ones(8), "colcals": np.ones(2), "data": matrix}
    )
    brain, room = 1e-13 * rng.standard_normal((8, 1280)), 3e-13 * rng.standard_normal((2, 1280))
    raw = mne.io.RawArray(np.vstack([brain + weights @ room, room]), info)
    save(tmp_path, a=raw, b=raw.copy().apply_gradient_compensation(3))
    cohort = build("{subject}_raw.fif", bands=ALPHA, **ONLY_FILTERED)
    expected = mr.band_covariances(mne.io.RawArray(brain, mne.create_info(8, 128, "mag")), ALPHA)
    assert_close(cohort.covariances, np.array([expected] * 2), 1e-5)
    assert "grade 0 to the cohort's grade 3" in cohort.quality()["notes"]["a"]
