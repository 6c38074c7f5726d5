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
# # 18. Why the highest rank fails, and a remedy
#
# The paper projects to $R_{\max}$, the highest rank that every subject supports, so as to lose as
# little signal as possible. Why does that often predict *worse* than a lower rank? And can we spare
# the user the choice of a rank? Our answer is the `multiscale` embedding, which **is not in the
# paper**. You need [the tangent space](tangent_space.ipynb) and [the spatial
# filters](spatial_filters.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 150  # subjects to train on; as many again are used for testing
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

# %%
cohort = mr.simulate_cohort(2 * n_subjects, seed=seed)
X, age = cohort.covariances, cohort.participants["age"].to_numpy()
train, test = slice(0, n_subjects), slice(n_subjects, None)

# %% [markdown]
# These are simulated MEG covariances with nine bands and 102 sensors. As after real preprocessing,
# each subject has their own subspace, with a rank between 65 and 73, so $R_{\max} = 65$. [The age
# benchmark](age_benchmark.ipynb) describes the simulation.
#
# ## The symptom
#
# We fit the paper's method at several ranks, and score it on the test subjects.


# %%
def misses(model: object, X: np.ndarray) -> np.ndarray:
    """The absolute error of each test subject, in years."""
    return np.abs(model.fit(X[train], age[train]).predict(X[test]) - age[test])


# %%
models = {rank: mr.make_regressor("geometric", rank=rank) for rank in (4, 8, 16, 32, 65)}
by_rank = {rank: misses(model, X) for rank, model in models.items()}
log_power = misses(mr.make_regressor("logdiag", "identity"), X)
print(*(f"Rank {rank}: {own.mean():.1f} years" for rank, own in by_rank.items()), sep="\n")
print(f"Log power: {log_power.mean():.1f} years")

# %% tags=["remove-cell"]
as_described = (n_subjects, seed) == (150, 0)
errors = {rank: own.mean() for rank, own in by_rank.items()}
if as_described:
    assert min(errors, key=errors.get) == 16 and errors[65] > log_power.mean() + 1

# %% [markdown]
# The error falls, and then rises again. At $R_{\max}$ the paper's method is worse than log power.
# Two things could cause this: too many features for 150 subjects, or something that lies outside
# the generative model. The experiments below tell the two apart.
#
# ## The cause: directions that are nearly empty
#
# Take one filter, and a subject whose only direction is tilted from the filter by an angle
# $\theta$. The filter passes a share $\cos^2 \theta$ of the subject's power, so the subject's
# feature is wrong by $\log \cos^2 \theta$.

# %%
angles = np.array([5, 30, 80, 89])
print(np.log(np.cos(np.radians(angles)) ** 2).round(2))

# %% [markdown]
# A small tilt costs nothing. A tilt near a right angle gives a huge negative number, which says
# nothing about the brain. It says only that preprocessing removed this direction from this subject.
#
# In our cohort, preprocessing removed two artefact directions from each subject, as SSP or
# independent component analysis (ICA) would. The directions differ between subjects, so the mean
# covariance still has power in them, and PCA keeps them. We can see the result in the eigenvalues
# of each subject's log ratio to the mean, $\log(\bar C^{-1/2} C_i \bar C^{-1/2})$.

# %%
from manifoldreg.geometry.matrices import from_upper


def log_ratios(rank: int, band: int = 3) -> np.ndarray:
    vectors = models[rank]["features"].transform(X[train])
    return np.linalg.eigvalsh(from_upper(vectors.reshape(n_subjects, 9, -1)[:, band]))


# %% tags=["hide-input"]
from manifoldreg import plotting

eigenvalues = {rank: log_ratios(rank)[:, ::-1] for rank in (16, 32, 65)}
grid = plotting.panels(3, (2.3, 2.9))
limits = np.array([eigenvalues[65][:40].min() - 1, eigenvalues[65][:40].max() + 1])
for axes, (rank, values) in zip(grid, eigenvalues.items()):
    style = {"color": plotting.COLOURS["geometric"], "alpha": 0.3, "linewidth": 0.7}
    axes.plot(range(1, rank + 1), values[:40].T, **style)
    axes.set(title=f"Rank {rank}", xlabel="Eigenvalue number", ylim=limits)
    axes.set(ylabel="Log ratio to the mean")
lowest = {rank: np.median(values[:, ::-1][:, :3], axis=0) for rank, values in eigenvalues.items()}
for rank, three in lowest.items():
    print(f"The three lowest eigenvalues at rank {rank} (medians): {three.round(1)}")
plotting.show(grid, "Simulated. The alpha band of 40 subjects, with one line for each subject.")

# %% tags=["remove-cell"]
assert [np.sum(three < -3) for three in lowest.values()] == [0, 1, 2] or not as_described

