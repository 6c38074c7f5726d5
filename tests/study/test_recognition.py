"""A model knows its training subjects again, and does not mistake strangers for them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import (
    ageing_cohort,
    assert_close,
    concerned,
    kinds,
    own_heads,
    with_columns,
)
from manifoldreg.reports.texts import FLAGS


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.npz"
    mr.fit_model(own_heads(50), cv=5).save(path)
    assert "sub-" not in str(np.load(path)["metadata"])
    assert [name for name, a in np.load(path).items() if a.dtype.kind in "US"] == ["metadata"]
    return mr.load_model(path)


@pytest.mark.parametrize("names", [None, [f"anonymous {number}" for number in range(50)]])
def test_only_the_very_same_covariances_get_their_held_out_predictions(model, names):
    held_out = mr.run_benchmark(own_heads(50), cv=5, quick=True, progress=False).held_out
    same = model.predict(own_heads(50, names=names))
    expected = held_out.set_index("subject").loc[own_heads(50).subjects, "y_pred"]
    assert same["trained_on"].all()
    assert_close(same["y_pred"], expected, 1e-12)

    again = own_heads(50, samples=700, names=names)
    table = model.predict(again)
    assert table["flag"].str.contains(FLAGS["other_visit"]).all() and not table["trained_on"].any()
    assert_close(table["y_pred"], model.pipeline.predict(again.covariances), 1e-12)


@pytest.mark.parametrize("years", [0, 15])
def test_a_prediction_never_depends_on_the_true_value(model, years):
    later = with_columns(own_heads(50, session=1), age=lambda table: table.age + years)
    unknown = model.predict(replace(later, participants=later.participants[[]]))
    pd.testing.assert_frame_equal(model.predict(later)[unknown.columns], unknown)
    assert_close(unknown["y_pred"], model.pipeline.predict(later.covariances), 1e-12)


def test_a_comparison_says_why_it_lacks_controls_that_were_preprocessed_again(model):
    groups = {"C": own_heads(50, samples=700), "P": own_heads(50, 1)}
    with pytest.raises(mr.InputError, match="lacks the group C, whose recordings all resemble"):
        mr.run_prediction(model, mr.merge_cohorts(groups, False), compare="site")


@pytest.mark.parametrize(("suffix", "years"), [("_ses-2", 0), ("", 2)])
def test_a_later_session_is_flagged_and_not_scored(model, suffix, years):
    later = own_heads(50, session=1, names=[f"sub-{number:02d}{suffix}" for number in range(50)])
    report = mr.run_prediction(model, with_columns(later, age=lambda table: table.age + years))
    assert report.predictions["flag"].str.contains(FLAGS["other_visit"]).all()
    assert not report.predictions["trained_on"].any() and report.judged.empty
    assert "no true values" not in report.summary()


def test_a_later_session_that_resembles_nothing_is_not_scored(model):
    names = [f"sub-{number:02d}_ses-2" for number in range(50)]
    report = mr.run_prediction(model, own_heads(50, seed=1, names=names))
    assert len(concerned(report, "same_name")) == 50 and report.judged.empty
    assert len(mr.run_prediction(model, report.cohort, groups="off").judged) == 50


def test_distinctive_identifiers_are_warned_of():
    names = [f"sub-CC11{number:04d}" for number in range(30)]
    model = mr.fit_model(own_heads(20, names=names[:20]), cv=5)
    flags = model.predict(own_heads(20, seed=1, names=names[10:]))["flag"]
    assert flags.str.contains(FLAGS["same_name"]).tolist() == [True] * 10 + [False] * 10


@pytest.mark.parametrize("method", ["unsupervised+multiscale", "identity+logdiag"])
@pytest.mark.parametrize("draw", [own_heads, ageing_cohort])
def test_another_studys_subjects_with_the_same_names_are_new(draw, method):
    model = mr.fit_model(draw(100), method=method, cv=2)
    for seed in range(1, 6):
        table = model.predict(draw(100, seed))
        assert (
            not table["trained_on"].any()
            and not table["flag"].str.contains("train.* on|identif").any()
        )


def test_namesakes_at_another_site_are_new_beside_the_training_site(model):
    both = mr.merge_cohorts({"home": own_heads(50), "away": own_heads(50, 1)})
    report = mr.run_prediction(model, both)
    assert report.predictions["trained_on"].tolist() == [True] * 50 + [False] * 50
    assert len(report.judged) == 100 and "same_name" not in kinds(report)
    assert "relatives" not in kinds(report)


@pytest.mark.slow
def test_real_controls_that_were_preprocessed_again(build, data, tmp_path):
    root, bands = data / "ds004504", {"theta": [4, 8], "alpha": [8, 15], "beta": [15, 26]}
    first, again = (
        mr.build_cohort(
            root, tmp_path / str(seconds), bands=bands, segment_seconds=seconds, reject=reject
        )
        for seconds, reject in [(30, True), (7, False)]
    )
    model = mr.fit_model(first, "Age", train_on="Group=C", cv=5)
    is_control = (again.participants["Group"] == "C").to_numpy()
    table = model.predict(again)
    assert (
        table["trained_on"] | table["flag"].str.contains(FLAGS["other_visit"]) == is_control
    ).all()
    names = [f"sub-{n:03d}" for n in range(101, 189)]
    renamed = mr.make_cohort(
        again.covariances,
        subjects=names,
        ch_names=again.ch_names,
        bands=bands,
        spectra=again.spectra,
        frequencies=again.frequencies,
    )
    resembles = model.predict(renamed)["flag"].str.contains("trained on")
    assert resembles.sum() >= 26 and not resembles[~is_control].any()
