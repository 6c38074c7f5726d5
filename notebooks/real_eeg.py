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
# # 20. Four more EEG datasets
#
# [A real study](real_study.ipynb) compared the methods on one cohort. How do they compare
# elsewhere? We try four more public EEG datasets, and report what comes out, including the losses.
# You need the [primer](primer.ipynb), and [the age benchmark](age_benchmark.ipynb) explains the
# confidence intervals.

# %% tags=["remove-cell"]
from typing import Optional

# %% tags=["parameters", "hide-input"]
data: "Optional[str]" = None  # the ds004504 folder; `None`: $MANIFOLDREG_DATA/ds004504
panel: "Optional[str]" = None  # the other cohorts' folder; `None`: $MANIFOLDREG_DATA/panel
simulate: bool = False  # whether to recompute the table's simulated rows too, which takes minutes
repeats: int = 3  # repetitions of the cross-validation
results: "Optional[str]" = None  # a folder for real_eeg_scores.csv and the two other summaries
overwrite: bool = False  # whether to replace earlier results in that folder

# %% tags=["remove-cell"]
from manifoldreg.parameters import check_parameter_names

check_parameter_names()

# %% [markdown]
# ## The data
#
# The main dataset is OpenNeuro's **ds004504** {cite:p}`miltiadous2023`. It has resting-state EEG of
# 88 subjects, with 19 electrodes: 36 subjects with Alzheimer's disease, 23 with frontotemporal
# dementia, and 29 healthy controls. Each subject has an age, and a score on the Mini-Mental State
# Examination (**MMSE**), a short test of memory and thinking on which 30 is the best score.
#
# The dataset is public (CC0). These commands fetch its preprocessed recordings, and run this lesson
# on them:
#
# ```sh
# pip install awscli
# aws s3 sync --no-sign-request s3://openneuro.org/ds004504 ds004504 \
#     --exclude '*' --include participants.tsv --include 'derivatives/*'
# manifoldreg run real_eeg -p data ds004504 -p results out/real
# ```
#
# Our numbers come from an **excerpt**: the first 150 s of each recording, at 95 Hz, taken from a
# third party's resampled copy. The originals last about 13 minutes at 500 Hz, so your scores will
# differ. The curators have already removed artefacts, so we use the paper's lighter preprocessing,
# `cleaning="paper"`.
#
# Without the data, this lesson shows stored summaries of our results, and checks nothing. With the
# excerpt, as in the project's continuous integration, it computes the summaries again, and fails if
# they differ or if they contradict the text.

# %%
from importlib.resources import files

import pandas as pd

names = [f"real_eeg_{name}.csv" for name in ("spectra", "scores", "tasks")]
stored = {name: pd.read_csv(files("manifoldreg") / name) for name in names}

# %% tags=["hide-input"]
import os
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.model_selection import RepeatedKFold, StratifiedGroupKFold

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.study.uncertainty import paired_differences

