"""A brain-age study: controls and patients, covariates, visits and sites."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, eeg_raw, findings_of, kinds
from manifoldreg.simulation.generative import remove_directions

QUICK = {
    "cv": 5,
    "monte_carlo_splits": 0,
    "rank_curve": False,
    "permutations": 0,
    "progress": False,
}
QUICK["methods"] = ["unsupervised+multikernel"]


def study(seed, ages=(20, 80), gap=0.0, count=120):
    patients = ageing_cohort(count // 2, 1000 + seed, ages, gap)
    return mr.merge_cohorts({"C": ageing_cohort(count, seed), "P": patients})


def elsewhere(cohort):
    rng = np.random.default_rng(5)
    gains = 1e3 * np.exp(rng.normal(0, 0.2, 6) + rng.normal(0, 0.3, (2, 1)))
    return replace(cohort, covariances=cohort.covariances * gains[:, :, None] * gains[:, None, :])


def test_training_people_get_their_out_of_fold_predictions(tmp_path):
    cohort = study(0)
    report = mr.run_benchmark(cohort, train_on="site=c", results=tmp_path, **QUICK)
    assert "C/s0" not in str(dict(np.load(tmp_path / "model.npz")))
    renamed = replace(
        cohort,
        covariances=cohort.covariances[:, ::-1, ::-1, ::-1].astype(np.float32),
        ch_names=cohort.ch_names[::-1],
        bands=dict(reversed(cohort.bands.items())),
        subjects=[f"other {number}" for number in range(180)],
    )
    table = mr.load_model(tmp_path / "model.npz").predict(renamed)
    assert list(table["trained_on"]) == [True] * 120 + [False] * 60
    held_out = report.predictions.set_index("subject").loc[cohort.subjects[:120], "y_pred"]
    assert_close(table["y_pred"][:120], held_out, 1e-12)
    assert abs(table[:120]["gap_corrected"].corr(table[:120]["y_true"])) < 1e-9


@pytest.mark.parametrize(("ages", "gap"), [((20, 80), 5), ((55, 80), 0)])
@pytest.mark.slow
def test_the_interval_covers_the_planted_gap(ages, gap):
    rows = []
    for seed in range(60):
        cohort = study(seed, ages, gap)
        model = mr.fit_model(cohort, train_on="site=C", method="identity+geometric", cv=5, n_jobs=1)
        rows.append(mr.run_prediction(model, cohort, compare="site").gaps.loc["P"])
    found = pd.DataFrame(rows)
    assert ((found.equivalent_low < gap) & (gap < found.equivalent_high)).mean() > 0.87
    assert abs(found.equivalent.mean() - gap) < 0.6
    # Only the controls of the patients' ages count, and an interval widens as they get fewer.
    share_of_controls = (ages[1] - ages[0]) / 60
    assert (found.equivalent_high - gap).mean() < 4 * np.sqrt((1 + 1 / share_of_controls) / 2)


def test_a_target_of_covariates_alone_gains_nothing_from_the_signal(rng, tmp_path):
    cohort = ageing_cohort(100, sex=rng.choice(["F", "M"], 100))
    table = cohort.participants
    table["score"] = table.age + 20 * (table.sex == "M") + rng.normal(0, 3, 100)
    assert "clearly better" in mr.run_benchmark(cohort, "score", **QUICK).summary()
    report = mr.run_benchmark(cohort, "score", covariates=["age", "sex"], results=tmp_path, **QUICK)
    assert "adds nothing" in report.summary()
    assert (
        "clearly adds" in mr.run_benchmark(cohort, "score", covariates=["sex"], **QUICK).summary()
    )

    model, fresh = mr.load_model(tmp_path / "model.npz"), ageing_cohort(20, 1, SEX=["f", "M"] * 10)
    expected = fresh.participants.age + [0, 20] * 10
    assert np.abs(model.predict(fresh)["y_pred"] - expected.to_numpy()).max() < 4
    with pytest.raises(mr.InputError, match="needs the covariates sex"):
        model.predict(ageing_cohort(20, 1))
    with pytest.raises(mr.InputError, match="knows only F, M"):
        model.predict(ageing_cohort(20, 1, sex=["F", "X"] * 10))


@pytest.mark.parametrize("source", ["sessions.tsv", "long table"])
def test_visits(build, tmp_path, source):
    root, long = tmp_path / "raw", "participant_id,visit,age\n"
    for person in range(6):
        for session in (1, 2):
            folder = root / f"sub-{person}" / f"ses-0{session}" / "eeg"
            folder.mkdir(parents=True)
            raw = eeg_raw(10 * person + session, seconds=10)
            raw.save(folder / f"sub-{person}_ses-0{session}_task-rest_eeg.fif")
            long += f"{person},{session},{10 * person + session}\n"
        if source == "sessions.tsv":
            rows = "".join(f"ses-0{s}\t{10 * person + s}\n" for s in (1, 2))
            (root / f"sub-{person}" / f"sub-{person}_sessions.tsv").write_text(
                "session_id\tage\n" + rows
            )
    (root / "participants.tsv").write_text(
        "participant_id\tsex\n" + "".join(f"sub-{n}\tF\n" for n in range(6))
    )
    (tmp_path / "long.csv").write_text(long)
    settings = {"bands": {"alpha": [8, 15]}, "segment_seconds": 5}
    settings["participants"] = tmp_path / "long.csv" if source == "long table" else None

    for asked in ("pool", "auto"):  # a stored cohort keeps its rows, and the user's word
        pooled = mr.build_cohort(root, tmp_path / "pooled", sessions=asked, **settings)
        assert pooled.participants["age"].tolist() == [1.5, 11.5, 21.5, 31.5, 41.5, 51.5]
        assert len(mr.run_benchmark(pooled, **QUICK).design) == 6
    one = mr.build_cohort(root, tmp_path / "one", session="02", **settings)
    assert one.participants["age"].tolist() == [2, 12, 22, 32, 42, 52]
    assert "pooled" not in one.summary()
    with pytest.raises(mr.InputError, match="sessions was"):
        mr.build_cohort(root, tmp_path / "pooled", sessions="separate", **settings)

    cohort = mr.build_cohort(root, tmp_path / "visits", exclude=["5"], **settings)
    assert cohort.subjects[:2] == ["sub-0_ses-01", "sub-0_ses-02"]
    assert cohort.participants["age"].tolist() == [1, 2, 11, 12, 21, 22, 31, 32, 41, 42]
    report = mr.run_benchmark(tmp_path / "visits", **QUICK)
    assert (
        report.predictions.groupby(report.predictions["subject"].str[:5])["split"].nunique() == 1
    ).all()
    assert "10 recordings of 5 subjects" in report.summary()


def test_another_visit_of_a_training_person_is_not_judged():
    cohort = ageing_cohort(40, visit=["a", "b"] * 20)
    cohort = replace(cohort, subjects=[f"p{n // 2}_ses-{n % 2}" for n in range(40)])
    report = mr.run_prediction(mr.fit_model(cohort, train_on="visit=a"), cohort)
    assert len(report.judged) == 20 and "another visit" in report.predictions["flag"][1]


def test_merging_keeps_what_is_shared_and_says_what_is_not():
    paris, oslo = ageing_cohort(5), ageing_cohort(4, 1)
    referenced = remove_directions(paris.covariances, np.ones((6, 1)))
    other = replace(
        oslo,
        covariances=oslo.covariances[:, 1:, :0:-1, :0:-1],
        ch_names=[f"EEG {name.upper()}-REF" for name in oslo.ch_names[:0:-1]],
        bands={"beta": (15.0, 26.0)},
        participants=oslo.participants.rename(columns=str.upper),
    )
    both = mr.merge_cohorts(
        {"paris": replace(paris, covariances=referenced, average_reference=True), "oslo": other}
    )
    shared = np.concatenate([paris.covariances, oslo.covariances])[:, 1:, 1:, 1:]
    assert_close(both.covariances, remove_directions(shared, np.ones((5, 1))), 1e-12)
    assert both.subjects[::5] == ["paris/s0", "oslo/s0"] and both.participants["age"].notna().all()
    dropped = [finding.facts for finding in findings_of(both, "not_shared")]
    assert {"what": "channels", "names": ["Fp1"], "cohort": "paris"} in dropped
    assert ["alpha"] in [facts["names"] for facts in dropped]
    with pytest.raises(mr.InputError, match="sensors differ"):
        mr.merge_cohorts({"a": paris, "b": replace(oslo, sensor="mag")})


@pytest.mark.parametrize("ages", [(20, 80), (60, 80)])
def test_each_site_is_left_out_and_a_confound_is_named(ages):
    home, away = ageing_cohort(60), ageing_cohort(40, 1, ages)
    report = mr.run_benchmark({"home": home, "away": away}, site="site", **QUICK)
    model = mr.make_regressor("multikernel").fit(home.covariances, home.participants.age)
    error = np.abs(model.predict(away.covariances) - away.participants.age).mean()
    assert_close(report.sites.query("site == 'away'")["mae"].iloc[0], error, 1e-8)
    assert (report.baseline == "site") == (ages == (60, 80))


def test_a_stored_multiscale_model_flags_a_noisy_sensor_despite_loud_and_quiet_people(
    rng, tmp_path
):
    def varied(seed):
        people = ageing_cohort(100, seed)
        return replace(people, covariances=people.covariances * rng.lognormal(0, 1, (100, 2, 1, 1)))

    mr.fit_model(varied(0)).save(tmp_path / "model.npz")
    model, others = mr.load_model(tmp_path / "model.npz"), varied(1)
    others.covariances[:20, :, 2, 2] *= 30
    unlike = model.predict(others)["distance"] > 1.25
    assert unlike[:20].mean() > 0.9 and unlike[20:].mean() < 0.05


def test_a_new_site():
    model, old = mr.fit_model(ageing_cohort(200)), ageing_cohort(200, 1, (60, 80))
    home = mr.run_prediction(model, ageing_cohort(200, 2))
    assert "shifted" not in kinds(home)
    weaker = replace(old, covariances=elsewhere(old).covariances / 1e6)
    assert "looks shifted" in mr.run_prediction(model, weaker).summary()
    with pytest.raises(mr.InputError, match="exactly one of site_mean"):
        model.predict(elsewhere(old), recentre=True)
    table = model.predict(elsewhere(old), recentre=True, site_mean=70)
    assert table["gap"].abs().mean() < 1.15 * home.predictions["gap"].abs().mean()
    assert abs(table["gap_corrected"].mean()) < 0.5

    clinic = elsewhere(study(3, (40, 80), 5, count=300))
    report = mr.run_prediction(model, clinic, recentre_on="site=C", compare="site")
    assert 2 < report.gaps.loc["P", "equivalent_low"] < 5 < report.gaps.loc["P", "equivalent_high"]
    assert "not guaranteed" in report.summary()


def test_a_stored_classifier_predicts_the_same(tmp_path):
    cohort = study(0, gap=40)
    model = mr.fit_model(cohort, "site", covariates=["age"])
    model.save(tmp_path / "model.npz")
    assert '"version": 5' in str(np.load(tmp_path / "model.npz")["metadata"])
    table = mr.load_model(tmp_path / "model.npz").predict(study(1, gap=40))
    pd.testing.assert_frame_equal(table, model.predict(study(1, gap=40)))
    assert (table["y_pred"] == table["y_true"]).mean() > 0.9


def test_predict_reads_tables_and_merges_as_the_benchmark_does(tmp_path):
    model, new = mr.fit_model(ageing_cohort(30), cv=3), ageing_cohort(12, seed=1, name="é")
    table = new.participants.assign(id=range(12)).rename_axis("code").reset_index()
    table[["id", "code", "age"]].to_csv(tmp_path / "t.csv", index=False, encoding="mac_roman")
    options = {"participants": tmp_path / "t.csv", "id_column": "code", "encoding": "mac_roman"}
    assert_close(mr.run_prediction(model, new, **options).judged["y_true"], table["age"], 1e-12)
    twice = {"open": new, "closed": replace(new, covariances=1.1 * new.covariances)}
    assert mr.run_prediction(model, twice, same_subjects=True).design.subjects.max() == 11
    with pytest.raises(mr.InputError, match="recentre is false, but site_mean"):
        mr.run_prediction(model, new, recentre=False, site_mean=80)
