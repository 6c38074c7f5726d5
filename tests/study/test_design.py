"""Folds, counts, comparisons and the Methods text agree on which rows are one subject."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import (
    ageing_cohort,
    assert_close,
    concerned,
    findings_of,
    kinds,
    methods_text,
    own_heads,
    with_columns,
)
from manifoldreg.evaluation.permutations import draw_permutations
from manifoldreg.evaluation.splits import make_splits
from manifoldreg.study.design import training_design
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
    report = mr.run_benchmark(cohorts, "noise", same_subjects=True, **QUICK)
    folds = folds_of(report)
    assert (folds.groupby(folds.index.str[-2:]).nunique() == 1).all()
    assert "In 60 recordings of 30 subjects" in report.summary() and report.sites is None
    assert "namesakes" not in kinds(report)
    assert "is not significantly better than chance" in report.summary()
    assert "Cohort of 60 recordings of 30 subjects" in repr(mr.merge_cohorts(cohorts, True))


def test_the_condition_can_be_the_target():
    closed = own_heads(20, session=1)
    cohorts = {"open": own_heads(20), "closed": replace(closed, covariances=2 * closed.covariances)}
    folds = folds_of(mr.run_benchmark(cohorts, "site", **QUICK))
    assert (folds.groupby(folds.index.str[-2:]).nunique() == 1).all()


def two_sites(**columns):
    """Both number their subjects from 0."""
    return {site: own_heads(30, seed, **columns) for seed, site in enumerate(["paris", "oslo"])}


@pytest.mark.parametrize("same_subjects", [None, False, "false"])
def test_namesakes_share_a_fold_unless_they_are_said_to_be_strangers(same_subjects):
    sites = two_sites(group=["control"] * 15 + ["patient"] * 15)
    report = mr.run_benchmark(sites, "group", same_subjects=same_subjects, **QUICK)
    folds = folds_of(report)
    share_a_fold = (folds.groupby(folds.index.str[-2:]).nunique() == 1).all()
    assert "In 60 subjects" in report.summary() and set(report.sites["site"]) == set(sites)
    assert share_a_fold == (same_subjects is None)
    assert ("namesakes" in kinds(report)) == (same_subjects is None)


def test_same_subjects_is_refused_where_it_cannot_hold():
    with pytest.raises(mr.InputError, match="no identifier occurs in two"):
        mr.merge_cohorts({"a": ageing_cohort(5), "b": ageing_cohort(5, 1, name="t")}, True)
    with pytest.raises(mr.InputError, match="there is one cohort"):
        mr.run_benchmark(ageing_cohort(20), same_subjects=True)
    with pytest.raises(mr.InputError, match="same_subjects is 'sites'"):
        mr.merge_cohorts(two_sites(), "sites")


@pytest.mark.parametrize("target", ["age", "group"])
@pytest.mark.parametrize("family", [np.arange(30) // 2, np.sqrt(np.arange(30) * 6) // 1, range(30)])
def test_targets_stay_at_their_site_when_groups_span_sites(target, family):
    sites = two_sites(family=family, group=["C", "P"] * 15)
    sites["oslo"] = sites["oslo"].keep(np.arange(30) < 25, "left")
    cohort = mr.merge_cohorts(sites, same_subjects=False)
    _, design = training_design(cohort, target, groups="family")
    orders = draw_permutations(design, make_splits(design, 2, 0), 20, 0)
    assert (design.sites[orders] == design.sites).all()
    assert (orders != np.arange(55)).mean() > 0.5
    donors = pd.DataFrame(design.groups[orders].T).groupby(design.groups).nunique()
    assert (donors == 1).all(axis=None)


def test_groups_that_span_sites_are_pointed_out():
    sites = two_sites(family=np.arange(30) // 2)
    report = mr.run_benchmark(sites, groups="family", same_subjects=False, **QUICK)
    assert findings_of(report, "groups_span_sites")[0].facts["number"] == 15


def test_a_model_respects_its_sites_under_any_name(tmp_path):
    centre = np.repeat([1, 2], 30)
    cohort = ageing_cohort(60, centre=centre, y=np.random.default_rng(1).normal(25 * centre, 6))
    cohort.covariances[centre == 2] *= 5
    mr.fit_model(cohort, "y", site="centre", cv=3).save(tmp_path / "model.npz")
    model = mr.load_model(tmp_path / "model.npz")
    patterns = model.patterns(cohort, permutations=39)
    assert not patterns.confirmed and "within sites" in methods_text(patterns)

    fresh = ageing_cohort(60, 1, name="t", centre=centre, group=["C"] * 25 + ["P"] * 35)
    fresh = with_columns(fresh, y=fresh.participants["age"])
    with pytest.raises(mr.InputError, match="differ in their centre"):
        mr.run_prediction(model, fresh, compare="group", site_mean=40)
    assert mr.run_prediction(model, fresh, compare="group").settings.adjust == ["centre"]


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
    assert "40 recordings of 30 subjects" in report.summary() and {"s0", "s30"} <= set(
        concerned(report, "copies")
    )
    for groups in (None, np.arange(40)):
        splits = mr.compare_methods(X, table["age"], ["chance"], groups=groups).predictions
        folds = splits.set_index("subject")["split"][names].to_numpy()
        assert (folds[:10] == folds[30:]).all()


def test_merged_sites_are_checked_unasked():
    sites = {
        "home": ageing_cohort(40, 0, (20, 50)),
        "away": ageing_cohort(40, 1, (50, 80), name="t"),
    }
    unasked, asked = (mr.run_benchmark(sites, site=site, **QUICK) for site in (None, "site"))
    assert unasked.baseline == "site" and unasked.sites.equals(asked.sites)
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
    assert "groups_absent" in kinds(expected)
    renamed = replace(rows, participants=rows.participants.rename(columns={column: "who"}))
    for cohort, groups in [(rows, None), (renamed, "who")]:
        gaps = mr.run_prediction(model, cohort, compare="group", groups=groups).gaps
        pd.testing.assert_frame_equal(gaps, expected.gaps)
        assert gaps["people"].tolist() == [20, 20]


@pytest.mark.slow
@pytest.mark.xdist_group("infants")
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
