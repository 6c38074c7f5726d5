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
# # Why the top rank fails, and a remedy
#
# The paper projects to the highest rank that everyone has, so as to lose as little as possible. Why
# does that often predict *worse* than a lower rank? And can we spare the user the choice? The
# answer is the `multiscale` embedding. **It is ours, not the paper's.** You need [the tangent
# space](tangent_space.ipynb) and [the spatial filters](spatial_filters.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 150  # people to train on; as many again are for testing
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

# %%
cohort = mr.simulate_cohort(2 * n_subjects, seed=seed)
X, age = cohort.covariances, cohort.participants["age"].to_numpy()
train, test = slice(0, n_subjects), slice(n_subjects, None)

# %% [markdown]
# These are simulated MEG recordings with nine bands and 102 sensors. As after real cleaning, each
# person has a subspace of their own, of rank 65 to 73. [The age benchmark](age_benchmark.ipynb)
# describes the simulation.
#
# ## The symptom
#
# We fit the paper's method at several ranks, and score it on fresh people.


# %%
def error_of(model: object) -> float:
    return np.abs(model.fit(X[train], age[train]).predict(X[test]) - age[test]).mean()


# %%
models = {rank: mr.make_regressor("geometric", rank=rank) for rank in (4, 8, 16, 32, 65)}
errors = {rank: error_of(model) for rank, model in models.items()}

# %% tags=["hide-input"]
from manifoldreg import plotting

log_power = error_of(mr.make_regressor("logdiag", "identity"))


def draw_errors(levels: dict[str, float], caption: str) -> None:
    (axes,) = plotting.panels(1, (5, 3.3))
    method = "unsupervised+geometric"
    axes.semilogx(
        list(errors), list(errors.values()), label=method, **plotting.method_style(method)
    )
    for (name, level), line in zip(levels.items(), ["--", "-."]):
        axes.axhline(level, linestyle=line, color=plotting.method_style(name)["color"], label=name)
    axes.set_xticks(list(errors), list(errors))
    axes.minorticks_off()
    axes.set(xlabel="Rank", ylabel="Mean absolute error (years)")
    axes.legend()
    plotting.show(axes, caption)


draw_errors(
    {"identity+logdiag": log_power},
    "Simulated. The error on fresh people at each rank, and that of plain log power.",
)

# %% tags=["remove-cell"]
as_described = (n_subjects, seed) == (150, 0)
if as_described:
    assert min(errors, key=errors.get) in (16, 32) and errors[65] > log_power + 0.5

# %% [markdown]
# The error falls, and then rises again. At the top rank the paper's method is behind plain log
# power. In the generative model a higher rank could never hurt like this, so something outside that
# model is at work.
#
# ## The cause: directions that are nearly empty
#
# Take one filter, and a person whose single direction is tilted from it by an angle $\theta$. The
# filter catches a share $\cos^2 \theta$ of their power, so their feature is off by
# $\log \cos^2 \theta$.

# %%
angles = np.array([5, 30, 80, 89])
print(np.log(np.cos(np.radians(angles)) ** 2).round(2))

# %% [markdown]
# A small tilt costs nothing. A tilt near a right angle gives a huge number that says nothing about
# the brain. It only says that cleaning removed this direction from this person.
#
# The leading principal axes lie well inside everyone's subspace. But fit 65 filters into subspaces
# of about that size that all differ, and some combination of the filters is nearly at right angles
# to each person's. We can see it in the eigenvalues of each person's log ratio to the mean.

# %%
from manifoldreg.geometry.matrices import from_upper


def log_ratios(rank: int, band: int = 3) -> np.ndarray:
    vectors = models[rank]["features"].transform(X[train])
    return from_upper(vectors.reshape(n_subjects, 9, -1)[:, band])


# %% tags=["hide-input"]
grid, lowest = plotting.panels(2, (3.6, 3)), {}
for axes, rank in zip(grid, (16, 65)):
    values = np.linalg.eigvalsh(log_ratios(rank))[:, ::-1]
    lowest[rank] = np.median(values[:, -1])
    axes.plot(
        range(1, rank + 1),
        values[:40].T,
        color=plotting.COLOURS["geometric"],
        alpha=0.3,
        linewidth=0.7,
    )
    axes.set(
        title=f"Rank {rank}",
        xlabel="Eigenvalue number",
        ylabel="Log ratio to the mean",
        ylim=(-22, 6),
    )
print(f"The median person's lowest is {lowest[16]:.1f} at rank 16, and {lowest[65]:.1f} at 65.")
plotting.show(grid, "Simulated. The alpha band of 40 people, one line for each.")

# %% tags=["remove-cell"]
assert lowest[65] < -5 < -2 < lowest[16]

