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
# # The benchmark
#
# Which method predicts best, by how much, and how sure is that? This chapter runs the paper's
# comparison on a cohort, and saves the scores and a model.
#
# ```sh
# manifoldreg run benchmark -p cohort OUT -p target age -p results DIR
# ```
#
# With no parameters it simulates a lifespan MEG cohort, and runs in about six minutes. A small EEG
# cohort takes under one.

# %% tags=["parameters"]
cohort: str | None = None  # a stored cohort, or a .npy or .npz array; none simulates one
target: str = "age"  # the table's column to predict
results: str | None = None  # the folder for scores.csv, predictions.csv and model.npz
participants: str | None = None  # a table, in place of the cohort's own; needed for an array
id_column: str | None = None  # that table's column of identifiers
encoding: str | None = None  # that table's code page, if not UTF-8, UTF-16 or cp1252
groups: str | None = None  # a column of families, sites or people, never split between folds
methods: list[str] | None = None  # like '[chance, unsupervised+geometric]'; none is the paper's
model_method: str | None = None  # the one to save; none prefers unsupervised+geometric
rank: int | list[int] | None = None  # from a list, each training set chooses; none is the lowest
reference: str = "wasserstein"  # mean of the Wasserstein embedding; arithmetic is much faster
penalties: str = "wide"  # ridge penalties: wide is 1e-7 to 1e8, paper is 1e-5 to 1e3
cv: int = 10  # folds
monte_carlo_splits: int | None = None  # 0 skips; none is 20, or 5 if simulated; the paper has 100
rank_curve: bool = True  # also plot the error against the rank
n_subjects: int = 200  # people to simulate when there is no cohort; the paper has 595
seed: int = 0  # of the splits and of the simulation
n_jobs: int = 2  # cores to use; -1 for all
overwrite: bool = False  # replace earlier results in the results folder

# %%
import warnings
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit

import manifoldreg as mr
from manifoldreg import plotting, storage
from manifoldreg.errors import check_choice, check_count
from manifoldreg.evaluation.compare import check_methods
from manifoldreg.evaluation.model_file import save_model
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.evaluation.uncertainty import paired_differences
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import numerical_rank
from manifoldreg.models.features import LowRankWarning
from manifoldreg.models.projections import Unsupervised
from manifoldreg.models.ridge import make_ridge
from manifoldreg.parameters import parse
from manifoldreg.plotting.scores import plot_curves, plot_errors, plot_predictions
from manifoldreg.ranks import unusually_low
from manifoldreg.recordings.participants import find_column
from manifoldreg.simulation.lifespan import ASSUMPTIONS, simulate_lifespan

plotting.use_style()
warnings.simplefilter("ignore", LowRankWarning)  # the summary below flags the same people, once

# %% tags=["hide-input"]
methods, rank = (
    parse("methods", methods, "list[str] | None"),
    parse("rank", rank, "int | list[int] | None"),
)
check_methods(methods, has_source=True)
if monte_carlo_splits is None:
    monte_carlo_splits = 20 if cohort else 5
check_count("monte_carlo_splits", monte_carlo_splits, least=2 if monte_carlo_splits else 0)
files = ["scores.csv", "predictions.csv", "model.npz", "monte_carlo.csv", "ranks.csv"]
folder = results and storage.results_folder(results, files, parse("overwrite", overwrite, "bool"))

# %% [markdown]
# ## The cohort
#
# :::{admonition} The simulated cohort
# People are 18 to 88 years old, and share the template's cortex of 8,196 independent dipoles in a
# spherical conductor. Each has their own head position under the 102 real magnetometers. Log power
# changes linearly with brain age at one pair of sites in each of the seven lower bands, amid
# variation between people. In place of SSS and SSP, each person keeps the 67 to 75 strongest field
# patterns of their head, less two. Covariances carry the sampling error of a finite recording.
#
# These choices were made once, and not tuned to the paper's scores. They say how the methods behave
# under these assumptions, and nothing about real ageing.
# :::

