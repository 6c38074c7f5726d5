"""Folds, counts, comparisons and the Methods text agree on which rows are one subject."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, methods_text, own_heads, with_columns
from manifoldreg.tables.columns import label_column

OURS = "unsupervised+multiscale"
QUICK = {"methods": [OURS], "cv": 5, "monte_carlo_splits": 0, "permutations": 0}
QUICK |= {"rank_curve": False, "progress": False, "n_jobs": 1}


def folds_of(report):
    return report.predictions.query("method == @OURS").set_index("subject")["split"]


def repeated(cohort, times, names):
    rows = np.repeat(np.arange(len(cohort.subjects)), times)
    gains = np.random.default_rng(0).lognormal(0, 0.05, (len(rows), 2, 1, 1))
    table = cohort.participants.iloc[rows].set_axis(names)
    X = cohort.covariances[rows] * gains
    return replace(cohort, covariances=X, subjects=names, participants=table)


@pytest.mark.parametrize("condition_column", [False, True])
def test_two_conditions_of_the_same_subjects_stay_in_one_fold(rng, condition_column):
    noise, cohorts = rng.normal(size=30), {}
    for session, name in enumerate(["open", "closed"]):
        extra = {"condition": name} if condition_column else {}
        cohorts[name] = own_heads(30, session=session, noise=noise, **extra)
    report = mr.run_benchmark(cohorts, "noise", **QUICK)
    folds = folds_of(report)
    assert (folds.groupby(folds.index.str[-2:]).nunique() == 1).all()
    assert "In 60 recordings of 30 subjects" in report.summary() and report.sites is None
    assert "30 subjects have the same identifier" in report.summary()
    assert "is not significantly better than chance" in report.summary()
    assert "Cohort of 60 recordings of 30 subjects" in repr(mr.merge_cohorts(cohorts))


def test_the_condition_can_be_the_target():
    closed = own_heads(20, session=1)
    cohorts = {"open": own_heads(20), "closed": replace(closed, covariances=2 * closed.covariances)}
    folds = folds_of(mr.run_benchmark(cohorts, "site", **QUICK))
    assert (folds.groupby(folds.index.str[-2:]).nunique() == 1).all()


@pytest.mark.parametrize("seed", range(5))
def test_sites_that_number_their_subjects_alike_keep_them_apart(seed):
    sites = {str(n): own_heads(60, 10 * seed + n) for n in (1, 2)}
    for columns in ({"age": lambda t: t.age.round()}, {"age": lambda t: t.age > 50}):
        merged = mr.merge_cohorts({name: with_columns(c, **columns) for name, c in sites.items()})
        assert "Cohort of 120 subjects" in merged.summary()
        assert "count as different subjects" in merged.summary()


def test_subjects_who_visited_both_sites_are_found_among_namesakes():
    paris, oslo = own_heads(40), own_heads(40, 1)
    oslo.participants.iloc[:3] = paris.participants.iloc[:3]
    assert "80 recordings of 77 subjects" in repr(mr.merge_cohorts({"paris": paris, "oslo": oslo}))


def test_one_recording_under_two_names_is_reported_and_kept_together():
    cohort, rows = own_heads(30), np.r_[:30, :10]
    X, names = cohort.covariances[rows], [f"s{number}" for number in range(40)]
    X[30:] = X[30:].astype(np.float32)
    table = cohort.participants.iloc[rows].set_axis(names)
    report = mr.run_benchmark(
        replace(cohort, covariances=X, subjects=names, participants=table), **QUICK
    )
    folds = folds_of(report)[names].to_numpy()
    assert (folds[:10] == folds[30:]).all()
    assert "40 recordings of 30 subjects" in report.summary() and "s0 = s30" in report.summary()
    with pytest.warns(UserWarning, match="s30, s31.* repeat those of an earlier row"):
        mr.compare_methods(X, table["age"], ["chance"])
    mr.compare_methods(X, table["age"], ["chance"], groups=rows)


def test_merged_sites_are_checked_unasked():
    sites = {
        "home": ageing_cohort(40, 0, (20, 50)),
        "away": ageing_cohort(40, 1, (50, 80), name="t"),
    }
    unasked, asked = (mr.run_benchmark(sites, site=site, **QUICK) for site in (None, "site"))
    assert "The site alone predicts age" in unasked.summary() and unasked.sites.equals(asked.sites)
    assert mr.run_benchmark(sites, train_on="site=home", **QUICK).sites is None


@pytest.mark.parametrize(("column", "site"), [("site", None), ("centre", "centre")])
def test_sites_coded_as_numbers_are_categories(rng, tmp_path, column, site):
    codes = np.repeat([1, 2, 3], 20)
    cohort = ageing_cohort(60, y=rng.normal(25 * (codes == 2), 8))
    cohort.covariances[codes == 2] *= 5
    named, coded = (
        mr.run_benchmark(
            with_columns(cohort, **{column: labels}), "y", covariates=[column], site=site, **QUICK
        )
        for labels in (np.array(list(" abc"))[codes], codes)
    )
    assert_close(coded.predictions["y_pred"], named.predictions["y_pred"], 1e-9)
    assert "adds nothing" in coded.summary()
    coded.model.save(tmp_path / "model.npz")
    fresh = ageing_cohort(30, 1, **{column: [1.0, 2.0, 3.0] * 10})
    predicted = mr.load_model(tmp_path / "model.npz").predict(fresh)["y_pred"]
    assert predicted[1::3].mean() > predicted[::3].mean() + 10


def test_labels_have_one_spelling_wherever_they_are_used():
    table = pd.DataFrame({"g": ["Ab c", "aB  C", 1, 1.0, "1", None]})
    assert label_column(table, "G").fillna("none").tolist() == [*["Ab c"] * 2, *["1"] * 3, "none"]
    family = [f"{'fF'[n % 2]}{n // 2}" for n in range(40)]
    cohort = ageing_cohort(40, family=family, site=["x", "X"] * 10 + ["y", "Y"] * 10)
    report = mr.run_benchmark(cohort, groups="family", **QUICK)
    assert "40 recordings in 20 groups (family)" in report.summary()
    assert set(report.sites["site"]) == {"x", "y"}
    assert list(mr.run_prediction(report.model, cohort, compare="site").gaps.index) == ["x", "y"]


@pytest.mark.parametrize("column", ["person", "pid"])
def test_rows_of_one_group_count_once_when_gaps_are_compared(tmp_path, column):
    subjects = ageing_cohort(40, group=["C"] * 20 + ["P"] * 20, **{column: range(40)})
    rows = repeated(subjects, 5, [f"r{number}" for number in range(200)])
    sessions = repeated(subjects, 5, [f"sub-{n // 5}_ses-{n % 5}" for n in range(200)])
    mr.fit_model(rows, train_on="group=C", groups=column, cv=5).save(tmp_path / "model.npz")
    model = mr.load_model(tmp_path / "model.npz")
    without = replace(sessions, participants=sessions.participants.drop(columns=column))
    expected = mr.run_prediction(model, without, compare="group")
    assert "which this cohort lacks" in expected.summary()
    renamed = replace(rows, participants=rows.participants.rename(columns={column: "who"}))
    for cohort, groups in [(rows, None), (renamed, "who")]:
        gaps = mr.run_prediction(model, cohort, compare="group", groups=groups).gaps
        pd.testing.assert_frame_equal(gaps, expected.gaps)
        assert gaps["people"].tolist() == [20, 20]


@pytest.mark.slow
def test_the_quality_report_counts_real_sessions_as_recordings(infants, tmp_path):
    infants.save_html(tmp_path / "quality.html")
    page = (tmp_path / "quality.html").read_text("utf-8")
    assert "Of 68 recordings of 42 subjects" in page and "<th>recordings</th>" in page
    assert "68 subjects" not in page and "<th>subjects</th>" not in page


def test_sessions_are_never_counted_as_subjects():
    cohort = repeated(ageing_cohort(20), 3, [f"sub-{n // 3}_ses-{n % 3}" for n in range(60)])
    report = mr.run_benchmark(cohort, rank=[2, 6], **QUICK)
    results = [cohort, report, mr.run_prediction(report.model, cohort)]
    texts = [methods_text(result) for result in results]
    results += [report.model, report.model.patterns(cohort, permutations=0)]
    for text in [*texts, *(result.summary() for result in results)]:
        assert "60 recordings of 20 subjects" in text and "60 subjects" not in text
    assert "chose its rank from 2, 6 by nested cross-validation" in texts[1]
