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
# # 17. Interpreting a model
#
# Which parts of the brain does a prediction rest on? The paper can answer this for its supervised
# and source models, and names it as a limitation that its Riemannian models cannot be inspected. We
# draw maps for all three kinds of model, and then ask which maps to believe. You need [the spatial
# filters](spatial_filters.ipynb), [the propositions](consistency.ipynb) and [source
# localisation](inverse_model.ipynb). To draw the maps for your own cohort, use
# [`patterns`](patterns.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 200  # subjects to simulate
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

# %% [markdown]
# ## Weights are not patterns
#
# It is tempting to look at a model's regression weights, and to call the large ones important. Let
# us try that with two features. The first holds the target plus noise, and the second holds only
# the same noise.

# %%
target, noise = np.random.default_rng(seed).standard_normal((2, 10_000))
features = np.column_stack([target + noise, noise])
weights = np.linalg.lstsq(features, target)[0]
print(weights.round(2))

# %% [markdown]
# The second feature knows nothing about the target, yet its weight is as large as that of the
# first. Its job is to cancel the noise. A map of weights would therefore point at a part of the
# brain that has nothing to do with age.
#
# To see what goes *with* the target, we turn the regression round, and predict each feature $v$
# from the model's output $\hat y$. The slopes of these regressions are the model's **pattern**,
# also called its Haufe or activation pattern {cite:p}`haufe2014`:
#
# $$
# a = \operatorname{cov}(v, \hat y) \,/\, \operatorname{var}(\hat y).
# $$


# %%
def haufe_pattern(features: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    centred = predictions - predictions.mean()
    return centred @ features / (centred @ centred)


pattern = haufe_pattern(features, features @ weights)
print(pattern.round(1) + 0)

# %% [markdown]
# The pattern points to the first feature alone.

# %% tags=["hide-input"]
from manifoldreg import plotting

(axes,) = plotting.panels(1, (4.6, 3.4))
dots = axes.scatter(*features[:500].T, c=target[:500], s=9, cmap="viridis")
for name, tip in {"weights": 2.2 * weights, "pattern": 3.2 * pattern}.items():
    axes.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "linewidth": 2})
    axes.text(tip[0], tip[1] - 0.6, name, ha="center")
axes.set(xlabel="Feature 1 (a.u.)", ylabel="Feature 2 (a.u.)", aspect="equal")
axes.figure.colorbar(dots, label="Target (a.u.)", shrink=0.7)
plotting.show(
    axes,
    "Simulated. The target moves a point along the pattern. The weights stand at right angles "
    "to the noise, which moves it along the diagonal.",
)

# %% tags=["remove-cell"]
assert np.allclose(weights, [1, -1]) and np.allclose(pattern, [1, 0], atol=0.05)

# %% [markdown]
# ## Patterns of the geometric model
#
# A tangent vector holds the entries of a symmetric matrix, and so does its pattern. Following
# {cite:t}`kobler2021`, we take the pattern back to the sensors in three steps.
#
# 1. Undo $\operatorname{Upper}$, to get a symmetric matrix $D$ in the whitened space.
# 2. Diagonalise it, $D = V \Lambda V^\top$, and undo the whitening: $B = \bar C^{1/2} V$.
# 3. If the model has a projection, take the columns of $B$ back through it.
#
# Why does this find the sources? In the proof of {prf:ref}`proposition-geometric`, every log ratio
# $L_i$ has the form $U (\cdot) U^\top$, with one orthogonal matrix $U$ around a matrix whose first
# block is diagonal. $D$ is a weighted sum of the $L_i$, so for $j \le Q$ the column $u_j$ is an
# eigenvector of $D$. If its eigenvalue differs from all the others, $u_j$ is a column of $V$, up to
# its sign. And $\bar C^{1/2} u_j = A \bar E^{1/2} e_j$ is a multiple of the true pattern $a_j$.
#
# The eigenvalue is the change in that source's log power for one unit of the prediction, and we
# call it the source's **slope**. We test the procedure under the generative model, where the true
# patterns are known.

# %%
from manifoldreg.simulation import simulate_covariances

data = simulate_covariances(500, n_channels=8, n_sources=2, mixing_distance=4)
C, y = data.covariances, np.log(data.powers) @ [1.0, -0.7]
predictions = mr.make_regressor().fit(C, y).predict(C)

# %%
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import from_upper, sqrtm

mean = geometric.mean(C)
slopes, V = np.linalg.eigh(from_upper(haufe_pattern(geometric.vectorise(C, mean), predictions)))
columns = (sqrtm(mean) @ V)[:, [-1, 0]]  # the highest slope and the lowest

