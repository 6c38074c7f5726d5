"""A DataFrame keeps its types, and a call from Python is not read as typed text."""

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort

QUICK = {"methods": ["identity+logdiag"], "quick": True, "cv": 3, "progress": False}
COHORT = ageing_cohort(30)
IS_OLD = COHORT.participants["age"].to_numpy() > 50


def cohort_with(**columns):
    return mr.make_cohort(COHORT.covariances, pd.DataFrame(columns, COHORT.subjects))


@pytest.mark.parametrize("dtype", [bool, "boolean"])
def test_booleans_are_classes_as_they_are_in_a_file(dtype, tmp_path):
    cohort = cohort_with(old=pd.array(IS_OLD, dtype))
    pd.DataFrame({"id": COHORT.subjects, "old": IS_OLD}).to_csv(tmp_path / "t.csv", index=False)
    from_frame = mr.run_benchmark(cohort, "old", positive=True, **QUICK)
    from_file = mr.run_benchmark(cohort, "old", participants=tmp_path / "t.csv", **QUICK)
    assert from_frame.design.positive == "True" and from_frame.scores.equals(from_file.scores)
    assert "auc" in mr.run_benchmark(cohort, "old", **QUICK).scores


@pytest.mark.parametrize("labels", [["0", "1", "2"], [0, 1, 2]])
def test_categories_stay_classes_when_saved_and_merged(labels, tmp_path):
    cohort = cohort_with(stage=pd.Categorical(labels * 10))
    cohort.save(tmp_path)
    other = cohort_with(stage=pd.Categorical(labels[:2] * 15))
    for each in (cohort, mr.load_cohort(tmp_path), mr.merge_cohorts({"a": cohort, "b": other})):
        assert sorted(set(each.with_target("stage")[1])) == ["0", "1", "2"]


def test_labels_that_are_equal_as_numbers_stay_apart():
    cohort = cohort_with(age=COHORT.participants["age"], family=["1.1", "1.10", "2"] * 10)
    assert len(set(mr.run_benchmark(cohort, groups="family", **QUICK).design.groups)) == 3


def test_a_minus_is_a_grade_beside_a_plus_and_else_missing(tmp_path):
    (tmp_path / "t.csv").write_text("id,tau,hand\na,+,L\nb,-,-\nc,++,R\n")
    table = mr.read_participants(tmp_path / "t.csv")
    assert table["tau"].tolist() == ["+", "-", "++"] and table["hand"].isna().sum() == 1


def test_a_class_may_be_called_none():
    cohort = cohort_with(symptoms=np.where(IS_OLD, "some", "none"))
    assert mr.run_benchmark(cohort, "symptoms", positive="none", **QUICK).design.positive == "none"


@pytest.mark.parametrize("setting", [{"quick": "perhaps"}, {"rank": 2.5}, {"methods": {"a": 1}}])
def test_a_setting_of_another_type_is_refused_by_its_name(setting):
    with pytest.raises(mr.InputError, match=f"^{next(iter(setting))} is "):
        mr.run_benchmark(COHORT, **setting)


def test_numpys_numbers_and_one_name_are_understood():
    cohort = cohort_with(age=COHORT.participants["age"], sex=["F", "M"] * 15)
    settings = {"rank": np.int64(3), "covariates": "sex", "rank_curve": np.False_}
    report = mr.run_benchmark(cohort, **settings, **QUICK)
    assert (report.settings.rank, report.settings.covariates) == (3, ["sex"])
