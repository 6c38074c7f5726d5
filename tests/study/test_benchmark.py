import os
import re
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.model_selection import KFold, cross_val_score

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, mixed_rank_cohort, write_eeg_folder
from manifoldreg import plotting
from manifoldreg.evaluation.cross_validation import CrossValidation, Fold
from manifoldreg.evaluation.permutations import draw_permutations
from manifoldreg.evaluation.plan import Batch
from manifoldreg.evaluation.splits import make_splits
from manifoldreg.models.covariances import check_covariances
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.ridge import make_ridge
from manifoldreg.study.design import array_design

OURS = "unsupervised+multikernel"
QUICK = {
    "cv": 4,
    "monte_carlo_splits": 0,
    "rank_curve": False,
    "permutations": 0,
    "progress": False,
}


def test_the_whole_job_from_python(tmp_path):
    folder = write_eeg_folder(tmp_path / "raw", 12)
    (folder / "participants.tsv").write_text(
        "id\tage\n" + "".join(f"{n:03d}\t{20 + n}\n" for n in range(12))
    )
    cohort = mr.build_cohort(
        folder,
        tmp_path / "cohort",
        pattern="{subject}_raw.fif",
        bands={"a": [8, 15]},
        segment_seconds="5",
    )
    report = mr.run_benchmark(cohort, "age", results=tmp_path / "age", **QUICK)
    assert report.model.method == OURS and "In 12 subjects" in report.summary()
    pd.testing.assert_frame_equal(report.scores, pd.read_csv(tmp_path / "age" / "scores.csv"))
    model = mr.fit_model(cohort, "age", cv=4)
    for _ in range(2):  # the same model again replaces nothing
        model.save(tmp_path / "model.npz")
    for name in ("model.npz", "age/model.npz"):
        pd.testing.assert_frame_equal(
            mr.load_model(tmp_path / name).predict(cohort), model.predict(cohort)
        )
    with pytest.raises(mr.InputError, match="overwrite=True"):
        mr.fit_model(cohort, "age", cv=3).save(tmp_path / "model.npz")


