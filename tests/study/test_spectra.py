"""Each channel's spectrum, from the recording to the prediction."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

import manifoldreg as mr
from helpers import TEN_TWENTY, ageing_cohort, assert_close, eeg_raw, kinds, methods_text
from manifoldreg.cleaning.octaves import CENTRES, EDGES

BANDS = {"slow": [1, 8], "fast": [8, 32]}
HERTZ = np.arange(1, 81) / 2
ONCE = {"quick": True, "methods": ["multikernel"], "n_jobs": 1, "progress": False}


def slowing(count, seed=0, name="s"):
    """The alpha peak slows with age, which the covariances of noise do not show."""
    rng = np.random.default_rng([seed, 3])
    age = rng.uniform(20, 80, count)
    peak = np.exp(-((HERTZ - (12 - age[:, None] / 20)) ** 2) / 2)
    spectra = (1 / HERTZ + peak)[..., None] * rng.lognormal(0, 0.1, (count, len(HERTZ), 6))
    table = pd.DataFrame({"age": age}, [f"{name}{number}" for number in range(count)])
    X = ageing_cohort(count, seed).covariances
    named = {"ch_names": TEN_TWENTY[:6], "bands": BANDS}
    return mr.make_cohort(X, table, spectra=spectra, frequencies=HERTZ, **named)


def coloured(seed, seconds=120):
    raw = eeg_raw(seed, seconds)
    return raw.apply_function(lambda noise: np.convolve(noise, [1, 0.8, 0.5], "same"))


def of_mne(raw):
    spectrum = raw.compute_psd(n_fft=256, n_overlap=128, window="hann")
    fine = np.geomspace(EDGES[:-1], EDGES[1:], 50)
    return np.transpose(
        [np.interp(fine, spectrum.freqs, own).mean(0) for own in spectrum.get_data()]
    )


@pytest.fixture(scope="module")
def model():
    return mr.fit_model(slowing(80), cv=4, n_jobs=1)


def test_spectra_agree_with_mne_for_raw_epochs_and_pooled_runs():
    raw = coloured(0)
    halves = [raw.copy().crop(0, 40), raw.copy().crop(40, None)]
    given = {
        "raw": raw,
        "runs": halves,
        "epochs": mne.make_fixed_length_epochs(raw, 10, preload=True),
    }
    cohort = mr.build_cohort(given, bands=BANDS, cleaning="none")
    assert_close(cohort.frequencies, CENTRES, 1e-12)
    for spectra in cohort.spectra:
        assert np.abs(np.log(spectra / of_mne(raw.copy().set_eeg_reference()))).mean() < 0.03


def test_what_is_left_out_of_the_covariances_is_left_out_of_the_spectra():
    raw = coloured(0, 40).set_annotations(mne.Annotations(10, 10, "BAD_movement"))
    burst = 1e-3 * np.sin(2 * np.pi * 6 * raw.times) * ((raw.times > 10.1) & (raw.times < 19.9))
    loud = raw.copy().apply_function(lambda signal: signal + burst, picks=[2])
    cohort = mr.build_cohort({"quiet": raw, "loud": loud}, bands=BANDS)
    assert_close(*cohort.spectra, 1e-6)


def test_only_frequencies_within_all_bands_and_filters_are_kept():
    raws = {"a": coloured(0, 20).filter(2, None), "b": coloured(1, 20).filter(None, 20)}
    cohort = mr.build_cohort(raws, bands={"theta": [4, 8], "beta": [13, 19.5]})
    assert_close(cohort.frequencies, CENTRES[[8, 9, 10, 11, 15, 16]], 1e-12)
    filtered = mr.build_cohort({"a": coloured(0, 20).filter(2, 20)}, bands=BANDS)
    assert_close(filtered.frequencies, CENTRES[4:17], 1e-12)


def test_arrays_at_any_resolution_files_and_saved_cohorts(tmp_path):
    cohort = slowing(12)
    X, S, f = cohort.covariances, cohort.spectra, cohort.frequencies
    assert_close(mr.make_cohort(X, spectra=S, frequencies=f).spectra, S, 1e-12)
    fine = np.arange(0, 400) / 10
    ramp = mr.make_cohort(X, spectra=np.tile(fine[:, None], (12, 1, 6)), frequencies=fine)
    assert_close(ramp.spectra[0, :, 0], (EDGES[1:] + EDGES[:-1]) / 2, 1e-3)
    np.savez(tmp_path / "arrays.npz", covariances=X, spectra=S, frequencies=f)
    cohort.save(tmp_path / "saved")
    for name in ("arrays.npz", "saved"):
        assert_close(mr.load_cohort(tmp_path / name).spectra, S, 1e-12)
    assert (cohort.keep(np.arange(12) > 3, "moved").spectra == S[4:]).all()
    for faulty, message in [(np.log(S), "logarithm"), (S[:, :, :3], "has shape")]:
        with pytest.raises(mr.InputError, match=message):
            mr.make_cohort(X, spectra=faulty, frequencies=f)


def test_a_new_reference_and_merging_keep_the_spectra_in_step():
    raws = {"a": coloured(0), "b": coloured(1)}
    average, own = (
        mr.build_cohort(raws, bands=BANDS, cleaning="none", average_reference=each)
        for each in (True, False)
    )
    merged = mr.merge_cohorts({"average": average, "own": own})
    misfits = [
        np.abs(np.log(S / average.spectra)).mean() for S in (merged.spectra[2:], own.spectra)
    ]
    assert misfits[0] < 0.6 * misfits[1]
    lacking = mr.merge_cohorts({"average": average, "own": replace(own, spectra=None)})
    assert lacking.spectra is None and "spectra_not_shared" in kinds(lacking)


def test_the_model_learns_from_them_and_equals_its_pipeline():
    cohort = slowing(80)
    report = mr.run_benchmark(cohort, cv=KFold(4), **ONCE)
    without = mr.run_benchmark(cohort, cv=KFold(4), spectra=False, **ONCE)
    assert report.model.error < 0.3 * without.model.error
    assert "quarter octaves" in methods_text(report) and not without.model.frequencies
    X, S, y = cohort.covariances, cohort.spectra, cohort.participants["age"]
    pipeline = mr.make_regressor("multikernel").fit(X[20:], y[20:], spectra=S[20:])
    assert_close(report.held_out["y_pred"][:20], pipeline.predict(X[:20], spectra=S[:20]), 1e-7)
    with pytest.raises(mr.InputError, match="both fit and predict"):
        pipeline.predict(X)
    with pytest.raises(mr.InputError, match="Only the multikernel"):
        mr.make_regressor().fit(X, y, spectra=S)


def test_a_saved_model_needs_spectra_and_holds_none(model, tmp_path):
    model.save(tmp_path / "model.npz")
    new = slowing(20, 1, "t")
    opened = mr.load_model(tmp_path / "model.npz")
    assert_close(opened.predict(new)["y_pred"], model.predict(new)["y_pred"], 1e-10)
    assert np.load(tmp_path / "model.npz")["spectra_landmarks"].shape[1] <= new.spectra[0].size / 3
    with pytest.raises(mr.InputError, match=r"Build the cohort again.*spectra=False"):
        opened.predict(replace(new, spectra=None))


def test_recentring_undoes_another_amplifiers_response(model, rng):
    new = slowing(30, 1, "t")
    elsewhere = replace(new, spectra=new.spectra * rng.lognormal(0, 1, new.spectra.shape[1:]))
    mean = new.participants["age"].mean()
    here, there = (model.predict(each, site_mean=mean)["y_pred"] for each in (new, elsewhere))
    assert_close(there, here, 1e-8)


def test_faulty_spectra_do_not_spoil_a_fit(model, rng):
    cohort = slowing(80)
    cohort.spectra[0] = rng.lognormal(0, 3, cohort.spectra.shape[1:])
    cohort.spectra[1, :, 2] = 0
    new = slowing(100, 1, "t")
    spoilt = mr.fit_model(cohort, cv=2, n_jobs=1)
    clean, faulty = (each.predict(new)["gap"].abs().mean() for each in (model, spoilt))
    assert faulty < 1.3 * clean


def test_the_pattern_of_the_spectra_shows_the_peak_slowing(model):
    patterns = model.patterns(slowing(80), rank=3, permutations=0)
    slopes = patterns.spectra.mean(axis=1)
    assert 6 < slopes.idxmax() < 9 < slopes.idxmin() < 14
    assert "spectra" in patterns.figures() and "covariances' part" in patterns.summary()


def test_spectra_lower_the_error_on_the_cuban_cohort(data):
    cohort = mr.datasets.cuban()
    errors = [mr.run_benchmark(cohort, spectra=each, **ONCE).model.error for each in (True, False)]
    assert errors[0] < 6.1 < errors[1]