# %%
if cohort is None:
    lifespan = simulate_lifespan(n_subjects, seed=seed)
    people = replace(lifespan.cohort, source_power=lifespan.source_power())
    plotting.show_table(
        pd.Series(ASSUMPTIONS).to_frame("value"), "Simulated. The cohort's assumptions."
    )
else:
    table = participants and mr.read_participants(
        participants, id_column=id_column, encoding=encoding
    )
    people = mr.load_cohort(cohort, table)

people, y = people.with_target(target)
methods = check_methods(methods, has_source=people.source_power is not None)
if "source" in methods:  # all methods must be scored on the same people
    has_power = np.isfinite(people.source_power).all(axis=(1, 2))
    people, y = (
        people.keep(has_power, "no source power (or list methods without source)"),
        y[has_power],
    )
X, unit = people.covariances, "years" if y.name.casefold() == "age" else plotting.literal(y.name)
group_labels = groups and find_column(people.participants, groups)
print(people.summary())
print(f"{y.name} runs from {y.min():.3g} to {y.max():.3g}.")

# %% [markdown]
# ## All methods on the same folds
#
# A method is a projection followed by an embedding, in each band. The features of all bands are
# standardised together and go to a ridge regression, whose penalty is chosen by generalised
# cross-validation. Filters, means, scales, the rank and the penalty are all learned on the training
# folds. `chance` predicts the training mean.

# %%
learned = [method for method in methods if "+" in method]
preferred = "unsupervised+geometric"
model_method = model_method or (preferred if preferred in learned else next(iter(learned), None))
if model_method:
    check_choice("model_method", model_method, learned)

compare = partial(
    mr.compare_methods,
    bands=list(people.bands),
    regressor=make_ridge(penalties),
    reference=reference,
    seed=seed,
    n_jobs=n_jobs,
)
everyone = {
    "groups": group_labels,
    "rank": rank,
    "source_power": people.source_power if "source" in methods else None,
}
result = compare(X, y, methods, cv, **everyone)
if folder:
    for name in files[2:]:  # an overwritten run's leftovers would pass for this one's
        (folder / name).unlink(missing_ok=True)
    storage.write_csv(result.scores, folder / "scores.csv")
    storage.write_csv(result.predictions, folder / "predictions.csv")

summary = result.scores.groupby("method")[["mae", "r2"]].mean()
summary = summary.join(result.fits.groupby("method")[["rank", "penalty"]].median()).sort_values(
    "mae"
)
plotting.show_table(
    summary, f"{people.label}. Mean scores over {cv} folds; median rank and penalty."
)

# %% tags=["hide-input"]
published = {
    "source (2019)": ("source", 7.4),
    "Riemannian (2019)": ("geometric", 8.1),
    "chance (2019)": ("chance", 16),
    "Riemannian (2022)": ("geometric", 7.30),
    "template source (2022)": ("source", 8.16),
    "chance (2022)": ("chance", 15.9),
}
caption = f"{people.label}. Each fold's error, and their mean."
if unit == "years":
    figure, (axes, quoted) = plt.subplots(2, figsize=(6.8, 5.6), sharex=True, height_ratios=[3, 2])
    for name, (method, error) in reversed(published.items()):
        quoted.scatter(
            error, name, s=70, facecolor="white", linewidth=2, edgecolor=plotting.COLOURS[method]
        )
    axes.set_title(people.label if cohort is None else "This cohort")
    quoted.set(title="Quoted: published errors on Cam-CAN", xlabel="Mean absolute error (years)")
    quoted.margins(y=0.12)
    figure.get_layout_engine().set(hspace=0.1)
    caption += (
        " Below, quoted from Sabbagh et al. (2019) and Engemann et al. (2022): other data, "
        "for scale only."
    )
else:
    figure, axes = plt.subplots(figsize=(6.8, 3.6))
plot_errors(axes, result.scores, unit)
axes.label_outer()
plotting.show(figure, caption)