# %%
matches = [abs(np.corrcoef(columns[:, j], data.mixing[:, j])[0, 1]) for j in range(2)]
print(f"They match the true patterns with |r| = {matches[0]:.4f} and {matches[1]:.4f}.")

# %% [markdown]
# A correlation $r$ of one would be a perfect match. So the geometric model can be inspected after
# all.

# %% tags=["hide-input"]
left, right = plotting.panels(2, (3.5, 2.9))
left.bar(np.arange(len(slopes)) + 1, slopes[::-1], color=plotting.COLOURS["geometric"])
left.set(xlabel="Pattern number", ylabel="Slope (log power per unit)")
for j, marker in enumerate("os"):
    true = data.mixing[:, j] / np.linalg.norm(data.mixing[:, j])
    ours = columns[:, j] * np.sign(columns[:, j] @ true) / np.linalg.norm(columns[:, j])
    right.scatter(true, ours, marker=marker, label=f"source {j + 1}")
right.set(xlabel="True pattern (unit norm)", ylabel="Estimated pattern (unit norm)")
right.legend()
plotting.show(
    [left, right],
    "Simulated under the paper's model. One source rises with the target and one falls. In the "
    "second panel, each marker is a sensor.",
)

# %% tags=["remove-cell"]
assert min(matches) > 0.99 and slopes[-1] > 0 > slopes[0]

# %% [markdown]
# ## On a cohort
#
# We now take the simulated MEG cohort of [the age benchmark](age_benchmark.ipynb), and the
# recommended model. The steps above need only a model's predictions, so they work for any method.
#
# Preprocessing calls for two precautions. The library first
# [completes](when_it_helps.ipynb#completion) the covariances, and keeps half of the principal
# components, because the strongest "source" would otherwise often be a direction that was removed
# from some subjects. And it ranks the components by their correlation with the prediction. Ranking
# by slope would favour the directions left by artefact removal, whose variance is large.

# %%
cohort = mr.simulate_cohort(n_subjects, seed=seed, source_power=True)
found = mr.fit_model(cohort, "age", rank=32, cv=2).patterns(cohort, permutations=39)
mr.plotting.show_figure(found)

# %% [markdown]
# Each map shows the helmet from above, with the nose at the top. A current sends its magnetic field
# out of the head on one side and back in on the other, so a source lies *between* a red and a blue
# pole.
#
# ## Which bands carry information?
#
# Every band has a first pattern, even a band that holds no information, and a large slope proves
# nothing. So we estimate each band's first pattern again without some subjects, and correlate its
# log power with age in those subjects. Then we repeat all of this with permuted ages, as in [the
# permutation test](age_benchmark.ipynb#is-it-better-than-chance). We compare each band with the
# *best* band of each permutation, which corrects for multiple comparisons. In a simulation, we can
# set the verdict beside the truth.

# %%
from manifoldreg.simulation import true_slopes

verdicts = found.held_out[["r", "p"]].assign(has_effect=true_slopes().any(axis=1))
print(verdicts.round(3))

# %% tags=["hide-input"]
confirmed, real = verdicts["p"] < 0.05, verdicts["has_effect"]
print(
    f"Significant: {(confirmed & real).sum()} of the {real.sum()} bands with an effect, and "
    f"{(confirmed & ~real).sum()} of the {(~real).sum()} without."
)

# %% tags=["remove-cell"]
as_described = (n_subjects, seed) == (200, 0)
assert not as_described or ((confirmed & real).sum() >= 3 and not (confirmed & ~real).any())

# %% [markdown]
# The stars above the maps mark the significant bands. A band without an effect should get a star in
# at most one study of twenty. A band with an effect can well go without one, above all in a small
# cohort.
#
# ## Are the maps right?
#
# A star confirms the band, but not the picture under it, because the test uses patterns that were
# fitted again. Only a simulation can check the picture. Our simulation plants its effects in a left
# and a right patch with the same slope, so any mixture of their fields is a correct answer. We
# measure how much of each map lies within those fields. For comparison we take the paper's maps,
# the patterns $\bar C w$ of its supervised filters.

# %%
from manifoldreg.simulation import share_in_planted_fields

planted = verdicts.index[verdicts["has_effect"]]
kinds = {"model": found.maps, "SPoC": found.supervised}
shares = {
    kind: [share_in_planted_fields(maps.loc[band].to_numpy(), band) for band in planted]
    for kind, maps in kinds.items()
}

# %% tags=["hide-input"]
from manifoldreg.simulation import planted_fields