# papermill passes "true" and "false" as text.
simulate, overwrite = (
    str(value).lower() in ("true", "yes", "1") for value in (simulate, overwrite)
)
if results:
    folder = Path(results).expanduser()
    if not overwrite and any((folder / name).exists() for name in names):
        raise mr.InputError(f"{folder} already holds results. Choose another, or set overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
if root := os.environ.get("MANIFOLDREG_DATA"):
    data, panel = data or Path(root, "ds004504"), panel or Path(root, "panel")
label, is_checked = "Stored, from an excerpt of ds004504", False
if data:
    table, recordings = Path(data, "participants.tsv"), Path(data, "derivatives")
    dementia = mr.build_cohort(recordings, participants=table, cleaning="paper")
    is_excerpt = len(dementia) == 88 and dementia.quality()["seconds"].between(149, 151).all()
    label = "Measured on an excerpt of ds004504" if is_excerpt else "Measured on ds004504"
    is_checked = is_excerpt and repeats == 3
print(f"{label}.")
spectra, scores, tasks = stored.values()

# %% [markdown]
# ## The ranks differ
#
# The curators cleaned each recording with independent component analysis (ICA), and removed the
# components that looked like artefacts. The number of removed components differs between subjects.
# Our average reference takes one more dimension from the subjects who still had all 19.

# %% tags=["hide-input"]
if data:
    alpha = dementia.covariances[:, list(dementia.bands).index("alpha")]
    values = np.linalg.eigvalsh(alpha)[:, ::-1]
    logs = pd.DataFrame(np.log10((values / values[:, :1]).clip(1e-13)))
    by_rank = logs.rename(columns=lambda number: str(number + 1)).groupby(dementia.ranks)
    spectra = by_rank.median().assign(people=by_rank.size()).reset_index(names="rank")

(axes,) = plotting.panels(1, (5.2, 3.4))
curves = spectra.set_index(["rank", "people"]).iterrows()
plotting.plot_spectra(axes, {f"rank {rank}: {n} subjects": 10**row for (rank, n), row in curves})
plotting.show(
    axes,
    f"{label}. The median eigenvalues in the alpha band, for the subjects of each rank. "
    "Eigenvalues that are only rounding error are drawn at the bottom.",
)

# %% tags=["remove-cell"]
import warnings

from pyriemann.tangentspace import TangentSpace

if data:
    assert len(spectra) > 1 and spectra["rank"].max() < 19
    try:
        with warnings.catch_warnings(action="ignore"):
            failed = not np.isfinite(TangentSpace().fit_transform(alpha)).all()
    except (ValueError, np.linalg.LinAlgError):
        failed = True
    assert failed
if is_checked:
    drops = [
        row[str(rank - 1)] - row[str(rank)] for rank, row in spectra.set_index("rank").iterrows()
    ]
    assert min(drops) > np.log10(50)

# %% [markdown]
# Every subject is rank-deficient, and the ranks differ. This is the very problem that the paper is
# about. The textbook tangent space, as in pyRiemann, takes the logarithm of the matrices as they
# are, and fails on these. They must first be projected, completed or shrunk. Note also that each
# curve's last non-zero eigenvalue lies far below its neighbour. That is a [nearly empty
# direction](multiscale.ipynb), and our own average reference made it, by coming after the curators'
# ICA. With your own data, [re-reference before ICA](../book/eeg.md).
#
# ## The paper's methods against chance
#
# With 88 subjects, one division into folds can be lucky. So we repeat the ten-fold cross-validation
# three times, and give each method's error minus the error of chance, with a corrected 95%
# confidence interval. A negative difference is better than chance.

# %% tags=["hide-input"]
folds = RepeatedKFold(n_splits=10, n_repeats=repeats, random_state=0)
geometric, units = "unsupervised+geometric", {"MMSE": "points", "Age": "years"}


def evaluate(target: str, methods: list[str] | None, rank: int | None) -> pd.DataFrame:
    cohort, y = dementia.with_target(target)
    result = mr.compare_methods(cohort.covariances, y, methods, folds, rank)
    by_repeat = result.scores.groupby(["method", result.scores["split"] // 10])["mae"].mean()
    errors = by_repeat.groupby("method").agg(mae="mean", luckiest="min")
    errors = errors.join(paired_differences(result, "chance")[["difference", "low", "high"]])
    return errors.reset_index().assign(target=target, rank=rank or 0)  # 0 stands for the highest


if data:
    runs = [(None, None), *((["chance", geometric], rank) for rank in (2, 4, 8, 12, 15))]
    scores = pd.concat(
        [evaluate(target, *run) for target in units for run in runs], ignore_index=True
    )

main = scores.query("rank == 0 and method != 'supervised+geometric'").set_index("method")
headers = {"mae": "MAE", "difference": "minus chance", "low": "95% CI from", "high": "to"}
for target, unit in units.items():
    rows = main.loc[main["target"] == target, list(headers)].sort_values("mae")
    plotting.show_table(
        rows.rename_axis(None).rename(columns=headers).map("{:.2f}".format).replace("nan", ""),
        f"{label}. The mean absolute error (MAE) for {target}, in {unit}, at the highest rank.",
    )

# %% tags=["remove-cell"]
if is_checked:
    mmse = main.query("target == 'MMSE' and method != 'chance'")
    assert mmse["difference"].between(-1, 0).all() and mmse["mae"].idxmax() == geometric
    assert list(mmse.index[mmse["high"] < 0]) == [mmse["mae"].idxmin()] == ["identity+logdiag"]
    assert not (scores.query("target == 'Age'")["high"] < 0).any()
    by_rank = scores.query("target == 'MMSE' and rank > 0 and method != 'chance'").set_index("rank")
    assert set(by_rank["mae"].nsmallest(2).index) == {2, 4}

# %% [markdown]
# **The MMSE may be weakly predictable.** Every method's error is lower than chance, but by less
# than a point. Only one confidence interval of five excludes zero, that of log power, and only
# narrowly. The paper's geometric method comes last.
#
# **Age is not predictable in these data.** No method is significantly better than chance: every
# confidence interval includes zero. These subjects span only 44 to 79 years, and most of them have
# a disease that changes the EEG.
#
# Would another rank do better?

# %% tags=["hide-input"]
grid = plotting.panels(2, (3.5, 3.1))
for axes, (target, unit) in zip(grid, units.items()):
    rows = scores[(scores["target"] == target) & (scores["method"] == geometric)]
    rows = rows.replace({"rank": {0: spectra["rank"].min()}}).sort_values("rank")
    margins, style = rows["high"] - rows["difference"], plotting.method_style(geometric)
    axes.errorbar(rows["rank"], rows["difference"], margins, label="geometric", **style)
    level = main.loc[main["target"] == target, "difference"]["identity+logdiag"]
    axes.axhline(level, color=plotting.COLOURS["logdiag"], linestyle="--", label="log power")
    axes.axhline(0, color=plotting.COLOURS["chance"], linewidth=1)
    axes.set(title=target, xlabel="Rank", ylabel=f"Error minus chance ({unit})")
    axes.set_xticks([2, 4, 8, 12, 16])
    axes.figure.legend(loc="outside lower center", ncols=2)
plotting.show(grid, f"{label}. The geometric method at each rank, with 95% confidence intervals.")

# %% [markdown]
# For the MMSE, the two lowest ranks look best. But we picked them from six after seeing the scores,
# and the confidence intervals make no allowance for that. Take the result as a hint that [the
# highest rank is a poor choice](multiscale.ipynb) here, and not as a score.
#
# ## The whole table
#
# Our multiscale model, and the [multikernel model](../book/multikernel.md) that builds on it, are
# meant to need no such picking. We compare them with log power, the paper's
# method and [completion](when_it_helps.ipynb#completion) on seven tasks. Three tasks come from
# further datasets, as plain covariances in five bands, without artefact removal:
#
# - **ADHD** (attention deficit hyperactivity disorder) or control: 121 children, 19 channels. Motie
#   Nasrabadi et al. 2020, [doi:10.21227/rzfh-zn36](https://doi.org/10.21227/rzfh-zn36).
# - **Depression** or healthy: 54 subjects, 19 channels. Mumtaz 2016, [on
#   figshare](https://doi.org/10.6084/m9.figshare.4244171.v2).
# - **A mental task** or relaxing: 480 trials of 40 subjects, 32 channels. SAM 40, Ghosh et al., [in
#   Data in Brief](https://doi.org/10.1016/j.dib.2021.107772).
#
# The labels are the providers' own. The signals came from third parties' copies, which state a CC
# BY licence. The Alzheimer's task compares those patients of ds004504 with its controls.
#
# Classes are scored by the area under the ROC curve (**AUC**), which is 0.5 by chance and 1 at
# best. We use three repetitions of five folds, which keep the classes in proportion and each
# subject's rows together. The two simulated tasks train on 200 and on 595 subjects of [the age
# benchmark](age_benchmark.ipynb), and are scored on 400 new subjects. They are recomputed only on
# request:
#
# ```sh
# manifoldreg run real_eeg -p simulate true -p results out/real
# ```

# %% tags=["hide-input"]
rivals = {"log power": "identity+logdiag", "geometric": geometric}
ours = {"multiscale": "unsupervised+multiscale", "multikernel": "unsupervised+multikernel"}
methods = {**rivals, **ours, "completed": "completed+geometric"}


def summarise(X: np.ndarray, y: pd.Series, splits: object, groups: object = None) -> dict:
    """Each method's score, and how much better multikernel is than the better rival."""
    result = mr.compare_methods(X, y.to_numpy(), list(methods.values()), splits, groups=groups)
    means = result.means()[result.metric]
    rival = next(method for method in means.index if method in rivals.values())
    if result.scores["split"].nunique() > 1:
        ends = paired_differences(result, rival).loc[methods["multikernel"], ["low", "high"]]
    else:  # new subjects are independent, and need no correction
        misses = result.predictions.eval("abs(y_pred - y_true)").groupby(
            result.predictions["method"]
        )
        ends = stats.ttest_rel(
            misses.get_group(methods["multikernel"]), misses.get_group(rival)
        ).confidence_interval()
    low, high = sorted(np.multiply(list(ends), -1 if result.metric == "mae" else 1))
    row = {name: means[method] for name, method in methods.items()}
    return {"metric": result.metric.upper(), **row, "low": low, "high": high}


def classify(X: np.ndarray, y: pd.Series, groups: pd.Series | None = None) -> dict:
    owners = np.arange(len(y)) if groups is None else groups
    splitters = [
        StratifiedGroupKFold(5, shuffle=True, random_state=seed) for seed in range(repeats)
    ]
    return summarise(
        X, y, [split for own in splitters for split in own.split(y, y, owners)], groups
    )


rows = {}
if simulate:
    fresh = mr.simulate_cohort(400, seed=1)
    for size in (200, 595):
        both = mr.merge_cohorts({"train": mr.simulate_cohort(size), "test": fresh})
        split = np.split(np.arange(size + 400), [size])
        rows[f"simulated age, {size}"] = summarise(
            both.covariances, both.participants["age"], [split]
        )
if data:
    cohort, y = dementia.with_target("MMSE")
    rows["MMSE"] = summarise(cohort.covariances, y, folds)
    cohort, y = dementia.with_target("Group")
    rows["Alzheimer's"] = classify(cohort.covariances[y != "F"], y[y != "F"])
others = {
    "ADHD": ("adhd", "group"),
    "depression": ("depression", "group"),
    "mental task": ("mental_task", "state"),
}
for task, (name, target) in others.items() if panel else ():
    cohort, y = mr.load_cohort(Path(panel, f"{name}.npz"), Path(panel, f"{name}.csv")).with_target(
        target
    )
    rows[task] = classify(cohort.covariances, y, cohort.participants.get("person"))
tasks = pd.DataFrame.from_dict(tasks.set_index("task").to_dict("index") | rows, "index")
tasks = tasks.reset_index(names="task")

by_task = tasks.set_index("task").rename_axis(None)
shown = {
    f"{task} ({row['metric']})": row[list(methods)].map(
        ("{:.2f}" if row["metric"] == "MAE" else "{:.3f}").format
    )
    for task, row in by_task.iterrows()
}
old = "; ".join(task for task in by_task.index if task not in rows)
origin = "Measured" if rows else "Stored"
plotting.show_table(
    pd.DataFrame(shown).T,
    f"{origin} scores on the named data; the first two rows are simulated. A lower MAE and a "
    "higher AUC are better. The geometric column is the paper's method."
    + (f" Stored rows: {old}." if rows and old else ""),
)

# %% tags=["hide-input"]
grid = plotting.panels(2, (3.5, 2.7))
titles = {"MAE": "Lower error (years or points)", "AUC": "Higher AUC"}
for axes, (metric, title) in zip(grid, titles.items()):
    own = by_task[by_task["metric"] == metric][::-1]
    middles, margins = (own["high"] + own["low"]) / 2, (own["high"] - own["low"]) / 2
    style = plotting.method_style(methods["multikernel"])
    axes.errorbar(middles, own.index, xerr=margins, linestyle="", **style)
    axes.axvline(0, color="black", linewidth=1)
    axes.margins(y=0.2)
    axes.set(xlabel=title.replace(" (", "\n("))
plotting.show(
    grid,
    f"{origin} results, as in the table. The advantage of the multikernel model over the better of "
    "log power and the paper's method, with its 95% confidence interval. To the right of the line, "
    "multikernel is better.",
)

# %% tags=["remove-cell"]
for name, summary in zip(names, (spectra, scores, tasks)):
    if results:
        summary.round(4).to_csv(folder / name, index=False)
if is_checked:
    merit = by_task[list(methods)].mul(np.where(by_task["metric"] == "AUC", 1, -1), axis=0)
    assert {*merit.idxmin(axis=1)} == set(rivals)
    is_simulated = by_task.index.str.startswith("simulated")
    assert ((by_task["low"] > 0) == is_simulated).all() and (by_task["high"] > 0).all()
    assert merit.loc["Alzheimer's"].idxmax() == "completed"
    for name, summary in zip(names, (spectra, scores, tasks)):
        pd.testing.assert_frame_equal(summary, stored[name], rtol=0, atol=0.005)

# %% [markdown]
# Our two models do about equally well on the real tasks, and they do not win everywhere. Like
# completion, they are never last, whereas log power and the paper's method are each last somewhere.
# Completion helps on ds004504, where ICA removed components, and changes nothing in the other three
# datasets. So the real evidence for completion rests on one dataset. The confidence intervals of
# all real tasks include zero, so none of them settles much.
#
# :::{warning}
# **These tasks compare methods, and support no clinical claim.** The groups were probably recorded
# differently. The notes on our copies say that in the ADHD data, the power of the line noise alone
# gives an AUC of 0.75. In the depression data, the patients' recordings seem to have been filtered
# differently, and the number of channels in a file gives the label for 48 of 54 subjects. Two
# duplicated recordings were left out of that dataset. A model may therefore be recognising the
# recording, and not the subject's condition.
#
# We also developed our models on these datasets, so their scores are optimistic. Your own
# cohort is the fairer test.
# :::
#
# ## Recap
#
# - Real preprocessed EEG is rank-deficient, with ranks that differ between subjects, and the plain
#   tangent space fails on it.
# - Projection makes the method run, but it cannot make a small cohort informative.
# - No method wins every task. Always run log power beside the others.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-real-eeg-diagnosis
#
# The controls all have high MMSE scores. What might the model really be predicting?
# :::
#
# :::{solution} exercise-real-eeg-diagnosis
# :class: dropdown
#
# It might be predicting the diagnosis. To see whether it also tracks severity, run the benchmark on
# the patients alone, with `train_on="Group!=C"`, or give it `covariates=["Group"]`.
# :::
#
# :::{exercise}
# :label: exercise-real-eeg-luck
#
# Suppose that we had run only one cross-validation for age, and had been lucky. The column
# `luckiest` of the stored scores holds the best of the three repetitions. How good a result could
# we have reported, if we had also picked the method and the rank?
# :::
#
# :::{solution-start} exercise-real-eeg-luck
# :class: dropdown
# :::

# %%
ages = stored["real_eeg_scores.csv"].query("target == 'Age'")
chance = ages.loc[ages["method"] == "chance", "mae"].mean()
print(f"{ages['luckiest'].min():.2f} years, against {chance:.2f} by chance")

# %% [markdown]
# That would have looked like a finding, although no confidence interval supports one.

# %% tags=["remove-cell"]
assert not is_checked or ages["luckiest"].min() < 0.95 * chance

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`miltiadous2023`: the main dataset.
