# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A brain-age study
#
# Do patients' brains look older than they are? The study seems simple: train on healthy people,
# predict the patients, and look at the difference. There are at least five ways to get a false
# answer. We make each mistake on simulated people, whose truth we know, and then mend it. You need
# the [primer](primer.ipynb). [Controls and patients](../book/patients.md) has the commands for real
# data.

# %% tags=["parameters", "hide-input"]
n_subjects: int = 150  # in each group of healthy people
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

controls = mr.simulate_cohort(n_subjects, seed=seed)
healthy = mr.simulate_cohort(n_subjects, seed=seed + 1)
patients = mr.simulate_cohort(n_subjects // 2, seed=seed + 2, ages=(55, 88), gap=5)

# %% [markdown]
# The **controls** are healthy people to train on, and `healthy` are others like them. The patients
# are older, as patients often are, and their brains were made five years older still. That five is
# what the study should find. We use a low [rank](multiscale.ipynb), for speed.

# %%
model = mr.fit_model(controls, "age", rank=16)
model

# %% [markdown]
# ## A prediction and its interval

# %%
fresh = model.predict(healthy)
fresh[["y_true", "y_pred", "low", "high", "gap"]].head(3).round(1)

# %% [markdown]
# The **gap** is the prediction minus the true age. The interval from `low` to `high` is
# *conformal*, which needs no assumption about the shape of the errors. Sort the model's $n$
# held-out absolute errors. If a new person is like the training people, their error is equally
# likely to fall in any of the $n + 1$ spaces of that list. So it stays within the
# $\lceil (n + 1)\, c \rceil$-th error with a probability of at least $c$. With nine errors and
# $c = 0.9$, for example, that is the largest of them.

# %%
covered = fresh["y_true"].between(fresh["low"], fresh["high"]).mean()
print(f"The 90% intervals hold the true age for {covered:.0%} of the fresh people.")

# %% [markdown]
# That is within sampling error of the promise. The promise is approximate, as the errors come from
# cross-validation and the final model saw a few more people. It holds on average over people, not
# at every age, and only for people like the controls. So the table also flags anyone whose features
# lie far outside the training set's.

# %% tags=["remove-cell"]
from dataclasses import replace

as_described = (n_subjects, seed) == (150, 0)
assert abs(covered - 0.9) < 3 * np.sqrt(0.9 * 0.1 * 2 / n_subjects)
spoilt = controls.covariances[:1].copy()
spoilt[0, :, 5, 5] *= 300
one = replace(controls.keep(np.arange(n_subjects) == 0, "not needed"), covariances=spoilt)
assert model.predict(one)["outlier"].all() and fresh["outlier"].mean() < 0.05

# %% [markdown]
# ## Mistake 1: scoring the training people
#
# Patients must be compared with someone, and the controls are at hand. So fit a model, and ask it
# about them.

# %%
X, age = controls.covariances, controls.participants["age"]
recalled = mr.make_regressor("multiscale", rank=16).fit(X, age).predict(X)
print(f"Controls {np.abs(recalled - age).mean():.1f}, fresh {fresh['gap'].abs().mean():.1f} years")

# %% [markdown]
# The model has seen the controls' ages, and partly recalls them. Their gaps are too small, so any
# other group will look abnormal beside them.
#
# **The remedy** is to give each control the prediction from the fold that left them out. A model
# from `fit_model` recognises its training recordings, and does that unasked.

# %%
own = model.predict(controls)
print(f"{own['trained_on'].sum()} are recognised; their error is {own['gap'].abs().mean():.1f}.")

# %% tags=["remove-cell"]
in_sample, held_out = np.abs(recalled - age).mean(), own["gap"].abs().mean()
assert own["trained_on"].all() and not fresh["trained_on"].any()
if as_described:
    assert in_sample < 0.7 * held_out and abs(held_out / fresh["gap"].abs().mean() - 1) < 0.2

# %% [markdown]
# Now they are about as hard to predict as the fresh people.
#
# ## Mistake 2: comparing raw gaps

# %%
ill = model.predict(patients)
old = fresh[fresh["y_true"] > 55]
for name, rows in {"Controls": own, "Patients": ill, "Healthy over 55": old}.items():
    print(f"{name}: a mean gap of {rows['gap'].mean():+.1f} years")

# %% [markdown]
# The patients' five years have mostly vanished, and healthy old people seem to have young brains.
# The cause is **regression to the mean**. A model that is unsure does best by leaning towards the
# average age. So the young are predicted too old and the old too young, and the gap correlates with
# anything that age does {cite:p}`smith2018`.

# %% tags=["hide-input"]
from manifoldreg import plotting

grid = plotting.panels(2, (3.7, 3.3))
for axes, (column, title) in zip(grid, {"gap": "Raw", "gap_corrected": "Corrected"}.items()):
    axes.axhline(0, color="grey", linewidth=0.8)
    for name, rows, shade, marker in [
        ("controls", own, "#777777", "o"),
        ("patients", ill, "#E69F00", "^"),
    ]:
        axes.scatter(
            rows["y_true"], rows[column], s=12, color=shade, marker=marker, alpha=0.6, linewidth=0
        )
        ends = rows["y_true"].agg(["min", "max"])
        axes.plot(
            ends,
            np.polyval(np.polyfit(rows["y_true"], rows[column], 1), ends),
            color=shade,
            linewidth=2.5,
            label=name,
        )
    axes.set(title=title, xlabel="True age (years)", ylabel="Gap (years)", ylim=(-27, 27))
    axes.legend(loc="lower left", ncols=2, columnspacing=1)
plotting.show(grid, "Simulated. Each person's gap, with a straight line through each group.")

# %% [markdown]
# **The remedy** is to compare people of the same age. `gap_corrected` subtracts the controls' line,
# so that it no longer depends on age. It uses the true age, so it would make any model look
# accurate: never report accuracy with it.
#
# To compare groups, put them in one cohort and name the column that tells them apart.
# `merge_cohorts` adds such a column, and calls it `site`.

# %%
study = mr.merge_cohorts({"controls": controls, "patients": patients})
gaps = mr.run_prediction(model, study, compare="site").gaps
print(gaps.loc["patients", "difference":].round(1).to_string())

# %% [markdown]
# `difference` is how much older a patient is predicted than a control of the same age. It tends to
# understate the truth, since the lean towards the mean shrinks the disease's five years like any
# others. `equivalent` undoes that. It is how much older a control must be to be predicted alike,
# and its 95% interval holds the five years that we planted.

# %% tags=["remove-cell"]
row = gaps.loc["patients"]
assert (
    abs(own["gap_corrected"].corr(own["y_true"])) < 0.01 and own["gap"].corr(own["y_true"]) < -0.2
)
if as_described:
    assert ill["gap"].mean() < 2.5 and old["gap"].mean() < -1
    assert (
        row["difference"] < row["equivalent"]
        and 0 < row["equivalent_low"] < 5 < row["equivalent_high"]
    )

# %% [markdown]
# ## Mistake 3: forgetting what is known already
#
# Suppose that we also want to predict a memory score. We make one that falls with age, and has
# nothing else to do with the brain.

# %%
from dataclasses import replace

rng = np.random.default_rng(seed)
table = controls.participants.assign(memory=100 - age / 2 + rng.normal(0, 5, n_subjects))
tested = replace(controls, participants=table)
quick = {"methods": ["unsupervised+multiscale"], "rank": 16, "cv": 5, "permutations": 0}
quick |= {"monte_carlo_splits": 0, "rank_curve": False, "progress": False}

# %%
naive = mr.run_benchmark(tested, "memory", **quick)
naive.summary()

# %% [markdown]
# It looks as if we had found memory in the brain. We have found age, which a birth certificate
# gives for less. **The remedy** is to name what is known anyway, the **covariates**, and ask
# whether the signal adds to them.

# %%
careful = mr.run_benchmark(tested, "memory", covariates=["age"], **quick)
careful.summary()

# %% tags=["remove-cell"]
if as_described:
    assert "clearly better" in naive.summary() and "adds nothing" in careful.summary()

# %% [markdown]
# ## Mistake 4: splitting one person's visits
#
# Many studies record people twice. We imitate a second visit with the same brains and new sampling
# noise, and treat each recording as a row.

# %% tags=["hide-input"]
from manifoldreg.geometry.wasserstein import factor

roots = factor(X[:, 2:5], 73)
samples = roots @ rng.standard_normal((n_subjects, 3, 73, 500))
visits = np.concatenate([X[:, 2:5], samples @ samples.mT / 500])
ages, person = np.tile(age, 2), np.tile(np.arange(n_subjects), 2)
print(f"{len(visits)} recordings of {n_subjects} people, in three of the bands")

# %%
by_split = {}
for name, groups in {"rows": None, "people": person}.items():
    result = mr.compare_methods(visits, ages, quick["methods"], 5, 16, groups)
    by_split[name] = result.means()["mae"].item()
    print(f"Folds of {name}: {by_split[name]:.1f} years")

# %% [markdown]
# A covariance is as personal as a fingerprint. With one visit in training and the other in the test
# fold, the model recognises the person and partly recalls their age. **The remedy** is `groups`,
# which keeps a person's rows together. Cohorts that are built with `sessions="separate"` do so by
# themselves.

# %% tags=["remove-cell"]
assert not as_described or by_split["rows"] < by_split["people"] - 1

# %% [markdown]
# ## Mistake 5: a new site
#
# Now the patients are recorded at a clinic, on another machine. Its gains differ from ours, by
# about 20% between channels and 30% between bands. The clinic has healthy people too, but only
# those over 55.


# %%
def elsewhere(cohort: object) -> object:
    gains = rng.lognormal(0, 0.2, 102) * rng.lognormal(0, 0.3, (9, 1))
    return replace(cohort, covariances=cohort.covariances * gains[..., None] * gains[:, None])


older = replace(healthy.keep(fresh["y_true"].to_numpy() > 55, "too young"), missing={})

# %% [markdown]
# A change of machine is a mixing, and the geometric model is blind to a mixing only if *everyone*
# has it. One cure is to **recentre**: move the new site's mean covariance onto the training mean
# {cite:p}`mellot2023`. But the clinic's people really are older. Recentring erases that too, which
# is the problem that {cite:t}`mellot2024` address. So the library also asks for the site's true
# mean age. We try the training mean, which is what plain recentring assumes, and the true one. Each
# call of `elsewhere` draws another machine, so we visit six clinics.

# %%
attempts = {
    "as is": {},
    "recentred blindly": {"recentre": True, "site_mean": age.mean()},
    "with the mean age": {"recentre": True, "site_mean": old["y_true"].mean()},
}

# %% tags=["hide-input"]
site_errors, at_home = {name: [] for name in attempts}, old["gap"].abs().mean()
for _ in range(6):
    moved = elsewhere(older)
    for name, options in attempts.items():
        site_errors[name].append(model.predict(moved, **options)["gap"].abs().mean())

(axes,) = plotting.panels(1, (5.2, 2.7))
for row, errors in enumerate(site_errors.values()):
    axes.scatter(
        errors, row + np.linspace(-0.25, 0.25, 6), s=20, color=plotting.COLOURS["multiscale"]
    )
axes.axvline(at_home, color="black", linestyle="--", linewidth=1, label="at home")
axes.set(yticks=range(3), yticklabels=list(attempts), ylim=(2.5, -0.5), xlim=(0, None))
axes.set(xlabel="Mean absolute error (years)")
axes.legend(loc="lower right")
plotting.show(
    axes,
    "Simulated. The same healthy people over 55, on six other machines. The line is their "
    "error on the training machine.",
)

# %% tags=["remove-cell"]
if as_described:
    assert min(site_errors["recentred blindly"]) > 2 * at_home
    assert max(site_errors["with the mean age"]) < at_home < np.mean(site_errors["as is"])
    assert max(site_errors["as is"]) > 1.4 * at_home

# %% [markdown]
# Left as it is, the error depends on the luck of the machine. Blind recentring is reliably bad.
# **The remedy** is recentring with the true mean age, which is reliably good. It even beats the
# error at home, because it is told the mean of the answers. And all six clinics give the same
# result, since gains can be undone exactly. Real machines differ in more than their gains, so
# expect less of it there.
#
# With patients in the cohort there is one more trap: recentring on everyone would absorb the
# disease into the site. So recentre on the clinic's *controls*, whose ages are known.

# %%
clinic = elsewhere(mr.merge_cohorts({"controls": older, "patients": patients}))
report = mr.run_prediction(model, clinic, recentre_on="site=controls", compare="site")
report.summary()

# %% [markdown]
# The planted five years are inside the interval again. If a clinic has no controls of its own,
# nothing can tell its machine from its patients' disease.

# %% tags=["remove-cell"]
row = report.gaps.loc["patients"]
assert not as_described or 0 < row["equivalent_low"] < 5 < row["equivalent_high"]

# %% [markdown]
# ## Recap
#
# | mistake | remedy |
# |---|---|
# | scoring training people | `fit_model`, which recognises them |
# | comparing raw gaps | `compare`, which adjusts for age |
# | forgetting what is known | `covariates` |
# | splitting a person's visits | `groups`, or `sessions="separate"` |
# | ignoring the site | `recentre_on` its controls |
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-brain-age-null
#
# A good method must also find nothing when there is nothing. Compare the controls with the healthy
# people over 55.
# :::
#
# :::{solution-start} exercise-brain-age-null
# :class: dropdown
# :::

# %%
nothing = mr.merge_cohorts({"controls": controls, "older": older})
row = mr.run_prediction(model, nothing, compare="site").gaps.loc["older"]
print(f"From {row['equivalent_low']:.1f} to {row['equivalent_high']:.1f} years")

# %% [markdown]
# The interval holds zero, although the raw gaps differed.

# %% tags=["remove-cell"]
assert not as_described or row["equivalent_low"] < 0 < row["equivalent_high"]

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-brain-age-chance
#
# A model ignores its input and always predicts the mean age. What is its corrected gap?
# :::
#
# :::{solution} exercise-brain-age-chance
# :class: dropdown
#
# Its gap is the mean minus the age, exactly a line in age. The corrected gap is zero for everyone.
# A small corrected gap is no sign of a good model.
# :::
#
# ## References
#
# - {cite:t}`mellot2023` and {cite:t}`mellot2024`: shifts between sites.
# - {cite:t}`smith2018`: age as a confounder in large studies.