# %% [markdown]
# At rank 16 all eigenvalues are near zero. At rank 32 the typical subject has one nearly empty
# direction, and at rank 65 two, one for each artefact. The largest eigenvalues rise as well,
# because the other subjects' empty directions pull the geometric mean down.
#
# In this simulation, forty years of age change a source's log power by 0.6. At rank 65,
# preprocessing adds errors of about 10 to the log eigenvalues, which hide this effect. The errors
# point in a different direction in each subject, so they spread over thousands of features.
# Standardising makes matters worse, because it gives all 19,305 features the same variance,
# although only a few of them follow age.
#
# ### Testing the cause
#
# Low eigenvalues exist, but do they cause the error? We make two tests. First, we keep all 19,305
# features, but fill in the removed directions before the projection. This is called
# [completion](when_it_helps.ipynb#completion).

# %%
completed = misses(mr.make_regressor("geometric", "completed", rank=65), X)
print(f"Rank 65: {by_rank[65].mean():.1f} years, and {completed.mean():.1f} after completion")

# %% [markdown]
# Most of the loss is gone, with the same number of features. Second, we start from the 16 leading
# principal components, where the method works well, and remove two directions from each subject.
# The directions are either the two strongest components or the two weakest, and each subject's pair
# is slightly tilted.

# %%
from manifoldreg.simulation import remove_directions

axes = np.linalg.eigh(X[train].mean(axis=0))[1][..., ::-1][..., :16]
reduced = axes.mT @ X @ axes
tilts = 0.1 * np.random.default_rng(seed).standard_normal((len(X), 1, 16, 2))

# %%
removed = {}
for name, pair in {"weakest": [14, 15], "strongest": [0, 1]}.items():
    cleaned = remove_directions(reduced, np.eye(16)[:, pair] + tilts)
    removed[name] = misses(mr.make_regressor("geometric", rank=14), cleaned).mean()
    print(f"Without the two {name} directions: {removed[name]:.1f} years")

# %% tags=["remove-cell"]
if as_described:
    assert completed.mean() - errors[16] < (errors[65] - errors[16]) / 2
    assert removed["strongest"] > removed["weakest"] + 0.5

# %% [markdown]
# Both versions have the same rank and the same number of features. The harm is greater when
# preprocessing removes *strong* directions that differ between subjects, as SSP and ICA usually do.
# So the method's loss on this cohort depends on one choice in our simulator, which is that each
# subject's artefacts are removed.
#
# ## The remedy, in four steps
#
# We could choose a lower rank by cross-validation. But the best rank differs between cohorts, and
# in a small cohort the choice is itself noisy. So we use several ranks at once, and let the data
# weight them.
#
# **1. Nested ranks.** In each band, we take geometric tangent vectors at the ranks $R$, $R/2$,
# $R/4$ and $R/8$. The principal components are ordered, so each smaller matrix is the top left
# corner of the larger one. At the rank $R$, the subspace is that of the paper's method. Within it,
# we find the components after dividing each covariance by its trace, so that one recording with
# very high power cannot decide which components come first.
#
# **2. Outliers are shrunk.** One faulty recording could dominate everything that follows. So we
# measure each subject's distance from the median feature vector. A subject who lies more than four
# times as far as is typical is moved in, to twice the typical distance.
#
# **3. One scale for each block.** We centre the features, but do not standardise them one by one. A
# block holds the features of one rank in one band, and each block is scaled to the same total
# variance. Within a block, distances therefore stay geometric.
#
# **4. Kernel weights from the data.** Ridge regression sees its features $F$ only through the
# **Gram matrix** or **kernel** $K = F F^\top$, whose entry $(i, j)$ is the inner product of
# subjects $i$ and $j$. Let $K_r$ be the kernel of rank $r$, averaged over the bands. Multiplying
# that rank's features by $\sqrt{w_r}$ turns the whole kernel into $\sum_r w_r K_r$, and we call the
# $w_r$ the kernel weights.
#
# To choose them, suppose that the regression coefficients of rank $r$ were drawn at random with the
# variance $w_r$, and that the target has noise with the variance $w_0$. This model is known as
# **Gaussian-process regression** {cite:p}`sklearn_gp`. Its centred targets are Gaussian, with the
# covariance
#
# $$
# \Sigma = \sum_r w_r K_r + w_0 I .
# $$
#
# The probability of the observed targets is called the **marginal likelihood**, and choosing the
# kernel weights to maximise it is called **empirical Bayes**. Up to a constant, the log marginal
# likelihood is
#
# $$
# -\tfrac12\, y^\top \Sigma^{-1} y - \tfrac12 \log \det \Sigma .
# $$
#
# The first term rewards a good fit. The second term penalises complexity: the determinant is large
# when the model could fit almost any targets. For a 2×2 example, take two subjects with similar
# targets, and compare a kernel that calls them similar with a kernel that calls them unrelated.

# %%
from scipy.stats import multivariate_normal

