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
# # What the models look at
#
# Which parts of the brain does a prediction rest on? The paper can answer for its supervised and
# source models, and names it as a limit that the Riemannian ones cannot be inspected. We draw all
# three. The chapter runs in under a minute.
#
# ```sh
# manifoldreg run patterns -p cohort OUT -p target age
# ```

# %% tags=["parameters"]
cohort: str | None = None  # a stored cohort, or a .npz array with ch_names; none simulates one
target: str = "age"  # the table's column to predict
participants: str | None = None  # a table, in place of the cohort's own
rank: int | None = None  # leading dimensions to work in; none takes half of the lowest rank
positions: str | None = None  # a recording with the sensors' places, if they are not standard
n_subjects: int = 150  # people to simulate when there is no cohort

# %%
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.models.patterns import geometric_patterns, haufe_pattern
from manifoldreg.models.pipeline import Standardise
from manifoldreg.models.projections import Supervised
from manifoldreg.models.ridge import make_ridge
from manifoldreg.plotting.head import plot_cortex, plot_topographies, sensor_layout
from manifoldreg.ranks import unusually_low
from manifoldreg.recordings.reading import open_recording
from manifoldreg.simulation.generative import simulate_covariances
from manifoldreg.simulation.lifespan import simulate_lifespan, true_slopes

plotting.use_style()
mne.set_log_level("error")

# %%
if cohort is None:
    lifespan = simulate_lifespan(n_subjects)
    people = replace(lifespan.cohort, source_power=lifespan.source_power())
else:
    people = mr.load_cohort(cohort, participants)
