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
# # The whole method in NumPy
#
# How much is there to the paper's method? About 25 lines. We write them here with NumPy alone, and
# check them against the library. You need the [primer](primer.ipynb). Do not worry yet about *why*
# each step is right: this page is a map, and the next part of the book walks it.

# %% tags=["parameters"]
n_subjects: int = 100  # people to simulate
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

cohort = mr.simulate_cohort(n_subjects, seed=seed)
X, age = cohort.covariances, cohort.participants["age"].to_numpy()
train = np.arange(n_subjects) < 0.75 * n_subjects

# %% [markdown]
# `X` holds nine covariances for each person. Three people in four form the training set.
#
# ## The idea, with numbers for matrices
#
# Suppose that each person had a single power $s_i$. Powers differ between people by factors, so a
# sensible feature is $\log(s_i / \bar s)$: how many times stronger than typical, on a scale where
# doubling is always the same step. The typical value $\bar s$ is the one that makes those features
# average to zero, which is the geometric mean.
#
# The method does just that with matrices. It needs a logarithm, a ratio and a mean of matrices.
#
# ## 1. Functions of a matrix
#
# A symmetric matrix is $U \Lambda U^\top$, with its eigenvalues on the diagonal of $\Lambda$. To
# apply a function to it, apply the function to the eigenvalues.


# %%
def apply(function: np.ufunc, S: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(S)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


# %% [markdown]
# For example, $\begin{pmatrix} 5 & 4 \\ 4 & 5 \end{pmatrix}$ has the eigenvalues 9 and 1. Its
# square root has the same eigenvectors, with 3 and 1.

# %%
apply(np.sqrt, np.array([[5.0, 4.0], [4.0, 5.0]]))

# %% [markdown]
# Square that, and you get the first matrix back.

# %% tags=["remove-cell"]
assert np.allclose(apply(np.sqrt, np.array([[5.0, 4.0], [4.0, 5.0]])), [[2, 1], [1, 2]])

# %% [markdown]
# ## 2. The logarithm of a ratio
#
# To divide $S$ by $M$ and stay symmetric, put half of $M^{-1}$ on each side: $M^{-1/2} S M^{-1/2}$.
# The logarithm of that is zero when $S = M$.


# %%
def log_ratio(S: np.ndarray, M: np.ndarray) -> np.ndarray:
    half = np.linalg.inv(apply(np.sqrt, M))
    return apply(np.log, half @ S @ half)


# %% [markdown]
# ## 3. The mean
#
# We want the $M$ for which the log ratios average to zero. Start from the ordinary average, and
# keep moving by whatever is left over.


# %%
def geometric_mean(S: np.ndarray) -> np.ndarray:
    M = S.mean(axis=0)
    for _ in range(30):
        root = apply(np.sqrt, M)
        M = root @ apply(np.exp, log_ratio(S, M).mean(axis=0)) @ root
    return M


# %% [markdown]
# ## 4. Features for one band
#
# A logarithm needs positive eigenvalues, and cleaned recordings have many that are zero. So we
# first keep only the `rank` directions in which the training set has the most power. The features
# are the entries of each person's log ratio, on and above the diagonal.


# %%
def features(C: np.ndarray, rank: int) -> np.ndarray:
    W = np.linalg.eigh(C[train].mean(axis=0))[1][:, -rank:]
    S = W.T @ C @ W
    rows, columns = np.triu_indices(rank)
    return log_ratio(S, geometric_mean(S[train]))[:, rows, columns]


# %% [markdown]
# ## 5. Ridge regression
#
# Put the bands side by side, standardise, and regress. With more features than people it is cheaper
# to write ridge as $\beta = F^\top (F F^\top + \lambda I)^{-1} y$, which is the same $\beta$ as in
# the primer.


# %%
def predict(rank: int, penalty: float) -> np.ndarray:
    F = np.hstack([features(X[:, band], rank) for band in range(X.shape[1])])
    F = (F - F[train].mean(axis=0)) / F[train].std(axis=0)
    gram = F[train] @ F[train].T + penalty * np.eye(train.sum())
    weights = F[train].T @ np.linalg.solve(gram, age[train] - age[train].mean())
    return F[~train] @ weights + age[train].mean()


# %% [markdown]
# That is all of it. Notice that `train` appears wherever something is learned: the directions, the
# mean, the scales and the weights.

# %%
ours = predict(rank=16, penalty=100)
error, chance = np.abs(ours - age[~train]), np.abs(age[train].mean() - age[~train])
print(f"The error is {error.mean():.1f} years, against {chance.mean():.1f} by chance.")

# %% [markdown]
# ## The same as the library?
#
# This method is `unsupervised+geometric`, the default of `make_regressor`. We give it the same rank
# and penalty.

# %%
from sklearn.linear_model import Ridge

model = mr.make_regressor(rank=16, regressor=Ridge(alpha=100))
theirs = model.fit(X[train], age[train]).predict(X[~train])
print(f"The predictions differ by at most {np.abs(ours - theirs).max():.0e} years.")

# %% [markdown]
# That is no difference that anyone could care about. What the library adds is speed, a choice of
# the rank and the penalty, and care for people whose matrices have a lower rank than the rest.

# %% tags=["remove-cell"]
assert np.abs(ours - theirs).max() < 1e-4 and error.mean() < chance.mean()

# %% tags=["hide-input"]
from manifoldreg import plotting

(axes,) = plotting.panels(1, (4.2, 3.5))
axes.plot([18, 88], [18, 88], color="black", linewidth=1)
colour = plotting.COLOURS["geometric"]
axes.scatter(age[~train], theirs, s=70, facecolor="none", edgecolor=colour, label="the library")
axes.scatter(age[~train], ours, s=10, color="black", label="this page")
axes.set(xlabel="True age (years)", ylabel="Predicted age (years)")
axes.legend()
plotting.show(axes, "Simulated. The held-out people. Each dot sits in the middle of its ring.")

# %% [markdown]
# ## Recap
#
# Each step raises a question that a later lesson answers.
#
# | step | question | lesson |
# |---|---|---|
# | covariances | Why should they hold the age? | [The generative model](generative_model.ipynb) |
# | the log ratio | Why these features? | [The geometric distance](geometric_distance.ipynb) |
# | the mean | Why measure from there? | [The tangent space](tangent_space.ipynb) |
# | regression | Why is a linear model enough? | [When it is exact](consistency.ipynb) |
# | the directions | What do they lose? | [Spatial filters](spatial_filters.ipynb) |
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-whole-method-scalar
#
# Give `geometric_mean` the 1×1 matrices 1, 10 and 100. What do you expect?
# :::
#
# :::{solution-start} exercise-whole-method-scalar
# :class: dropdown
# :::

# %%
geometric_mean(np.reshape([1.0, 10.0, 100.0], (3, 1, 1)))

# %% [markdown]
# It is the cube root of their product. The ordinary average, 37, is mostly the largest of them.

# %% tags=["remove-cell"]
assert np.allclose(geometric_mean(np.reshape([1.0, 10.0, 100.0], (3, 1, 1))), 10)

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-whole-method-dual
#
# Show that the two formulas for ridge agree:
# $(F^\top F + \lambda I)^{-1} F^\top = F^\top (F F^\top + \lambda I)^{-1}$.
# :::
#
# :::{solution} exercise-whole-method-dual
# :class: dropdown
#
# Both $F^\top (F F^\top + \lambda I)$ and $(F^\top F + \lambda I) F^\top$ equal
# $F^\top F F^\top + \lambda F^\top$. Multiply that equation by the inverse of each bracket, one on
# the right and one on the left.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, Figure 2.