layout = plotting.sensor_layout(cohort.ch_names)
for chosen in (planted[:4], planted[4:]):
    maps = {}
    for kind in ("model", "truth", "SPoC"):
        for band in chosen:
            if kind == "truth":
                fields = planted_fields(band)
                maps[f"{band}\ntruth"] = fields @ fields.T @ found.maps.loc[band].to_numpy()
            else:
                share = shares[kind][planted.get_loc(band)]
                maps[f"{band}\n{kind}, {share:.0%}"] = kinds[kind].loc[band].to_numpy()
    plotting.show(
        plotting.plot_topographies(maps, layout, columns=len(chosen)),
        "Simulated. From the top: the model's map, the mixture of planted fields that is closest "
        "to it, and the paper's supervised map. A percentage is the share of the map that lies "
        "within the planted fields. The sign of a map is arbitrary.",
    )

# %% tags=["remove-cell"]
assert not as_described or (min(shares["model"]) > 0.8 and min(shares["SPoC"]) > 0.7)

# %% [markdown]
# Both kinds of map lie mostly within the planted fields. On real data you have no truth to compare
# with. Agreement between the two kinds is then only weak evidence, since both were fitted to the
# same subjects.
#
# ## The source model on the cortex
#
# The source model's features are the log powers of regions, so its pattern is a map of the cortex
# for each band. The second figure shows the truth that the simulation was made from.

# %% tags=["hide-input"]
figures = found.figures()
plotting.show(figures["cortex"], "Simulated. The source model's pattern, in its strongest bands.")
strongest = found.cortex.std(axis=1).nlargest(4).index
truth = dict(zip(cohort.bands, true_slopes() * cohort.participants["age"].std() / 10))
maps = {band: own for band, own in truth.items() if band in strongest}
plotting.show(
    plotting.plot_cortex(maps, cohort.regions, "True change of log power for one SD of age"),
    "Simulated. The planted effects in the same bands.",
)
agreement = [
    np.corrcoef(found.cortex.loc[band], own)[0, 1] for band, own in truth.items() if own.any()
]
print(
    f"In the bands with an effect, map and truth correlate from {min(agreement):.2f} to "
    f"{max(agreement):.2f}."
)

# %% tags=["remove-cell"]
assert not as_described or min(agreement) > 0.3

# %% [markdown]
# The patches are found, but they are blurred, because the inverse spreads each source over its
# neighbours.
#
# The paper's Figure 5 sums up all nine maps in one, by each region's SD over the bands. The SD is
# high where age changes some rhythms and not others. On Cam-CAN, the paper finds the visual cortex
# at the back of the brain, the auditory cortex at its side, and the premotor cortex near the top.
# Here the map shows the patches that we planted.

# %% tags=["hide-input"]
plotting.show(
    figures["cortex_spread"], "Simulated. The regions whose pattern differs most between bands."
)

# %% tags=["remove-cell"]
patches = true_slopes().any(axis=0)
assert found.cortex.std()[patches].mean() > 1.3 * found.cortex.std()[~patches].mean()

# %% [markdown]
# ## Recap
#
# - Interpret patterns, and never weights.
# - The geometric model can be inspected: diagonalise its pattern, and undo the whitening.
# - Every band has a pattern. A test on held-out subjects says which bands carry information, but it
#   does not test the shape of a map.
# - A pattern is an association in one cohort. It may be an artefact that goes with the target.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-interpretation-sign
#
# Why does a topography's sign mean nothing, while the sign of its slope matters?
# :::
#
# :::{solution} exercise-interpretation-sign
# :class: dropdown
#
# Only $a a^\top$ enters a covariance, so $a$ and $-a$ are the same source. The slope says whether
# the source's power rises or falls with the target.
# :::
#
# :::{exercise}
# :label: exercise-interpretation-covariance
#
# For a linear model, show that the pattern is proportional to the features' covariance times the
# weights. Check this on the first example.
# :::
#
# :::{solution-start} exercise-interpretation-covariance
# :class: dropdown
# :::
#
# With $\hat y = v^\top \beta$, we have
# $\operatorname{cov}(v, \hat y) = \operatorname{cov}(v)\, \beta$.

# %%
product = np.cov(features.T) @ weights
print((product / (weights @ product)).round(1) + 0)

# %% [markdown]
# This is the same rule as $\bar C w$ for a spatial filter. Weights and patterns point the same way
# when the features are uncorrelated and have equal variances.

# %% tags=["remove-cell"]
assert np.allclose(product / (weights @ product), pattern)

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`haufe2014` and {cite:t}`kobler2021`.
# - {cite:t}`sabbagh2019`, Figure 5.