people, y = people.with_target(target)
usual = ~unusually_low(people.ranks)
people, y = people.keep(usual, "a rank far below the cohort's"), y[usual]
X, rank = people.covariances, rank or max(1, int(people.ranks.min()) // 2)
layout = sensor_layout(people.ch_names, positions and open_recording(Path(positions))[0].info)
print(people.summary(), f"Patterns are computed at rank {rank}.", sep="\n")

# %% [markdown]
# The models here are fitted on everyone. A pattern shows what a model uses, not whether it
# predicts: run the [benchmark](benchmark.ipynb) first.
#
# ## Weights are not patterns
#
# A large weight may only serve to cancel noise in another feature. To see what goes with the
# target, turn the regression round and predict each feature $v$ from the model's output $\hat y$
# {cite:p}`haufe2014`:
#
# $$
# a = \operatorname{cov}(v, \hat y) \,/\, \operatorname{var}(\hat y).
# $$
#
# In this tiny example only the first feature holds the target, and the second holds its noise.

# %%
signal, noise = np.random.default_rng(0).standard_normal((2, 10_000))
toy = np.column_stack([signal + noise, noise])
weights = np.linalg.lstsq(toy, signal)[0]
pattern = haufe_pattern(toy, toy @ weights)
print(f"Weights {weights.round(2)}, pattern {pattern.round(2)}.")
assert np.allclose(weights, [1, -1]) and np.allclose(pattern, [1, 0], atol=0.05)

# %% [markdown]
# ## Supervised patterns
#
# For a [spatial filter](spatial_filters.ipynb) $w$ the same idea gives the pattern $\bar C w$. We
# take each band's first filter, looking only in the leading dimensions, where everyone has power.

# %%
maps = {}
for band, name in enumerate(people.bands):
    supervised = Supervised(1, within=rank).fit(X[:, band], y.to_numpy())
    direction = "rises" if supervised.eigenvalues_[0] > 0 else "falls"
    maps[f"{name}\n{direction}"] = supervised.patterns_[:, 0]
caption = (
    f"{people.label}. Each band's first supervised pattern, and how its power goes with {y.name}."
)
plotting.show(plot_topographies(maps, layout), caption)

# %% [markdown]
# With magnetometers, a source lies between a red and a blue pole. Every band has a first pattern,
# even one that holds no information; in the simulation that is so for the two highest.
#
# ## The source model on the cortex
#
# The source model's features are log powers of regions, so its pattern is a map for each band. It
# needs a cohort with [source power](source_power.ipynb).

# %%
if people.source_power is None:
    print("This cohort has no source power, so the cortex is not drawn.")
else:
    known = np.isfinite(people.source_power).all(axis=(1, 2))
    logs = np.log(people.source_power[known]).reshape(known.sum(), -1)
    ridge = make_pipeline(Standardise(), make_ridge()).fit(logs, y[known])
    slopes = haufe_pattern(logs, ridge.predict(logs)).reshape(len(people.bands), -1) * y.std()
    strongest = np.sort(np.argsort(-slopes.std(axis=1))[:4])
    maps = {list(people.bands)[band]: slopes[band] for band in strongest}
    figure = plot_cortex(
        maps, people.regions, f"Change of log power for one SD of {plotting.literal(y.name)}"
    )
    plotting.show(
        figure,
        f"{people.label}, {known.sum()} people. The bands whose pattern varies most over "
        "the cortex.",
    )

# %%
if cohort is None:
    truth = true_slopes()
    figure = plot_cortex(
        {name: truth[band] * y.std() / 10 for name, band in zip(maps, strongest)},
        people.regions,
        "True change of log power for one SD of age",
    )
    plotting.show(figure, "Simulated. The truth behind the maps above.")
    matches = [np.corrcoef(found, true)[0, 1] for found, true in zip(slopes, truth) if true.any()]
    print(
        f"Over the bands with an effect, map and truth correlate from {min(matches):.2f} "
        f"to {max(matches):.2f}."
    )
    assert min(matches) > 0.3

# %% [markdown]
# On the simulation the sites are found, but blurred, as the inverse spreads each source over its
# neighbours.
#
# ## Patterns of the geometric model
#
# A tangent vector is a symmetric matrix in disguise, and so is its Haufe pattern. Following
# {cite:t}`kobler2021`:
#
# 1. Undo $\operatorname{Upper}$, to get a symmetric matrix $D$ in the whitened space.
# 2. Diagonalise it, $D = U \Lambda U^\top$. The matrix $B = \bar C^{1/2} U$ then diagonalises both
#    the reference, $\bar C = B B^\top$, and the pattern as a tangent at the reference,
#    $B \Lambda B^\top$.
# 3. Take the columns of $B$ back through the projection to the sensors.
#
# Why does this find the sources? In the proof of {prf:ref}`proposition-geometric`, every $L_i$ is
# $U (\cdot) U^\top$ around a matrix that is diagonal in its first block. $D$ is a weighted sum of
# the $L_i$, so each $u_j$ is one of its eigenvectors. And $\bar C^{1/2} u_j = A \bar E^{1/2} e_j$
# is a multiple of the true pattern $a_j$. The eigenvalue is the change of that source's log power
# for one unit of the prediction. We order the patterns by that slope over the source's spread
# between people, that is by correlation. Otherwise the traces of each person's cleaning, which vary
# hugely, would come first by accident.

# %%
data = simulate_covariances(500, n_channels=8, n_sources=2, mixing_distance=4)
exact_target = np.log(data.powers) @ [1.0, -0.7]
model = mr.make_regressor().fit(data.covariances, exact_target)
(found,), (strengths,) = geometric_patterns(model, data.covariances)
matches = [abs(np.corrcoef(found[:, j], data.mixing[:, j])[0, 1]) for j in range(2)]
print(
    f"The two leading patterns match the true ones with |r| = {matches[0]:.4f} and "
    f"{matches[1]:.4f}."
)
assert min(matches) > 0.99

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3))
left.bar(np.arange(len(strengths)) + 1, strengths, color=plotting.COLOURS["geometric"])
left.set(xlabel="Pattern", ylabel="Log power per unit of target")
for j, marker in enumerate("os"):
    true = data.mixing[:, j] / np.linalg.norm(data.mixing[:, j])
    ours = found[:, j] * np.sign(found[:, j] @ true) / np.linalg.norm(found[:, j])
    right.scatter(true, ours, marker=marker, label=f"source {j + 1}")
right.set(xlabel="True pattern (unit norm)", ylabel="Found pattern (unit norm)")
right.legend()
plotting.show(
    figure,
    "Simulated under the paper's model. Two eigenvalues stand out, and their patterns "
    "are the true ones.",
)

