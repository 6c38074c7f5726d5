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
# # 4. The whole method in NumPy
#
# How much code does the paper's method take? About 35 lines. We write them here with NumPy alone,
# and check them against the library. You need the [primer](primer.ipynb). Do not worry yet about
# *why* each step is right: this page is an overview, and the next part of the book explains the
# steps one by one.

# %% tags=["parameters"]
n_subjects: int = 100  # subjects to simulate
seed: int = 0  # of the simulation

# %%
import numpy as np

import manifoldreg as mr

cohort = mr.simulate_cohort(n_subjects, seed=seed, bands=["theta", "alpha", "beta_low"])
covariances, age = cohort.covariances, cohort.participants["age"].to_numpy()
train = np.arange(n_subjects) < 0.75 * n_subjects

# %% [markdown]
# Each subject has a covariance matrix for each band. The paper has nine bands, and we take three,
# for speed. Three subjects in four form the training set.
#
# ## The idea, with numbers in place of matrices
#
# Suppose that each subject had a single power $s_i$. Powers differ between subjects by factors, so
# a sensible feature is $\log(s_i / \bar s)$. It says how many times stronger than typical the
# subject is, on a scale where doubling is always the same step. The typical value $\bar s$ is the
# one that makes these features average to zero, and that value is the geometric mean.
#
# The method does the same with matrices. So it needs a logarithm, a ratio and a mean of matrices.
#
# ## 1. Functions of a matrix
#
# A symmetric matrix can be written $U \Lambda U^\top$, with its eigenvalues on the diagonal of
# $\Lambda$. To apply a function to the matrix, we apply the function to the eigenvalues.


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
# If you square this result, you get the first matrix back.

# %% tags=["remove-cell"]
assert np.allclose(apply(np.sqrt, np.array([[5.0, 4.0], [4.0, 5.0]])), [[2, 1], [1, 2]])

# %% [markdown]
# ## 2. The logarithm of a ratio
#
# To divide $S$ by $M$ and keep the result symmetric, we put half of $M^{-1}$ on each side:
# $M^{-1/2} S M^{-1/2}$. The logarithm of this ratio is zero when $S = M$.


# %%
def log_ratio(S: np.ndarray, M: np.ndarray) -> np.ndarray:
    half = np.linalg.inv(apply(np.sqrt, M))
    return apply(np.log, half @ S @ half)


# %% [markdown]
# ## 3. The mean
#
# We want the matrix $M$ for which the log ratios average to zero. We start from the ordinary
# average, and move $M$ in the direction of the average log ratio, which we call the residual.


# %%
def move(M: np.ndarray, step: np.ndarray) -> np.ndarray:
    root = apply(np.sqrt, M)
    return root @ apply(np.exp, step) @ root


# %% [markdown]
# A full step overshoots when the matrices lie far apart, as they do at high ranks. So we shorten
# the step whenever it fails to reduce the residual, and we stop only when the residual is tiny.


# %%
def geometric_mean(S: np.ndarray) -> np.ndarray:
    M, length = S.mean(axis=0), 1.0
    residual = log_ratio(S, M).mean(axis=0)
    while np.linalg.norm(residual) > 1e-5:
        trial = log_ratio(S, move(M, length * residual)).mean(axis=0)
        if np.linalg.norm(trial) < (1 - length / 2) * np.linalg.norm(residual):
            M, residual = move(M, length * residual), trial
        else:
            length *= 0.7
    return M


# %% [markdown]
# ## 4. Features for one band
#
# A logarithm needs positive eigenvalues. But preprocessing removes artefacts by discarding some
# directions of the signal, which leaves eigenvalues of zero. So we first keep only the `rank`
# directions in which the training set has the most power. The features are the entries of each
# subject's log ratio, on and above the diagonal.


# %%
def features(C: np.ndarray, train: np.ndarray, rank: int) -> np.ndarray:
    W = np.linalg.eigh(C[train].mean(axis=0))[1][:, -rank:]
    S = W.T @ C @ W
    rows, columns = np.triu_indices(rank)
    return log_ratio(S, geometric_mean(S[train]))[:, rows, columns]


