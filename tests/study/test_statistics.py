"""The numbers in a report, against a known truth. benchmarks/calibration.py repeats these more."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, recall_score, roc_auc_score, root_mean_squared_error

import calibration
import manifoldreg as mr
from helpers import (
    ageing_cohort,
    assert_close,
    concerned,
    kinds,
    methods_text,
    with_columns,
)
from manifoldreg.evaluation.metrics import auc
from manifoldreg.evaluation.permutations import draw_permutations
from manifoldreg.evaluation.splits import make_splits
from manifoldreg.study.gaps import retest_reliability
from manifoldreg.study.uncertainty import bootstrap_interval

QUICK = {"quick": True, "progress": False, "n_jobs": 1}


def test_the_auc_counts_ties_as_scikit_learn_does(rng):
    true, scores = rng.integers(3, size=50), rng.integers(1, 4, (50, 3))
    probabilities = scores / scores.sum(axis=1, keepdims=True)
    expected = roc_auc_score(true, probabilities, multi_class="ovr")
    assert_close(auc(true, probabilities), expected, 1e-12)


def test_the_bootstrap_resamples_whole_units(rng):
    values, units = rng.standard_normal(200), rng.permutation(np.arange(800) // 4)
    low, high = bootstrap_interval(lambda rows: values[units[rows]].mean(), 7 * units)
    # Four copies of a value tell no more than one. Resampling rows would halve the width.
    assert_close(high - low, 2 * 1.96 * values.std() / np.sqrt(200), 0.1)


def test_r2_is_pooled_over_small_folds():
    report = mr.run_benchmark(ageing_cohort(30), **QUICK)
    true, predicted = report.held_out["y_true"], report.held_out["y_pred"]
    expected = r2_score(true, predicted), true.corr(predicted)
    expected += (root_mean_squared_error(true, predicted),)
    assert_close(report.folds.means().loc[report.method, ["r2", "r", "rmse"]], expected, 1e-12)
    assert f"R² = {expected[0]:.2f}" in report.summary()
    assert list(report.scores.columns) == ["method", "split", "mae", "r2"]


@pytest.mark.parametrize(
    ("labels", "named", "positive"),
    [
        (["AD", "control"], None, "AD"),
        (["MDD", "Healthy"], None, "MDD"),
        (["case", "x"], None, "case"),
        (["a", "b"], "A", "a"),
        ([1, 0], 1, "1"),
    ],
)
def test_sensitivity_is_that_of_the_positive_class(tmp_path, labels, named, positive):
    cohort = ageing_cohort(60)
    cohort = with_columns(cohort, y=np.where(cohort.participants["age"] > 60, *labels))
    report = mr.run_benchmark(cohort, "y", positive=named, results=tmp_path, **QUICK)
    found = recall_score(report.held_out["y_true"], report.held_out["y_pred"], pos_label=positive)
    sentence = f"Sensitivity and specificity: {found:.0%} and"
    assert f"with {positive} as the positive class" in report.summary()
    assert sentence in report.summary() and report.design.confounders == {"demographics": ["age"]}
    assert sentence in mr.run_prediction(tmp_path / "model.npz", cohort).summary()
    assert report.figures()["predictions"].axes[0].lines[0].get_label() == positive
    maps = report.model.patterns(cohort, rank=6, permutations=0)
    older = mr.fit_model(cohort, cv=2).patterns(cohort, rank=6, permutations=0)
    assert (np.sign(maps.slopes) == np.sign(older.slopes)).all()


def test_a_score_that_is_the_same_in_every_fold_gets_no_confidence_interval():
    cohort = ageing_cohort(40)
    is_loud = np.arange(40) % 2 == 1
    cohort.covariances[is_loud] *= 1e4
    cohort = with_columns(cohort, kind=np.where(is_loud, "loud", "quiet"))
    report = mr.run_benchmark(cohort, "kind", quick=True, progress=False)
    assert "AUC: 1.00 (the same in every fold" in str(report.summary())
    assert "95% CI" not in str(report.summary())


def test_a_target_of_0_and_1_gets_a_hint_and_a_wrong_class_an_error():
    cohort = ageing_cohort(30, y=[0, 1] * 15, three=list("abc") * 10)
    assert "set positive to 1" in mr.run_benchmark(cohort, "y", **QUICK).summary()
    with pytest.raises(mr.InputError, match="Unknown positive class '2'"):
        mr.run_benchmark(cohort, "y", positive="2")
    with pytest.raises(mr.InputError, match="needs two classes"):
        mr.run_benchmark(cohort, "three", positive="a")


def test_units_come_from_the_json_file_and_are_not_guessed(tmp_path):
    cohort, table = ageing_cohort(30), tmp_path / "participants.tsv"
    cohort.participants.to_csv(table, sep="\t", index_label="participant_id")
    assert "years" not in mr.run_benchmark(cohort, participants=table, **QUICK).summary()
    table.with_suffix(".json").write_text(json.dumps({"Age": {"Units": "month"}}))
    months = mr.load_cohort(cohort, table)
    report = mr.run_benchmark(months, results=tmp_path, **QUICK)
    model = mr.load_model(tmp_path / "model.npz")
    for result in (report, model, mr.run_prediction(model, ageing_cohort(20, 1))):
        assert " months" in result.summary() and "years" not in result.summary()
    years = replace(cohort, units={"age": "years"})
    with pytest.raises(mr.InputError, match="predicts months, but the column age is in years"):
        model.predict(years)
    with pytest.raises(mr.InputError, match="months at a, years at b"):
        mr.merge_cohorts({"a": months, "b": years})
    table.with_suffix(".json").write_text("{")
    assert "not a valid JSON" in mr.load_cohort(cohort, table).summary()


@pytest.mark.parametrize("text", ["18-38", "18 – 38", "18 to 38"])
def test_ranges_among_numbers_are_refused(text):
    cohort = with_columns(ageing_cohort(30), age=[text, text, "23"] * 10)
    with pytest.raises(mr.InputError, match=f"has ranges in place of numbers: '{text}'"):
        mr.run_benchmark(cohort)


@pytest.mark.parametrize("groups", [None, "family"])
def test_permutations_stay_within_sites(groups):
    cohort = ageing_cohort(36, site=np.repeat(list("abc"), 12), family=np.arange(36) // 2)
    design = mr.run_benchmark(cohort, groups=groups, **QUICK).design
    orders = draw_permutations(design, make_splits(design, 3, 0), 20, 0)
    assert (design.sites[orders] == design.sites).all() and (orders != np.arange(36)).mean() > 0.8


@pytest.mark.parametrize("target", ["age", "stage"])
def test_no_score_depends_on_what_a_site_a_group_or_a_class_is_called(rng, target):
    cohort, rows, found = ageing_cohort(60), np.arange(60), []
    cohort.participants["age"] += 10 * (rows % 3)
    for names in (np.array(list("abc")), np.array(list("zmb"))):
        family = [f"{names[row % 3]}{row // 6}" for row in rows]
        stage = names[(cohort.participants["age"] > 55).astype(int)]
        named = with_columns(cohort, site=names[rows % 3], family=family, stage=stage)
        options = {"monte_carlo_splits": 0, "rank_curve": False, "permutations": 9, "cv": 3}
        report = mr.run_benchmark(
            named, target, covariates="site", groups="family", methods="identity+logdiag", **options
        )
        metric = report.folds.metric
        found.append([*report.scores[metric], *report.sites[metric], report.p_value])
    assert_close(*found, 1e-6)


def test_the_covariates_alone_are_the_baseline_everywhere(rng, tmp_path):
    def subjects(seed):
        cohort = ageing_cohort(90, seed, site=list("abc") * 30)
        return with_columns(cohort, memory=lambda table: rng.normal(100 - table["age"] / 2, 3))

    train, new = subjects(0), subjects(1)
    options = QUICK | {"quick": False, "monte_carlo_splits": 0, "rank_curve": False, "cv": 3}
    report = mr.run_benchmark(
        train, "memory", covariates="age", methods="identity+logdiag", results=tmp_path, **options
    )
    assert "for the covariates alone" in report.summary()
    cubic = np.polyfit(train.participants["age"], train.participants["memory"], 3)
    alone = np.abs(np.polyval(cubic, new.participants["age"]) - new.participants["memory"]).mean()
    answer = mr.run_prediction(tmp_path / "model.npz", new).summary()
    assert float(answer.partition("Covariates alone: ")[2].split()[0]) == pytest.approx(alone, 0.02)
    patterns = report.model.patterns(train, permutations=39)
    assert not patterns.confirmed and "adjusted for age" in patterns.summary()


def test_a_third_group_changes_nothing_and_unbalanced_groups_are_named():
    model = mr.fit_model(ageing_cohort(100), cv=3)
    groups = {
        "C": ageing_cohort(100, 1, sex=["F"] * 70 + ["M"] * 30),
        "A": ageing_cohort(60, 2, (60, 80), 10, sex=["F"] * 18 + ["M"] * 42),
    }
    two = mr.run_prediction(model, groups, compare="site")
    third = with_columns(ageing_cohort(60, 3, (75, 76)), age=np.linspace(40, 80, 60))
    three = mr.run_prediction(model, groups | {"F": third}, compare="site")
    pd.testing.assert_series_equal(two.gaps.loc["A"], three.gaps.loc["A"])
    assert two.settings.adjust == ["sex"] and "common_range" in kinds(two.of_groups)
    adjusted = mr.run_prediction(model, groups, compare="site", adjust="sex")
    assert_close(adjusted.gaps.loc["A"], two.gaps.loc["A"], 1e-9)
    assert "sex: 42 M, 18 F" in methods_text(adjusted)
    inseparable = mr.run_prediction(model, groups, compare="site", adjust="site")
    assert kinds(inseparable.of_groups) == {"inseparable"}
    assert inseparable.gaps.loc["A", "gap_corrected":].isna().all()


def test_reliability_matches_the_table_of_shrout_and_fleiss():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    icc, count = retest_reliability(np.ravel(ratings), np.repeat(range(6), 4))
    assert (round(icc, 2), count) == (0.17, 6)


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({"rank": 3}, "fixed at 3. The nested ranks were 3 and 1,", "smallest"),
        ({"rank": 3, "model_method": "identity+wasserstein"}, "fixed at 3", "principal"),
        ({"rank": 3, "model_method": "identity+logdiag"}, "sensor space", "rank"),
        ({"model_method": "completed+geometric"}, "conditional expectation", "shrunk"),
        ({"covariates": "z"}, "excluded 1 further subject (no z, n = 1)", "No subject was"),
    ],
)
def test_the_methods_text_follows_the_settings(settings, said, unsaid):
    cohort = ageing_cohort(30, z=[np.nan, *range(29)])
    text = methods_text(mr.run_benchmark(cohort, cv=3, **QUICK | settings))
    assert said in text and unsaid not in text


def test_one_band_is_written_in_the_singular():
    cohort = ageing_cohort(30)
    cohort = replace(cohort, covariances=cohort.covariances[:, :1], bands={"alpha": (8.0, 15.0)})
    report = mr.run_benchmark(cohort, cv=3, **QUICK)
    patterns = report.model.patterns(cohort, permutations=20)
    for text in (repr(cohort), methods_text(cohort), methods_text(report), patterns.summary()):
        assert "1 band" in text and "1 bands" not in text


def test_a_relative_of_a_training_subject_is_not_scored():
    families = [f"f{number}" for number in range(32)] + ["f0"]
    cohort = ageing_cohort(33, family=families, arm=["a"] * 30 + ["b"] * 3)
    model = mr.run_benchmark(cohort, cv=3, groups="family", train_on="arm=a", **QUICK).model
    report = mr.run_prediction(model, cohort)
    assert concerned(report, "relative") == ["s32"] and len(report.judged) == 32


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.PROTECTED)
def test_false_positives_and_coverage(name):
    options = {} if name.startswith("gap") else {"cv": 3}  # ten folds take three times as long
    false_positives, coverage, withheld = calibration.rates(name, 20, n_jobs=1, **options)
    # With true rates of 5% and 95%, five misses in 20 runs happen in under 0.3% of attempts.
    assert false_positives < 0.25
    assert withheld == 1 if "older than all" in name else coverage > 0.75