# %%
errors = summary["mae"]
print(f"The lowest error is that of {errors.idxmin()}: {errors.min():.3g}.")
if "chance" in errors:
    useless = errors.index[(errors > 0.95 * errors["chance"]) & (errors.index != "chance")]
    print(f"Methods that are not even 5% better than chance: {', '.join(useless) or 'none'}.")
    if cohort is None and preferred in errors:
        assert errors[preferred] < errors["chance"]

# %% [markdown]
# Read the spread of the folds before the order of the means. The simulation was not made to give
# the paper's order, and need not. Where people span different subspaces, the geometric methods can
# suffer at the highest rank; the rank curve below shows whether they do. At that rank they are
# [one and the same model](spatial_filters.ipynb).
#
# A penalty at the bottom of the grid is no fault when features far outnumber people: all small
# penalties then give the same model. One at the top means that nothing was learned.

# %% tags=["hide-input"]
shown = list(dict.fromkeys([errors.idxmin(), model_method or errors.idxmin()]))
figure, grid = plt.subplots(
    1, len(shown), figsize=(3.4 * len(shown) + 0.6, 3.3), sharey=True, squeeze=False
)
for axes, method in zip(grid.flat, shown):
    name = plotting.literal(y.name) + " (years)" * (unit == "years")
    plot_predictions(axes, result.predictions[result.predictions["method"] == method], method, name)
plotting.show(
    figure,
    f"{people.label}. Each person, predicted from the other folds; the line is a perfect "
    "prediction.",
)

# %% [markdown]
# A cloud flatter than the line is normal: a model that is unsure does best by leaning towards the
# mean.
#
# ## A model for new people
#
# We refit one method on everyone. It is named in advance, since the winner's score is flattered by
# having been picked. Its held-out errors are stored with it, for the intervals of
# [predict](predict.ipynb).

# %%
if model_method:
    projection, embedding = model_method.split("+")
    chosen = result.fits.loc[result.fits["method"] == model_method, "rank"]
    final_rank = int(chosen.mode()[0]) if rank and chosen.notna().all() else None
    model = mr.make_regressor(
        embedding, projection, final_rank, make_ridge(penalties), reference=reference
    )
    predictor = Predictor.fit(
        model, people, y, result.predictions[result.predictions["method"] == model_method]
    )
    print(f"Fitted {model_method} at rank {model['features'].rank_} on {len(y)} people.")
    if folder:
        save_model(predictor, folder / "model.npz")

# %% [markdown]
# ## How sure is the ranking?
#
# The paper draws random splits, and counts how often each method beats plain log-diag. Such a count
# overstates the evidence, because the splits reuse the same people. So we also give the mean paired
# difference with a 95% interval. Its variance is that of the $J$ differences times
# $1/J + n_\text{test}/n_\text{train}$, in place of the $1/J$ that independent splits would allow
# {cite:p}`nadeau2003`.

# %%
if monte_carlo_splits:
    baseline, splitter = "identity+logdiag", GroupShuffleSplit if groups else ShuffleSplit
    splits = splitter(monte_carlo_splits, test_size=0.1, random_state=seed)
    monte_carlo = compare(X, y, [baseline, *methods], splits, **everyone)
    differences = paired_differences(monte_carlo, baseline).sort_values("difference")
    if folder:
        storage.write_csv(monte_carlo.scores, folder / "monte_carlo.csv")
    caption = (
        f"{people.label}. Share of wins over {baseline} in {monte_carlo_splits} splits, and "
        "the difference in error."
    )
    plotting.show_table(differences, caption)
    print("Surely better:", ", ".join(differences.index[differences["high"] < 0]) or "none")
    print("Surely worse: ", ", ".join(differences.index[differences["low"] > 0]) or "none")

# %% tags=["hide-input"]
if monte_carlo_splits:
    figure, axes = plt.subplots(figsize=(6.8, 3.2))
    for method, row in differences[::-1].iterrows():
        axes.errorbar(
            row["difference"],
            method,
            xerr=row["high"] - row["difference"],
            **plotting.method_style(method),
        )
    axes.axvline(0, color="black", linewidth=1)
    axes.set(xlabel=f"Error minus that of {baseline} ({unit})")
    plotting.show(
        figure, f"{people.label}. Corrected 95% intervals. One that crosses zero settles nothing."
    )