@pytest.mark.slow
def test_public_names_are_typed(tmp_path):
    (tmp_path / "use.py").write_text(
        "import manifoldreg as mr\nreveal_type(mr.run_benchmark('x'))\nmr.fit_model('x', rnak=3)\n"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--follow-imports=silent",
        "--cache-dir",
        os.devnull,
        "use.py",
    ]
    found = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "BenchmarkReport" in found and 'argument "rnak"' in found


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rnak": 3}, "Did you mean 'rank'"),
        ({"methods": "unsupervised+multiscal"}, "Did you mean 'unsupervised.multiscale'"),
        ({"cv": 1}, "cv=1"),
        ({"rank_curve": "maybe"}, "rank_curve is 'maybe'"),
        ({"permutations": -1}, "permutations=-1"),
        ({"train_on": "kind"}, "like Group=C"),
        ({"train_on": "kind=z"}, "Choose from: a, b"),
        ({"covariates": ["age"]}, "is the target"),
        ({"target": "rare"}, "class 'x' has 3 subjects, too few for 4 folds. Set cv to 3"),
        ({"target": "faulty"}, "is not numeric: 'twelve' for s0"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    columns = {"kind": ["a", "b"] * 10, "rare": ["x"] * 3 + ["y"] * 17}
    cohort = ageing_cohort(20, faulty=["twelve", *map(str, range(19))], **columns)
    with pytest.raises(mr.InputError, match=message):
        mr.run_benchmark(cohort, **QUICK | settings)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("target", ["age", "stage"])
def test_every_method_equals_its_plain_pipeline(grouped, target):
    cohort = ageing_cohort(60, family=np.arange(60) // 3)
    cohort.participants["stage"] = np.array(list("abc"))[
        np.digitize(cohort.participants.age, [40, 60])
    ]
    report = mr.run_benchmark(cohort, target, groups="family" if grouped else "off", **QUICK)
    X, y, families = cohort.covariances, cohort.participants[target].to_numpy(), np.arange(60) // 3
    for method, rows in report.predictions.query(
        "split == 0 and method.str.contains('[+]')"
    ).groupby("method"):
        test = np.isin(cohort.subjects, rows["subject"])
        make = mr.make_regressor if target == "age" else mr.make_classifier
        model = make(*method.split("+")[::-1])
        model.fit(X[~test], y[~test], groups=families[~test] if grouped else None)
        if target == "age":
            assert_close(rows["y_pred"], model.predict(X[test]), 1e-6)
            continue
        assert_close(rows[["p_a", "p_b", "p_c"]], model.predict_proba(X[test]), 1e-4)
        score = report.scores.query("split == 0 and method == @method").iloc[0]
        area = roc_auc_score(y[test], model.predict_proba(X[test]), multi_class="ovr")
        accuracy = balanced_accuracy_score(rows["y_true"], rows["y_pred"])
        assert_close(list(score[["auc", "balanced_accuracy"]]), [area, accuracy], 1e-9)
    assert report.same_models() == {"supervised+geometric": "unsupervised+geometric"}
    if target == "stage":
        assert (report.scores.query("method == 'chance'")["auc"] == 0.5).all()


@pytest.mark.parametrize("method", [OURS, "supervised+logdiag"])
def test_a_shuffle_that_reuses_features_equals_a_fresh_run(method):
    cohort = ageing_cohort(30)
    X = check_covariances(cohort.covariances)
    design = array_design(X, cohort.participants.age)
    validation, splits = (
        CrossValidation(X, design, make_ridge(), "arithmetic"),
        make_splits(design, 3, 0),
    )
    permuted = design.permuted(draw_permutations(design, splits, 1, 0)[0])
    used, fresh = (Fold(validation, *splits[0]) for _ in range(2))
    used.predict(method, (2, 4), design)
    assert_close(*(fold.predict(method, (2, 4), permuted)[0] for fold in (used, fresh)), 1e-10)


def test_the_rank_curve_has_the_splits_of_the_table_and_ends_in_it(rng):
    # The fold that tests the last subject trains at a higher rank than the cohort's lowest.
    X, y = mixed_rank_cohort(rng, [7, 6, 7, 8] * 6 + [5])
    cohort = mr.make_cohort(X, pd.DataFrame({"age": y}))
    methods = [OURS, "supervised+logdiag", "supervised+geometric"]
    settings = QUICK | {"rank_curve": True, "monte_carlo_splits": 4}
    report = mr.run_benchmark(cohort, methods=methods, **settings)
    assert set(report.folds.fits["rank"].dropna()) == {5, 6}
    last = report.ranks.query("rank == 5").groupby("method")["mae"].mean()
    assert_close(last[methods], report.overall.means()["mae"][methods], 1e-12)
    for (method, rank), rows in report.ranks.query("rank < 5").groupby(["method", "rank"]):
        if method in methods:
            model = mr.make_regressor(*method.split("+")[::-1], rank)
            folds = KFold(4, shuffle=True, random_state=0)
            errors = -cross_val_score(model, X, y, cv=folds, scoring="neg_mean_absolute_error")
            assert len(rows) == 8
            assert_close(rows["mae"][:4], errors, 1e-6)


def test_shuffles_move_whole_groups(rng):
    groups, X = np.repeat(np.arange(8), [2, 2, 2, 3, 3, 3, 4, 5]), ageing_cohort(24).covariances
    for y in (rng.standard_normal(8)[groups], rng.standard_normal(24)):
        design = array_design(check_covariances(X), y, groups)
        orders = draw_permutations(design, make_splits(design, 2, 0), 20, 0)
        for order in orders:
            donors = pd.Series(groups[order]).groupby(groups)
            assert (donors.nunique() == 1).all() and donors.first().is_unique
        assert (groups[orders] != groups).mean() > 0.3


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.slow
def test_p_values_are_uniform_where_there_is_nothing_to_find(grouped):
    families, found = np.arange(32) // 4, []
    for seed in range(40):
        noise = np.random.default_rng(seed).standard_normal(32)
        cohort = ageing_cohort(32, seed, family=families, y=noise[families] if grouped else noise)
        if grouped:  # siblings are alike, in signal and in target
            cohort = replace(
                cohort, covariances=cohort.covariances[families] + cohort.covariances / 5
            )
        settings = QUICK | {"methods": "identity+logdiag", "permutations": 39, "n_jobs": 1}
        found.append(
            mr.run_benchmark(cohort, "y", groups="family" if grouped else None, **settings).p_value
        )
    assert np.mean(np.less_equal(found, 0.05)) <= 0.15 and 0.35 < np.mean(found) < 0.65


def test_a_real_effect_gets_the_lowest_p_value():
    report = mr.run_benchmark(
        ageing_cohort(40), **QUICK | {"permutations": None, "methods": [OURS]}
    )
    assert report.p_value == 0.001 and "is clearly better than chance" in report.summary()


def test_a_full_disk_loses_no_finished_split(tmp_path, monkeypatch):
    cohort, settings = ageing_cohort(30), QUICK | {"monte_carlo_splits": 4, "n_jobs": 1}
    computed, run = [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda *a, **k: computed.append(1) or run(*a, **k))
    for is_full in (lambda: len(computed) == 6, (tmp_path / "predictions.csv").exists):

        def fsync(_, is_full=is_full):
            if is_full():
                raise OSError(28, "No space left on device")

        with monkeypatch.context() as patch, pytest.raises(mr.InputError, match="disk is full"):
            patch.setattr(os, "fsync", fsync)
            mr.run_benchmark(cohort, results=tmp_path, **settings)
    with pytest.raises(mr.InputError, match="already holds"):
        mr.run_benchmark(cohort, results=tmp_path, **settings | {"seed": 1})
    report = mr.run_benchmark(cohort, results=tmp_path, **settings)
    assert len(computed) == 8 + 1  # only the split whose writing failed is done twice
    whole = mr.run_benchmark(cohort, **settings)
    assert report.predictions.equals(whole.predictions)
    assert report.monte_carlo.scores.equals(whole.monte_carlo.scores)


def test_patterns_are_confirmed_only_in_the_band_with_an_effect():
    cohort = ageing_cohort(120)
    cohort.covariances[:, 1] = ageing_cohort(120, seed=1).covariances[:, 1]
    found = mr.fit_model(cohort, cv=2).patterns(cohort, rank=6, permutations=39)
    assert found.confirmed == ["alpha"] and "1 of 2 bands" in found.summary()
    mixing = np.eye(6) + 0.3 * np.random.default_rng(99).standard_normal((6, 6))
    assert abs(np.corrcoef(found.maps.loc["alpha"], mixing[:, 0])[0, 1]) > 0.95


@pytest.mark.parametrize("target", ["age", "stage"])
@pytest.mark.slow
def test_every_part_of_every_report_is_drawn(capsys, tmp_path, target):
    cohort = ageing_cohort(40, site=["x", "y"] * 20, stage=["<a>", "<a>", "$b", "$b"] * 10)
    settings = QUICK | {"monte_carlo_splits": 2, "rank_curve": True, "permutations": 9}
    report = mr.run_benchmark(cohort, target, site="site", **settings)
    unlabelled = replace(cohort, participants=cohort.participants[["site"]])
    results = [cohort, report, report.model.patterns(cohort, permutations=9)]
    results += [mr.run_prediction(report.model, people) for people in (cohort, unlabelled)]
    style = dict(matplotlib.rcParams)
    for number, result in enumerate(results):
        result.save_html(path := tmp_path / f"{number}.html")
        page, figures = path.read_text("utf-8"), result.figures()
        assert page.count("<img") == len(figures) > 0 and "Methods, for a paper" in page
        assert "<a>" not in page and not re.search(r"<td>[^<]*\de-\d|\bnan\b", page)
    assert dict(matplotlib.rcParams) == style
    figures["predictions"].savefig(tmp_path / "figure.pdf")
    plotting.show_figure(report)
    assert len(printed := capsys.readouterr().out) < 600 and "save_html" in printed


def test_the_same_call_again_returns_the_finished_report(tmp_path, monkeypatch):
    cohort, settings = ageing_cohort(30), QUICK | {"permutations": 9, "results": tmp_path}
    cohort.covariances[3] *= 1e4
    first = mr.run_benchmark(cohort, **settings)
    (tmp_path / "scores.csv").write_text("edited")
    (tmp_path / "predictions.csv").unlink()
    monkeypatch.setattr(BandFeatures, "fit_transform", None)
    again = mr.run_benchmark(cohort, **settings)
    lines = [set(report.summary().splitlines()) for report in (first, again)]
    assert lines[0] < lines[1]  # which also names the edited file
    assert again.predictions.equals(first.predictions)
    assert again.model.predict(cohort).equals(first.model.predict(cohort))
    assert (tmp_path / "scores.csv").read_text() == "edited"
    assert (tmp_path / "predictions.csv").exists()
    with pytest.raises(mr.InputError, match="already holds"):
        mr.run_benchmark(cohort, **settings | {"cv": 3})


def test_quick_compares_four_methods_on_the_folds_alone():
    report = mr.run_benchmark(ageing_cohort(30), quick=True, progress=False)
    expected = ["chance", "identity+logdiag", "unsupervised+multiscale", OURS]
    assert list(report.scores["method"].unique()) == expected
    assert report.monte_carlo is report.ranks is report.p_value is None