# %% [markdown]
# In this simulation, forty years of age change a source's log power by 0.6. At the top rank that
# must be found beside accidents that are many times larger. They point in a different direction in
# each person, so they spread over thousands of features.
#
# Standardising then makes it worse. Ridge can ignore a small feature cheaply, but standardising
# makes all 19,305 features equally loud, and only a few of them follow age.
#
# ## The remedy, in three steps
#
# We could choose a lower rank by cross-validation. But the best rank differs between cohorts, and
# in a small cohort the choice is itself noisy. So we use several ranks at once, and let the data
# weight them.
#
# **1. Nested ranks.** In each band, take geometric tangent vectors at the ranks $R$, $R/2$, $R/4$
# and $R/8$. The principal axes are ordered, so each smaller matrix is the top left corner of the
# larger.
#
# **2. One scale for each block.** Centre the features, but do not standardise them one by one.
# Scale each block, meaning one rank in one band, so that its variances add up to the same total.
# Within a block, distances stay geometric.
#
# Ridge sees its features $F$ only through the **Gram matrix** $K = F F^\top$, whose entry $(i, j)$
# is the inner product of persons $i$ and $j$. Let $K_r$ be that of rank $r$, averaged over the
# bands. After step 2, each $K_r$ has a mean diagonal of one.
#
# **3. Weights from the data.** Multiplying a rank's features by $\sqrt{w_r}$ turns the whole Gram
# matrix into $\sum_r w_r K_r$. To choose the $w_r$, suppose that the true weights of the regression
# were drawn at random, with the variance $w_r$ for the features of rank $r$, and that the target
# has noise of variance $w_0$. The centred targets are then Gaussian, with the covariance
#
# $$
# \Sigma = \sum_r w_r K_r + w_0 I .
# $$
#
# The probability of the targets that we saw is called the **marginal likelihood**. Up to a
# constant, its logarithm is
#
# $$
# -\tfrac12\, y^\top \Sigma^{-1} y - \tfrac12 \log \det \Sigma .
# $$
#
# The first term rewards weights that can explain the targets. The second punishes weights that
# could have explained anything. For a 2×2 example, take two people whose targets are alike, and ask
# which Gram matrix suits them: one that calls them similar, or one that calls them unrelated.

# %%
from scipy.stats import multivariate_normal

grams = {"similar": [[1, 0.9], [0.9, 1]], "unrelated": np.eye(2)}
for name, K in grams.items():
    print(f"{name}: {multivariate_normal(cov=K).logpdf([1.0, 0.8]):.2f}")

# %% [markdown]
# The first has the higher likelihood. So a rank earns weight when the people whom it calls similar
# have similar targets.

# %% tags=["remove-cell"]
likelihoods = [multivariate_normal(cov=K).logpdf([1.0, 0.8]) for K in grams.values()]
assert likelihoods[0] > likelihoods[1]

# %% [markdown]
# We maximise this over the five weights, with a mild pull of their logarithms towards their common
# mean: a normal prior with an SD of 2. That keeps a small cohort from betting everything on one
# rank. Last, with the ranks' shares fixed, we choose the ridge penalty as usual, by leaving out one
# person at a time. All of it happens inside the training set.
#
# ## The result

# %%
model = mr.make_regressor("multiscale", rank=65)
multiscale = error_of(model)
print(f"Multiscale {multiscale:.2f}, top rank {errors[65]:.2f}, log power {log_power:.2f} years")
print("Shares of the ranks 65, 32, 16 and 8:", model[-1].shares_.round(2))

# %% tags=["hide-input"]
draw_errors(
    {"identity+logdiag": log_power, "unsupervised+multiscale": multiscale},
    "Simulated. The same figure, with the multiscale model, which was not told the best rank.",
)

# %% tags=["remove-cell"]
if as_described:
    assert multiscale < errors[65] - 0.5 and abs(multiscale - min(errors.values())) < 0.5
    assert abs(multiscale - log_power) < 0.7

# %% [markdown]
# It lands near the best single rank, without being told which that is. It does not leave log power
# behind: on this simulation the two are close, and either may win on a given draw. Its merit is
# that it is rarely far from the best, whether the best is log power or the top rank. [Real
# EEG](real_eeg.ipynb) shows both cases, and the tasks where it loses.
#
# The model is still linear in its features, so it is stored and [interpreted](interpretation.ipynb)
# like the others. The lower ranks are small, so it costs little more than the top rank alone.
#
# ## Recap
#
# - When subspaces differ, the top rank has nearly empty directions, whose logarithms swamp the
#   signal.
# - `multiscale` takes four nested ranks, scales each as a block, and weights them by marginal
#   likelihood.
# - It needs no tuning, and it is what `run_benchmark` and `fit_model` save by default.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-multiscale-exact
#
# Does the multiscale model keep the paper's guarantee? Try it on the generative model, where the
# top rank is exact.
# :::
#
# :::{solution-start} exercise-multiscale-exact
# :class: dropdown
# :::

# %%
from manifoldreg.simulation.generative import simulate_covariances

data = simulate_covariances(100, 5, 2, mixing_distance=3)
both = ["chance", "unsupervised+geometric", "unsupervised+multiscale"]
ideal = mr.compare_methods(data.covariances, data.target, both).means()["mae"]
print(ideal.round(5))

# %% [markdown]
# Yes. Its features include those of the top rank, so the exact weights are still there to be found.

# %% tags=["remove-cell"]
assert ideal["unsupervised+multiscale"] < 1e-3 * ideal["chance"]

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-multiscale-corner
#
# Why are the tangent vectors at rank 16 not simply some of those at rank 65?
# :::
#
# :::{solution} exercise-multiscale-corner
# :class: dropdown
#
# The corner of a logarithm is not the logarithm of the corner. A matrix logarithm mixes all entries
# through the eigenvectors, so one nearly empty direction leaks into every entry of the larger
# matrix. Cutting *before* the logarithm keeps it out.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 3.2: the projection that this builds on.