grams = {"similar": [[1, 0.9], [0.9, 1]], "unrelated": np.eye(2)}
for name, K in grams.items():
    print(f"{name}: {multivariate_normal(cov=K).logpdf([1.0, 0.8]):.2f}")

# %% [markdown]
# The first kernel has the higher likelihood. So a rank earns weight when the subjects whom it calls
# similar have similar targets.

# %% tags=["remove-cell"]
likelihoods = [multivariate_normal(cov=K).logpdf([1.0, 0.8]) for K in grams.values()]
assert likelihoods[0] > likelihoods[1]

# %% [markdown]
# We maximise the marginal likelihood over the five weights, with a normal prior (SD 2) that pulls
# their logarithms mildly towards their mean. The prior makes a rank's weight depend on clear
# evidence. Last, with the ranks' shares fixed, we choose the ridge penalty as usual, by
# leave-one-out cross-validation. All four steps use the training subjects alone.
#
# ## The result

# %%
model = mr.make_regressor("multiscale", rank=65)
multiscale = misses(model, X)
print(f"Multiscale: {multiscale.mean():.1f} years")
print("Shares of the ranks 65, 32, 16 and 8:", model[-1].shares_.round(2))

# %% [markdown]
# Here the evidence is clear, and nearly all of the weight goes to rank 16. That is the best single
# rank, although the model never saw the test subjects.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (4.3, 3.3))
method = "unsupervised+geometric"
standard_errors = [own.std(ddof=1) / np.sqrt(len(own)) for own in by_rank.values()]
style = plotting.method_style(method)
axes.errorbar(list(errors), list(errors.values()), standard_errors, label=method, **style)
levels = {"identity+logdiag": log_power, "unsupervised+multiscale": multiscale}
for (name, own), line in zip(levels.items(), ["--", "-."]):
    axes.axhline(own.mean(), linestyle=line, color=plotting.method_style(name)["color"], label=name)
method = "completed+geometric"
axes.plot(65, completed.mean(), linestyle="", label=method, **plotting.method_style(method))
axes.set(xscale="log", xlabel="Rank", ylabel="Mean absolute error (years)")
axes.set_xticks(list(errors), list(errors))
axes.minorticks_off()
plotting.show_curves(
    [axes],
    "Simulated. The error on the test subjects. The bars are one standard error over these "
    "subjects. The multiscale model was given rank 65, and log power has no rank.",
)

# %% tags=["remove-cell"]
if as_described:
    assert model[-1].shares_[2] > 0.9 and abs(multiscale.mean() - errors[16]) < 0.5
    assert multiscale.mean() < errors[65] - 1 and abs(multiscale.mean() - log_power.mean()) < 0.7

# %% [markdown]
# The multiscale model lands near the best single rank, without being told which rank that is. It
# does not leave log power behind: on this simulation the two are close, and either may win on a
# given draw. Its merit is that it is rarely far from the best method. [Real data](real_eeg.ipynb)
# show this, and also the tasks on which it loses.
#
# Apart from outliers, the model is linear in its features, so it is stored and
# [interpreted](interpretation.ipynb) like the other models. The lower ranks have few features, so
# it costs little more than the paper's method.
#
# ## Recap
#
# - When preprocessing removes different strong directions from different subjects, a high rank
#   includes nearly empty directions, whose logarithms hide the signal.
# - `multiscale` takes four nested ranks, shrinks outliers, scales each block, and weights the ranks
#   by their marginal likelihood.
# - It needs no tuning, and it is the model that `run_benchmark` and `fit_model` save by default.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-multiscale-exact
#
# Does the multiscale model keep the paper's guarantee? Try it on the generative model, where the
# geometric model is exact at full rank.
# :::
#
# :::{solution-start} exercise-multiscale-exact
# :class: dropdown
# :::

# %%
from manifoldreg.simulation import simulate_covariances

data = simulate_covariances(100, 5, 2, mixing_distance=3)
both = ["chance", "unsupervised+geometric", "unsupervised+multiscale"]
ideal = mr.compare_methods(data.covariances, data.target, both).means()["mae"]
print(ideal.round(5))

# %% [markdown]
# It does, in a cohort without outliers. Its features include those of the full rank, so the exact
# coefficients are still there to be found.

# %% tags=["remove-cell"]
assert ideal["unsupervised+multiscale"] < 1e-3 * ideal["chance"]

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-multiscale-corner
#
# Why are the features at rank 16 not simply a subset of the features at rank 65?
# :::
#
# :::{solution} exercise-multiscale-corner
# :class: dropdown
#
# The corner of a matrix logarithm is not the logarithm of the corner. A matrix logarithm mixes all
# entries through the eigenvectors, so one nearly empty direction affects every entry of the larger
# matrix. Taking the corner *before* the logarithm keeps that direction out.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 3.2: the projection that this method builds on.
# - {cite:t}`sklearn_gp`: Gaussian-process regression and the marginal likelihood.