# %% [markdown]
# ## 5. Ridge regression
#
# We put the bands' features side by side, standardise them, and regress. With more features than
# subjects it is cheaper to write ridge regression as
# $\beta = F^\top (F F^\top + \lambda I)^{-1} y$, which gives the same $\beta$ as the formula in the
# primer.


# %%
def predict(C: np.ndarray, y: np.ndarray, train: np.ndarray, rank: int) -> np.ndarray:
    F = np.hstack([features(band, train, rank) for band in C.swapaxes(0, 1)])
    F = (F - F[train].mean(axis=0)) / F[train].std(axis=0)
    gram = F[train] @ F[train].T + 100 * np.eye(train.sum())  # the penalty is 100
    weights = F[train].T @ np.linalg.solve(gram, y[train] - y[train].mean())
    return F[~train] @ weights + y[train].mean()


# %% [markdown]
# That is the whole method. Notice that `train` appears wherever something is learned: in the
# directions, the mean, the scales and the weights.

# %%
ours = {rank: predict(covariances, age, train, rank) for rank in (16, 65)}
for rank, predicted in ours.items():
    print(f"Rank {rank}: the error is {np.abs(predicted - age[~train]).mean():.1f} years.")
print(f"Chance: {np.abs(age[train].mean() - age[~train]).mean():.1f} years.")

# %% [markdown]
# Rank 65 is the paper's choice. [A later lesson](multiscale.ipynb) explains why a lower rank can
# predict better.
#
# ## Does the library agree?
#
# This method is `unsupervised+geometric`, the default of `make_regressor`. We give the library the
# same ranks and the same penalty.

# %%
from sklearn.linear_model import Ridge

theirs = {}
for rank in ours:
    model = mr.make_regressor(rank=rank, regressor=Ridge(alpha=100))
    theirs[rank] = model.fit(covariances[train], age[train]).predict(covariances[~train])
    difference = np.abs(ours[rank] - theirs[rank]).max()
    print(f"Rank {rank}: the predictions differ by at most {difference:.0e} years.")

# %% [markdown]
# The predictions agree to within a few days at both ranks. The library finds the mean by Newton's
# method, in a few steps where our loop takes dozens. It also chooses the rank and the penalty, and
# it handles subjects whose matrices have a lower rank than the others.

# %% tags=["remove-cell"]
assert np.abs(ours[16] - theirs[16]).max() < 1e-4 and np.abs(ours[65] - theirs[65]).max() < 0.01
assert np.abs(ours[65] - age[~train]).mean() < np.abs(age[train].mean() - age[~train]).mean()

# %% tags=["hide-input"]
from manifoldreg import plotting

(axes,) = plotting.panels(1, (4.2, 3.5))
axes.plot([18, 88], [18, 88], color="black", linewidth=1)
ring = {"s": 70, "facecolor": "none", "edgecolor": plotting.COLOURS["geometric"]}
axes.scatter(age[~train], theirs[65], label="the library", **ring)
axes.scatter(age[~train], ours[65], s=10, color="black", label="this page")
axes.set(xlabel="True age (years)", ylabel="Predicted age (years)")
axes.legend()
plotting.show(
    axes, "Simulated. The held-out subjects at rank 65. Each dot sits in the middle of its ring."
)

# %% [markdown]
# ## Recap
#
# Each step raises a question that a later lesson answers.
#
# | step | question | lesson |
# |---|---|---|
# | covariances | Why should they hold the age? | [The generative model](generative_model.ipynb) |
# | log ratios | Why these features? | [The affine-invariant distance](geometric_distance.ipynb) |
# | the mean | Why measure from there? | [The tangent space](tangent_space.ipynb) |
# | regression | Why is a linear model enough? | [Consistency](consistency.ipynb) |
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
# The result is the cube root of their product. The ordinary average, 37, is dominated by the
# largest number.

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
