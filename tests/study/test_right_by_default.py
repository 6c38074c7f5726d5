"""With every default, a study gives the right number, withholds it, or is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn.model_selection import KFold

import manifoldreg as mr
from helpers import (
    ageing_cohort,
    assert_close,
    concerned,
    eeg_raw,
    kinds,
    methods_text,
    own_heads,
    with_columns,
)
from manifoldreg.study.design import training_design
from manifoldreg.tables.missing import missing_codes

QUICK = {"methods": ["multikernel"], "quick": True, "cv": 5, "n_jobs": 1, "progress": False}
PEOPLE = np.repeat(np.arange(20), 2)


def renamed(cohort, names, **columns):
    table = cohort.participants.set_axis(names).assign(**columns)
    return replace(cohort, subjects=list(names), participants=table)


def units_of(cohort, **settings):
    return training_design(cohort, "age", **settings)[1].units


def twice_each(count=30):
    """Two recordings of each subject under unrelated names, with an age that they do not show."""
    X = np.concatenate([own_heads(count, session=session).covariances for session in (0, 1)])
    age = np.tile(np.random.default_rng(5).uniform(20, 80, count), 2)
    return mr.make_cohort(X, pd.DataFrame({"age": age}))


@pytest.fixture(scope="module")
def model():
    return mr.fit_model(ageing_cohort(150), cv=3, n_jobs=1)


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-{:02}_run-{}",
        "sub-{:02}_ses-{}_task-rest",
        "P{:03}_visit{}",
        "P{:03}-V{}",
        "S{:03}T{}",
        "{:03}_{}",
        "A{:02} session {}",
    ],
)
def test_rows_are_linked_by_their_names(pattern):
    names = [pattern.format(person, 1 + row % 2) for row, person in enumerate(PEOPLE)]
    cohort = renamed(ageing_cohort(40), names)
    assert (units_of(cohort) == PEOPLE).all()
    assert len(set(units_of(cohort, groups="off"))) == 40


@pytest.mark.parametrize(
    "pattern", ["sub-{1}{0:02}", "site{1}_{0:02}", "2024-{1}-{0:03}", "T{1}{0}"]
)
def test_strangers_are_not_linked_by_their_names(pattern):
    names = [pattern.format(person, 1 + row % 2) for row, person in enumerate(PEOPLE)]
    assert len(set(units_of(renamed(ageing_cohort(40), names)))) == 40


def test_twins_are_linked_by_a_letter():
    names = [f"F{person:02}{'ab'[row % 2]}" for row, person in enumerate(PEOPLE)]
    assert (units_of(renamed(ageing_cohort(40), names)) == PEOPLE).all()


def test_what_would_be_ignored_or_misread_is_refused():
    cohort = ageing_cohort(20)
    X, y = cohort.covariances, cohort.participants["age"].to_numpy()
    with pytest.raises(mr.InputError, match="list of names"):
        mr.compare_methods(X, y, {"identity+logdiag": mr.make_regressor()})
    with pytest.raises(mr.InputError, match="one number"):
        mr.make_regressor().fit(X, np.c_[y, y])


@pytest.mark.parametrize("column", ["subject", "Family_ID", "patient id", "twin pair", "household"])
def test_rows_are_linked_by_the_usual_columns_unless_groups_names_another(column):
    cohort = ageing_cohort(40, other=np.arange(40) % 10, **{column: PEOPLE})
    assert (units_of(cohort) == PEOPLE).all()
    assert (units_of(cohort, groups="other") == np.arange(40) % 10).all()


def test_a_column_that_says_yes_or_no_links_nobody():
    cohort = ageing_cohort(40, patient=PEOPLE % 2, twin=["MZ", "DZ"] * 20)
    assert len(set(units_of(cohort))) == 40


def test_rows_are_linked_by_their_resemblance():
    cohort = twice_each()
    report = mr.run_benchmark(cohort, **QUICK)
    assert (report.design.units[:30] == report.design.units[30:]).all()
    assert len(concerned(report, "linked")) == 60 and "resemblance" in methods_text(report)
    leaking = mr.run_benchmark(cohort, groups=False, **QUICK)
    chance = report.overall.means()["mae"]["chance"]
    assert leaking.model.error < 0.5 * chance and report.model.error > 0.8 * chance

    X, y = cohort.covariances, cohort.participants["age"].to_numpy()
    folds = mr.compare_methods(X, y, ["chance"]).predictions.set_index("subject")["split"]
    assert (folds[np.arange(30)].to_numpy() == folds[np.arange(30, 60)].to_numpy()).all()
    with pytest.raises(mr.InputError, match="set groups to off"):
        mr.compare_methods(X, y, ["chance"], cv=KFold(5))


def test_no_stranger_is_linked_in_the_cuban_cohort(data):
    assert training_design(mr.datasets.cuban(), "age")[1].groups is None


@pytest.mark.parametrize("step", [40, 100])
def test_overlapping_epochs_get_consecutive_folds_with_a_gap(rng, step):
    signal = rng.standard_normal((10, 200 * step + 200))
    epochs = np.array([signal[:, start : start + 200] for start in step * np.arange(200)])
    target = gaussian_filter1d(rng.standard_normal(200), 6)
    cohort = mr.make_cohort(epochs @ epochs.mT / 200, pd.DataFrame({"age": target}))
    report = mr.run_benchmark(cohort, permutations=99, **QUICK)
    assert report.design.overlap >= 200 // step - 1
    assert report.held_out["subject"].tolist() == cohort.subjects
    assert report.folds.fits["n_train"].max() == 160 - report.design.overlap
    assert report.overall.means()["r2"].max() < 0.2 and "clearly better" not in report.summary()
    assert mr.run_benchmark(cohort, groups="off", **QUICK).design.overlap == 0


@pytest.mark.parametrize("column", ["site", "Site ID", "centre", "scanner", "hospital_code"])
def test_a_model_that_only_knows_the_site_is_set_against_the_site(rng, column):
    site = np.arange(90) % 3
    cohort = with_columns(ageing_cohort(90), age=rng.normal(35 + 15 * site, 8), **{column: site})
    cohort.covariances[...] *= 4.0 ** site[:, None, None, None]
    report = mr.run_benchmark(cohort, **QUICK)
    assert report.baseline == "site" and "clearly better" not in report.summary().answer
    assert mr.run_benchmark(cohort, site="off", **QUICK).baseline == "chance"


def test_a_real_effect_survives_its_sites():
    report = mr.run_benchmark(ageing_cohort(90, site=np.arange(90) % 3), **QUICK)
    assert "is clearly better" in report.summary().answer


@pytest.mark.parametrize(("column", "labels"), [("sex", ["M", "F"]), ("centre", [1, 2])])
def test_groups_that_differ_in_sex_or_site_get_no_false_gap(model, column, labels):
    group = np.repeat(["control", "patient"], 150)
    is_older = np.arange(300) % 10 < np.where(group == "control", 2, 8)
    cohort = ageing_cohort(300, 1, name="t", group=group, **{column: np.where(is_older, *labels)})
    cohort = with_columns(cohort, age=cohort.participants["age"] - 8 * is_older)
    adjusted = mr.run_prediction(model, cohort, compare="group")
    low, high = adjusted.gaps.loc["patient", ["low", "high"]]
    assert adjusted.settings.adjust == [column] and low < 0 < high
    assert mr.run_prediction(model, cohort, compare="group", adjust="off").gaps["low"].iloc[1] > 0


def test_groups_are_compared_only_at_the_ages_that_both_have(model):
    controls = ageing_cohort(80, 1, (20, 60), name="c")
    groups = {"C": controls, "P": ageing_cohort(80, 2, (45, 80), 10, name="p")}
    report = mr.run_prediction(model, groups, compare="site")
    (finding,) = report.of_groups
    assert 45 < finding.facts["low"] < finding.facts["high"] < 60
    assert report.gaps.loc["P", "equivalent_low"] < 10 < report.gaps.loc["P", "equivalent_high"]
    error = model.predict(controls)["gap"].abs().mean()
    assert f"error of {error:.3g}" in report.summary().table["Accuracy"]

    groups["P"] = ageing_cohort(40, 2, (65, 80), name="p")
    report = mr.run_prediction(model, groups, compare="site")
    assert kinds(report.of_groups) == {"no_overlap"} and report.gaps["difference"].isna().all()


def test_no_gap_is_quoted_if_the_model_fails_in_the_reference_group(model, rng):
    groups = {"C": ageing_cohort(40, 1, name="c"), "P": ageing_cohort(40, 2, gap=15, name="p")}
    groups["C"] = with_columns(groups["C"], age=rng.uniform(20, 80, 40))
    report = mr.run_prediction(model, groups, compare="site")
    assert report.summary().answer.startswith("The model does not follow age")
    assert report.gaps.loc[:, "gap_corrected":].isna().all(axis=None)
    assert "gaps" not in report.figures()


def test_a_good_model_still_compares_groups_of_one_age(model):
    groups = {"C": ageing_cohort(40, 1, (50, 51), name="c")}
    groups["P"] = ageing_cohort(40, 2, (50, 51), 15, name="p")
    assert mr.run_prediction(model, groups, compare="site").gaps.loc["P", "low"] > 0


def test_intervals_hold_in_each_third_of_the_cuban_cohort(data):
    cohort = mr.datasets.cuban()
    rows = mr.fit_model(cohort, "age").predict(cohort)
    covered = rows["y_true"].between(rows["low"], rows["high"])
    assert covered.groupby(pd.qcut(rows["y_pred"], 3)).mean().between(0.85, 0.95).all()
    assert covered[rows["y_true"] > 36].mean() >= 0.85


@pytest.mark.parametrize(
    ("name", "values", "codes"),
    [
        ("age", [*range(20, 60), 999, 999, -1], [999, 999, -1]),
        ("age", [*range(50, 80), 0], [0]),
        ("age", [*range(20, 95), 99], []),
        ("score", [*range(20, 31), 0], []),
        ("score", [*range(-10, 10), -99, 9998], [-99, 9998]),
        ("sex", [1, 2] * 10 + [9], [9]),
        ("change", [-1, 0, 1] * 10, []),
        ("sex", ["F", "M"] * 10 + ["Unknown", "999"], ["Unknown", "999"]),
    ],
)
def test_codes_for_missing(name, values, codes):
    column = pd.Series(values, name=name)
    assert column[missing_codes(column)].tolist() == codes


@pytest.mark.parametrize("column", ["age", "weight"])
def test_a_code_gives_what_an_empty_cell_gives(rng, column):
    cohort = ageing_cohort(40, weight=rng.normal(70, 10, 40))
    reports = []
    for code in (np.nan, 999):
        cohort.participants.loc[["s1", "s2"], column] = code
        reports.append(mr.run_benchmark(cohort, covariates=["weight"], **QUICK))
    assert reports[0].predictions.equals(reports[1].predictions)
    assert concerned(reports[1], "missing_codes") == ["s1", "s2"]


def test_an_impossible_age_is_refused():
    cohort = ageing_cohort(40)
    cohort.participants.loc["s3", "age"] = 1985
    with pytest.raises(mr.InputError, match="1985 for s3"):
        mr.fit_model(cohort)


@pytest.mark.parametrize("ending", ["Total,90", "Mean,45\nSD,7.1\nMax,50", "Grand total:,90"])
def test_totals_are_no_subject(tmp_path, ending):
    (tmp_path / "ages.csv").write_text(f"id,age\nSD,40\nb,50\n{ending}\n")
    assert mr.read_participants(tmp_path / "ages.csv")["age"].to_dict() == {"SD": 40, "b": 50}


def test_points_beside_decimal_commas_mark_thousands(tmp_path):
    (tmp_path / "ages.csv").write_text("id;age;volume\na;40,5;950\nb;50;1.200\n")
    assert mr.read_participants(tmp_path / "ages.csv")["volume"].tolist() == [950, 1200]


def test_a_target_is_not_averaged_over_visits():
    cohort = ageing_cohort(20)
    visits = pd.DataFrame({"id": np.repeat(cohort.subjects, 2), "session": [1, 2] * 20})
    visits["age"] = np.repeat(cohort.participants["age"].to_numpy(), 2)
    visits["score"] = np.arange(40)
    assert len(mr.run_benchmark(cohort, participants=visits, **QUICK).design) == 20
    with pytest.raises(mr.InputError, match="score differs between the visits"):
        mr.run_benchmark(cohort, "score", participants=visits, **QUICK)


def test_filters_that_remove_or_cut_a_band_of_the_model_are_refused():
    raws = {f"s{number}": eeg_raw(number, seconds=12) for number in range(12)}
    table = pd.DataFrame({"age": np.arange(20.0, 32)}, list(raws))
    bands = {"alpha": [8, 15], "beta": [15, 26]}
    cohort = mr.build_cohort(raws, participants=table, bands=bands)
    model = mr.fit_model(cohort, method="identity+logdiag", cv=3)
    assert len(model.predict(eeg_raw(50, seconds=12).filter(None, 40))) == 1
    with pytest.raises(mr.InputError, match="bands beta, which these recordings' filters"):
        model.predict(eeg_raw(50, seconds=12).filter(None, 15))
    with pytest.raises(mr.InputError, match="another part of the beta band"):
        model.predict(eeg_raw(50, seconds=12).filter(None, 20))


def test_a_prediction_outside_the_training_range_is_flagged(model):
    report = mr.run_prediction(model, ageing_cohort(60, 1, (0, 50), name="t"))
    table = report.predictions
    assert (
        concerned(report, "outside_target_range") == table["subject"][table["y_pred"] < 20].tolist()
    )
    assert (table["flag"][table["y_pred"] < 20] != "").sum() > 10


def test_covariates_of_noise_do_no_harm(rng):
    noise = {f"noise{number}": rng.standard_normal(80) for number in range(10)}
    cohort = ageing_cohort(80, **noise)
    alone = mr.run_benchmark(cohort, **QUICK).model.error
    errors = mr.run_benchmark(cohort, covariates=list(noise), **QUICK).overall.means()["mae"]
    assert errors["unsupervised+multikernel"] < 1.05 * alone
    assert errors["covariates"] < 1.05 * errors["chance"]


@pytest.mark.parametrize("shape", [np.square, np.sign])
def test_a_covariate_gets_the_curve_or_step_that_it_needs(rng, tmp_path, shape):
    dose = rng.uniform(-2, 2, 150)
    cohort = ageing_cohort(150, dose=dose, y=shape(dose) + rng.normal(0, 0.1, 150))
    report = mr.run_benchmark(cohort, "y", covariates=["dose"], results=tmp_path, **QUICK)
    assert report.overall.means()["mae"]["covariates"] < 0.11
    new = ageing_cohort(3, 1, name="t", dose=[-1.5, 0.5, 1.5])
    predicted = mr.load_model(tmp_path / "model.npz").predict(new)["y_pred"]
    assert_close(predicted, shape([-1.5, 0.5, 1.5]), 0.1)


def test_a_covariate_that_explains_only_the_errors_is_used():
    is_man = np.arange(200) % 2
    cohort = ageing_cohort(200, sex=np.where(is_man, "M", "F"))
    # Men look eight years older than they are, but are no older than the women.
    men = ageing_cohort(200, gap=8).covariances
    cohort.covariances[is_man == 1] = men[is_man == 1]
    model = mr.fit_model(cohort, covariates=["sex"], cv=2)
    assert model.terms and not model.terms_alone
    assert abs(model.predict(cohort)["gap"].groupby(is_man).mean().diff()[1]) < 2


def test_channels_or_sites_in_two_units_are_refused():
    cohort = ageing_cohort(30)
    gains = np.repeat([1e-7, 1], 3)
    with pytest.raises(mr.InputError, match=r"channels 0, 1, 2 have .* another unit"):
        mr.make_regressor().fit(cohort.covariances * np.outer(gains, gains), np.arange(30))
    other = replace(ageing_cohort(30, 1), covariances=cohort.covariances * 1e-14, missing={})
    with pytest.raises(mr.InputError, match="recentre_on"):
        mr.merge_cohorts({"a": cohort, "b": other})
    with pytest.raises(mr.InputError, match="recentre_on"):
        mr.fit_model(cohort, cv=2).predict(other)


def test_a_saved_model_holds_neither_ages_nor_features(tmp_path):
    whole = own_heads(80)
    cohort = mr.make_cohort(whole.covariances[:, :1, :4, :4], whole.participants)
    mr.fit_model(cohort, cv=5).save(tmp_path / "model.npz")
    stored = dict(np.load(tmp_path / "model.npz"))
    numbers = pd.Series([str(stored.pop("metadata"))]).str.findall(r"\d+\.\d+")[0]
    numbers = np.concatenate([np.array(numbers, float), *map(np.ravel, stored.values())])
    ages = cohort.participants["age"].to_numpy()
    errors = mr.load_model(tmp_path / "model.npz").predict(cohort)["gap"].abs().to_numpy()
    for secret in (ages, errors):
        assert np.abs(secret[:, None] - np.abs(numbers)).min() > 1e-7
    # A subject has ten free entries. Only these two arrays hold exact numbers of their own.
    assert stored["gaussian_landmarks"].shape[1] + stored["fingerprints"].shape[1] < 10
    assert not np.any(stored["sketches"] % 0.125)