# %% [markdown]
# Now the same for the cohort.

# %%
model = mr.make_regressor(rank=rank).fit(X, y)
found, strengths = geometric_patterns(model, X)
maps = {
    f"{name}\n{slope[0] * y.std():+.2f}": band[:, 0]
    for name, band, slope in zip(people.bands, found, strengths)
}
caption = (
    f"{people.label}. Each band's first geometric pattern, with its change of log power for "
    f"one SD of {y.name}."
)
plotting.show(plot_topographies(maps, layout), caption)

# %% [markdown]
# Sources that change at the same rate, like the simulation's left and right sites, share an
# eigenvalue, and a pattern may then be any mixture of them.
#
# ## Which patterns are real?
#
# A large slope proves nothing, and neither does agreement between the two sets of maps: both were
# fitted to the same people, and can share their accidents. So we find each band's first pattern
# again without some people, and ask whether its power follows the target in those. The geometric
# pattern $a = W \bar C^{1/2} u$ is read out by the filter $W \bar C^{-1} W^\top a$.


# %%
def first_filters(train: np.ndarray) -> dict[tuple[str, int], tuple[np.ndarray, float]]:
    """For each model and band: the filter, and the slope that it promises."""
    fitted = mr.make_regressor(rank=rank).fit(X[train], y.iloc[train])
    filters, features = {}, fitted["features"]
    for band, (patterns, slopes) in enumerate(zip(*geometric_patterns(fitted, X[train]))):
        basis, mean = features.projections_[band].filters_, features.embeddings_[band].reference_
        supervised = Supervised(1, within=rank).fit(X[train, band], y.to_numpy()[train])
        filters["supervised", band] = supervised.filters_[:, 0], supervised.eigenvalues_[0]
        readout = basis @ np.linalg.solve(mean, basis.T @ patterns[:, 0])
        filters["geometric", band] = readout, slopes[0]
    return filters


# %%
if len(y) < 20:
    print("There are too few people to hold some out.")
else:
    rows = []
    for train, test in KFold(3, shuffle=True, random_state=0).split(y):
        for (method, band), (readout, slope) in first_filters(train).items():
            log_power = np.log(X[test, band] @ readout @ readout)
            r = np.sign(slope) * np.corrcoef(log_power, y.iloc[test])[0, 1]
            rows.append({"band": list(people.bands)[band], "model": method, "r": r})
    held_out = pd.DataFrame(rows).pivot_table("r", "band", "model", sort=False).round(2)
    plotting.show_table(
        held_out,
        f"{people.label}. Correlation of log power with {y.name} in held-out people, over three "
        "folds; positive is the direction that was found in training.",
    )
    noise_level = 2 / np.sqrt(len(y))
    doubtful = held_out.index[held_out.max(axis=1) < noise_level]
    print(f"As a rough rule, we take r above {noise_level:.2f} as confirmation.")
    print(f"Not confirmed by either model: {', '.join(doubtful) or 'none'}.")
    if cohort is None and n_subjects >= 150:
        has_effect = true_slopes().any(axis=1)
        assert held_out["geometric"][has_effect].min() > held_out["geometric"][~has_effect].max()

# %% [markdown]
# In the simulation the two highest bands, which have no effect of age, fail the check despite their
# large slopes. They fall well below zero, which shows how noisy the check is: a value just above
# the bar is weak evidence. The two lowest bands have a true effect, and fail it too.
#
# ## Recap
#
# - Interpret patterns, never weights.
# - The geometric model can be inspected: diagonalise its pattern together with its reference.
# - Every model has patterns. Trust those that hold in other people.
# - A pattern is an association in this cohort. It may be an artefact that goes with the target.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-patterns-sign
#
# Why does a topography's sign mean nothing, while its eigenvalue's sign matters?
# :::
#
# :::{solution} exercise-patterns-sign
# :class: dropdown
#
# Only $a a^\top$ enters a covariance, so $a$ and $-a$ are the same source. The eigenvalue says
# whether its power rises or falls with the target.
# :::
#
# ## References
#
# - {cite:t}`haufe2014` and {cite:t}`kobler2021`.