# %% [markdown]
# ## Error against rank
#
# The highest possible rank is seldom the best. Its last directions are the weakest, and some people
# have almost no power in them. To use this curve without cheating, pass its ranks as a list in
# `rank`: each training set then chooses its own.

# %%
typical = ~unusually_low(people.ranks)
X_typical, y_typical = (X if typical.all() else X[typical]), y[typical]
top_rank = int(people.ranks[typical].min())
projected = [method for method in learned if not method.startswith("identity")]
if parse("rank_curve", rank_curve, "bool") and projected:
    tried = np.unique(np.geomspace(max(1, top_rank / 16), top_rank, 5).round().astype(int)).tolist()
    typical_groups = group_labels[typical] if groups else None
    by_rank = pd.concat(
        compare(
            X_typical, y_typical, ["chance", *projected], min(cv, 5), r, typical_groups
        ).scores.assign(rank=r)
        for r in tried
    )
    if folder:
        storage.write_csv(by_rank, folder / "ranks.csv")
    figure, axes = plt.subplots(figsize=(6.4, 4.2))
    plot_curves(axes, by_rank, "rank")
    axes.set(xlabel="Rank", ylabel=f"Mean absolute error ({unit})", xscale="log")
    axes.set_xticks(tried, tried)
    axes.minorticks_off()
    figure.legend(loc="outside lower center", ncols=2)
    plotting.show(
        figure,
        f"{people.label}. Bands span {min(cv, 5)} folds; people flagged for rank are left out.",
    )

# %% [markdown]
# ## Is one tangent space enough?
#
# The method flattens the manifold around the mean, which is fair only if the cohort lies in a small
# part of it. So we compare distances between tangent vectors with true geometric distances, for
# pairs of people. This check describes the data, and feeds into no score.

# %%
checks = {}
for band, name in enumerate(people.bands):
    matrices = Unsupervised(top_rank).fit_transform(X_typical[:200, band])
    matrices = matrices[numerical_rank(matrices, 1e-12) == top_rank]
    _, vectors = geometric.mean_and_vectors(matrices, tolerance=1e-3)
    true = geometric.distance(matrices[1:], matrices[:-1])
    ratios = np.linalg.norm(np.diff(vectors, axis=0), axis=1)[true > 1e-6] / true[true > 1e-6]
    assert ratios.max() < 1.001  # the manifold is negatively curved
    checks[name] = {
        "distance to the mean": np.median(np.linalg.norm(vectors, axis=1)),
        "median ratio": np.median(ratios),
        "lowest ratio": ratios.min(),
    }
checks = pd.DataFrame(checks).T
plotting.show_table(
    checks, f"{people.label}. Tangent distance / true distance at rank {top_rank}; 1 is flat."
)
print(
    f"At the median, flattening shortens distances by up to {1 - checks['median ratio'].min():.0%}."
)

# %% [markdown]
# ## Recap
#
# - `scores.csv` and `predictions.csv` hold the folds, and `model.npz` the refitted model.
# - Trust a difference when its corrected interval excludes zero.
# - Look at the rank curve, and let the training folds choose the rank.
# - [Speed](../book/speed.md) records a simulated run at the paper's size.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-benchmark-groups
#
# Your cohort has two recordings of each person, stored as two subjects. What goes wrong without
# `groups`?
# :::
#
# :::{solution} exercise-benchmark-groups
# :class: dropdown
#
# A covariance is as personal as a fingerprint. With one recording in training and the other in the
# test fold, the model can recognise the person and recall their age. The error then says nothing
# about new people.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 4.2. {cite:t}`golub1979`: generalised cross-validation.
# - {cite:t}`engemann2022`: the later Cam-CAN figures, as means of their published score files.
