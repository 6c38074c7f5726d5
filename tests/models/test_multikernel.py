"""The multikernel model, against the formulas written out with scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn.decomposition import PCA
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import KernelCenterer

import manifoldreg as mr
import real_age
from helpers import (
    ageing_cohort,
    assert_close,
    methods_text,
    own_heads,
    with_columns,
)
from manifoldreg.models.multikernel import TargetScale
from manifoldreg.simulation import simulate_covariances
from manifoldreg.study.uncertainty import paired_differences, scores_by_third

QUICK = {"quick": True, "cv": 3, "n_jobs": 1, "progress": False}


def growing(count, seed=0):
    """The signal follows the logarithm of ages from 4 to 90."""
    cohort = ageing_cohort(count, seed)
    return with_columns(cohort, age=4 * np.exp((cohort.participants["age"] - 20) / 19.3))


@pytest.mark.parametrize("curved", [False, True])
def test_it_is_kernel_ridge_on_the_weighted_sum_of_its_kernels(curved):
    cohort = ageing_cohort(100)
    X, y = cohort.covariances, cohort.participants["age"].to_numpy() - 50
    y = np.exp(y / 10) if curved else y
    train = np.arange(80)
    model = mr.make_regressor("multikernel").fit(X[train], y[train])

    multiscale = mr.make_regressor("multiscale")[:-1]
    tangents = np.vstack([multiscale.fit_transform(X[train]), multiscale.transform(X[80:])])
    names = multiscale.get_feature_names_out()
    blocks = [tangents[:, [f"_rank{rank}_" in name for name in names]] for rank in (6, 3, 1)]
    logs = np.log(np.einsum("sbcc->sbc", X))
    powers = (logs - logs.mean(axis=2, keepdims=True)).reshape(100, -1)
    powers = ((powers - powers[train].mean(axis=0)) / powers[train].std(axis=0)).clip(-4, 4)
    kernels = [block @ block.T for block in [*blocks, powers / np.sqrt(12)]]
    components = PCA(32, svd_solver="full").fit(tangents[train]).transform(tangents)
    median = np.median(pdist(components[train], "sqeuclidean"))
    gaussian = np.exp(-squareform(pdist(components, "sqeuclidean")) / median)
    kernels.append(gaussian / KernelCenterer().fit_transform(gaussian[:80, :80]).diagonal().mean())
    kernel = np.tensordot(model[-1].shares_, kernels, 1)[:, train]
    kernel = KernelCenterer().fit(kernel[train]).transform(kernel)
    scaled = np.log(y[train]) if curved else y[train]
    ridge = KernelRidge(model[-1].alpha_, kernel="precomputed")
    expected = ridge.fit(kernel[train], scaled - scaled.mean()).predict(kernel) + scaled.mean()
    if curved:
        top = scaled.max()
        expected = np.where(expected > top, np.exp(top) * (1 + expected - top), np.exp(expected))
    assert_close(model.predict(X[80:]), expected[80:], 1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("offset", [0, 20])
def test_it_is_exact_under_the_generative_model(seed, offset):
    data = simulate_covariances(80, seed=seed)
    X, y = data.covariances, data.target + offset
    predicted = mr.make_regressor("multikernel").fit(X[:60], y[:60]).predict(X[60:])
    assert np.abs(predicted - y[60:]).max() < 1e-6 * y.std()


@pytest.mark.parametrize("power, name", [(1, "linear"), (2, "square-root"), (0, "logarithmic")])
def test_the_scale_on_which_the_target_is_linear_is_found(power, name):
    data = simulate_covariances(60)
    linear = 1 + data.target - data.target.min()
    y = linear**power if power else np.exp(linear)
    model = mr.make_regressor("multikernel").fit(data.covariances, y)
    assert model[-1].fit_.scale.name == name
    assert_close(model.predict(data.covariances), y, 1e-6)


@pytest.mark.parametrize("name, slope", [("square-root", 18), ("logarithmic", 81)])
def test_a_curved_scale_is_straight_above_the_training_range_and_never_negative(name, slope):
    scale, y = TargetScale(name, 81.0), np.array([0.5, 9, 81, 300])
    assert_close(scale.inverse(scale.forward(y)), y, 1e-12)
    assert scale.inverse(scale.forward(np.array(81.0)) + 10) == pytest.approx(81 + 10 * slope)
    assert 0 <= scale.inverse(np.array(-50.0)) < 1e-9


def test_units_channel_order_and_rows_of_weight_zero_change_nothing(rng):
    cohort = growing(70)
    X, y = cohort.covariances, cohort.participants["age"].to_numpy()
    expected = mr.make_regressor("multikernel").fit(X[:50], y[:50]).predict(X[50:])
    order = rng.permutation(6)
    other = 1e-15 * X[:, :, order][..., order]
    found = mr.make_regressor("multikernel").fit(other[:50], 12 * y[:50]).predict(other[50:])
    assert_close(found / 12, expected, 1e-5)

    model = mr.make_regressor("multikernel")
    features = model[:-1].fit_transform(X)
    weights = rng.lognormal(size=70) * (np.arange(70) < 50)
    spoilt = np.where(weights > 0, y, -1e3)
    with_zeros = model[-1].fit(features, spoilt, sample_weight=weights).predict(features)
    without = model[-1].fit(features[:50], y[:50], sample_weight=weights[:50]).predict(features)
    assert_close(with_zeros, without, 1e-7)
    assert_close(
        model[-1].fit(features, y, sample_weight=np.ones(70)).predict(features),
        model[-1].fit(features, y).predict(features),
        1e-7,
    )


def test_correlation_matrices_and_tiny_cohorts_can_be_fitted():
    cohort = ageing_cohort(30)
    deviations = np.sqrt(np.einsum("sbcc->sbc", cohort.covariances))
    X = cohort.covariances / deviations[..., None] / deviations[..., None, :]
    model = mr.make_regressor("multikernel").fit(X, cohort.participants["age"])
    assert not model[-1].fit_.weights[-12:].any() and np.isfinite(model.predict(X)).all()
    assert np.isfinite(mr.make_regressor("multikernel").fit(X[:2], [1, 2]).predict(X)).all()


def test_the_benchmark_shares_features_but_gives_each_pipelines_own_predictions():
    cohort = growing(45)
    X, y = cohort.covariances, cohort.participants["age"].to_numpy()
    splits = [(np.arange(30), np.arange(30, 45))]
    result = mr.compare_methods(X, y, ["multiscale", "multikernel"], splits)
    for name, rows in result.predictions.groupby("method"):
        alone = mr.make_regressor(name.split("+")[1]).fit(X[:30], y[:30]).predict(X[30:])
        assert_close(rows["y_pred"], alone, 1e-7)
    assert list(paired_differences(result, "multiscale").index) == ["unsupervised+multikernel"]


@pytest.fixture(scope="module")
def report():
    return mr.run_benchmark(growing(150), **QUICK)


def test_it_is_the_default_and_bare_names_work(report):
    assert report.settings.methods[-2:] == ["unsupervised+multiscale", "unsupervised+multikernel"]
    assert report.model.method == "unsupervised+multikernel"
    cohort = growing(20)
    assert mr.fit_model(cohort, cv=2, method="multiscale").method == "unsupervised+multiscale"
    assert mr.fit_model(cohort, cv=2).method == "unsupervised+multikernel"
    for options in [{"model_method": "multiscale"}, {"methods": ["geometric", "multiscale"]}]:
        assert mr.run_benchmark(cohort, **options, **QUICK).method == "unsupervised+multiscale"


def test_intervals_widen_with_age_and_the_corrected_gap_is_level(report):
    table = report.model.predict(growing(1500, seed=1)).sort_values("y_pred")
    assert 0.86 < table["y_true"].between(table["low"], table["high"]).mean() < 0.94
    widths = table["high"] - table["low"]
    assert widths.iloc[-1] > 3 * widths.iloc[0] and table["low"].min() >= 0
    own = report.model.predict(report.cohort)
    logs = np.log(own["y_true"])
    assert np.abs(np.polyfit(logs, own["gap_corrected"], 2)).max() < 1e-8
    assert np.abs(np.polyfit(logs, own["gap"], 2)).min() > 0.1


def test_the_report_gives_the_scale_the_weights_and_the_thirds(report, tmp_path):
    assert "final model used a logarithmic scale" in " ".join(methods_text(report).split())
    report.save_html(tmp_path / "age.html")
    page = (tmp_path / "age.html").read_text()
    assert f"{report.model.kernel_weights()['Gaussian']:.0%}" in page and "coverage" in page

    true = np.arange(1.0, 31)
    rows = pd.DataFrame({"y_true": true, "y_pred": true + (true > 28) * 5, "split": true % 10})
    table = scores_by_third(rows)
    assert table["recordings"].tolist() == [10, 10, 10] and table["mae"].tolist() == [0, 0, 1]
    assert table["coverage"].tolist() == [1, 1, 0.8]


def test_recentring_on_a_curved_scale_meets_the_mean_and_gives_no_negative_age(report):
    table = report.model.predict(growing(40, seed=2), site_mean=6.0)
    assert table["y_pred"].mean() == pytest.approx(6) and table["low"].min() >= 0
    with pytest.raises(mr.InputError, match="only positive values"):
        report.model.predict(growing(40, seed=2), site_mean=-1.0)


@pytest.mark.parametrize("target", ["age", "stage"])
def test_a_saved_model_predicts_the_same_and_holds_no_subjects_features(tmp_path, target):
    cohort = own_heads(24, sex=["F", "M"] * 12, stage=["a", "b", "c"] * 8)
    model = mr.fit_model(cohort, target, covariates=["sex"], cv=2, n_jobs=1)
    for _ in range(2):  # the second time, the file is found to hold this very model
        model.save(tmp_path / "model.npz")
    new = own_heads(5, seed=1, sex="F")
    loaded = mr.load_model(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(loaded.predict(new), model.predict(new), rtol=1e-10)
    assert np.load(tmp_path / "model.npz")["gaussian_landmarks"].shape == (24, 12)


@pytest.mark.parametrize("method", ["multiscale", "multikernel"])
def test_the_papers_penalties_are_obeyed(method):
    data = simulate_covariances(40)
    cohort = mr.make_cohort(data.covariances, pd.DataFrame({"y": data.target}))
    for penalties, least in {"paper": 1e-5, "wide": 1e-9}.items():
        report = mr.run_benchmark(cohort, "y", methods=[method], penalties=penalties, **QUICK)
        assert report.folds.fits["penalty"].min() == pytest.approx(least)


def test_numbered_classes_are_classes_for_the_supervised_filters():
    X, codes = ageing_cohort(45).covariances, np.arange(45) % 3
    model = mr.make_classifier("logdiag", "supervised", rank=2)
    as_text = model.fit(X, np.array(["a", "b", "c"])[codes]).predict_proba(X)
    assert_close(model.fit(X, codes).predict_proba(X), as_text, 1e-12)
    assert cross_val_predict(model, X, codes, method="predict_proba").shape == (45, 3)


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda X: X * (1 - np.eye(6)), "zero diagonal"),
        (lambda X: X - 1e-11 * np.eye(6), "of 0 in the #0 band is indefinite"),
        (lambda X: np.triu(X), "not symmetric"),
        (lambda X: X.transpose(0, 2, 3, 1) + 0j, "cross-spectra.*real parts"),
        (lambda X: np.eye(2049)[None], "2,?048"),
    ],
)
def test_what_is_not_a_covariance_is_refused_at_once(tmp_path, spoil, words):
    X = spoil(ageing_cohort(4).covariances)
    np.save(tmp_path / "X.npy", X)
    for load in (lambda: mr.make_cohort(X), lambda: mr.load_cohort(tmp_path / "X.npy")):
        with pytest.raises(mr.InputError, match=words):
            load()


@pytest.mark.slow
@pytest.mark.parametrize("average_reference, limit", [(True, 6.7), (False, 6.9)])
def test_the_default_follows_a_real_lifespan(data, average_reference, limit):
    cohort = mr.datasets.cuban()
    if not average_reference:
        cohort = real_age.with_linked_ears(cohort)
    options = {"methods": ["multikernel"], "quick": True, "n_jobs": 1, "progress": False}
    reports = [mr.run_benchmark(cohort, seed=seed, **options) for seed in range(3)]
    rows = pd.concat(report.held_out for report in reports)
    errors = (rows["y_pred"] - rows["y_true"]).abs()
    assert errors.mean() < limit and errors[rows["y_true"] < 18].mean() < 3.5
    assert rows["y_pred"].min() > 0
    thirds = scores_by_third(reports[0].held_out)
    assert 0.88 <= np.average(thirds["coverage"], weights=thirds["recordings"]) <= 0.92
