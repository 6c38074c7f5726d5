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
# # Spatial filters
#
# The geometric distance needs full rank, and cleaned covariances lack it. How do we find a subspace
# in which they all have it, and what do we lose by going there? The chapter runs in a few seconds.

# %% tags=["parameters"]
n_subjects: int = 400  # people to simulate, N
seed: int = 0  # of the simulation

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, optimize

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import numerical_rank
from manifoldreg.models.projections import Supervised, Unsupervised
from manifoldreg.plotting.scores import plot_curves
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

plotting.use_style()
rng = np.random.default_rng(seed)

# %% [markdown]
# A **spatial filter** is a vector $w$ that combines the sensors into one signal $w^\top x(t)$,
# whose power is $w^\top C w$. With $R$ filters as the columns of $W$, the filtered signals have the
# $R \times R$ covariance $W^\top C W$. The same $W$ must serve everyone, and is learned from the
# training subjects alone.
#
# We simulate eight sensors and two sources. The target rises with the first source's power and
# falls with the second's.

# %%
n_channels = 8
data = simulate_covariances(n_subjects, n_channels, 2, mixing_distance=3, seed=seed)
X, y = data.covariances, np.log(data.powers) @ [1.0, -1.0]
average = X.mean(axis=0)

# %% [markdown]
# ## Unsupervised filters
#
# Without looking at the target, the natural choice keeps the most power: among orthonormal $W$,
# maximise $\operatorname{tr}(W^\top \bar C W)$, where $\bar C$ is now the arithmetic mean. In the
# eigenbasis of $\bar C$ this trace is a sum of eigenvalues, with weights between 0 and 1 that add
# up to $R$. It is largest for the $R$ leading eigenvectors. This is principal component analysis of
# the whole cohort.

# %%
filters = Unsupervised(rank=3).fit(X).filters_
rivals = np.linalg.qr(rng.standard_normal((2000, n_channels, 3)))[0]
kept = np.trace(filters.T @ average @ filters) / np.trace(average)
best_rival = np.trace(rivals.mT @ average @ rivals, axis1=1, axis2=2).max() / np.trace(average)
print(
    f"Three filters keep {kept:.0%} of the power; the best of {len(rivals)} random sets, "
    f"{best_rival:.0%}."
)
assert kept > best_rival

# %% [markdown]
# ## Supervised filters
#
# The strongest signals need not be the informative ones. So ask for a filter whose power covaries
# with the target {cite:p}`dahne2014`. Standardise $y$ to mean zero and variance one. The covariance
# across people is then
#
# $$
# \frac1N \sum_i y_i\, w^\top C_i w = w^\top C_y w, \qquad C_y = \frac1N \sum_i y_i C_i .
# $$
#
# A longer $w$ would raise this for free, so we divide by the mean power. The result is a **Rayleigh
# quotient**,
#
# $$
# \rho(w) = \frac{w^\top C_y w}{w^\top \bar C w}.
# $$
#
# :::{prf:lemma} Supervised filters
# :label: lemma-rayleigh
#
# If $\bar C$ is positive definite, the stationary points of $\rho$ are the solutions of
# $C_y w = \lambda \bar C w$, and there $\rho(w) = \lambda$. The largest and smallest $\lambda$ are
# its maximum and minimum.
# :::
#
# :::{prf:proof}
# Put $z = \bar C^{1/2} w$. Then $\rho = z^\top M z / z^\top z$ with the symmetric
# $M = \bar C^{-1/2} C_y \bar C^{-1/2}$. Its gradient, $2 (M z - \rho z) / z^\top z$, vanishes just
# when $M z = \rho z$, which is $C_y w = \rho\, \bar C w$. In the eigenbasis of $M$, $\rho$ is a
# weighted average of the eigenvalues, so it lies between the extreme ones.
# :::
#
# A general optimiser, which knows nothing of eigenvalues, should find the same two extremes.

# %%
weighted = np.tensordot((y - y.mean()) / y.std(), X, 1) / n_subjects
values, vectors = linalg.eigh(weighted, average)


def quotient(w: np.ndarray, sign: int) -> float:
    return sign * (w @ weighted @ w) / (w @ average @ w)


for sign, end, name in [(-1, -1, "Maximum"), (1, 0, "Minimum")]:
    starts = rng.standard_normal((5, n_channels))
    tries = [optimize.minimize(quotient, start, (sign,), tol=1e-10) for start in starts]
    found = min(tries, key=lambda attempt: attempt.fun)
    print(f"{name}: optimiser {sign * found.fun:.6f}, eigenvalue {values[end]:.6f}")
    assert np.isclose(sign * found.fun, values[end], rtol=1e-6, atol=0)
    assert abs(np.corrcoef(found.x, vectors[:, end])[0, 1]) > 0.9999

# %% [markdown]
# After cleaning, $\bar C$ itself may be singular; an average reference makes it so. The library
# therefore solves the problem inside the range of $\bar C$.
#
# (loose-sorting)=
# ## Sort by absolute value
#
# The paper keeps the filters with the largest eigenvalues. But a source whose power *falls* with
# the target has a negative eigenvalue, comes last, and is the first to be dropped. It predicts just
# as well, so we sort by $|\lambda|$.


# %%
def unexplained(filters: np.ndarray) -> float:
    """The share of the target's variance that the filters' log powers cannot fit."""
    design = np.column_stack(
        [np.log(np.diagonal(filters.T @ X @ filters, 0, 1, 2)), np.ones(len(y))]
    )
    return np.var(y - design @ np.linalg.lstsq(design, y)[0]) / np.var(y)


supervised = Supervised(rank=2).fit(X, y)
by_value, by_size = unexplained(vectors[:, -2:]), unexplained(supervised.filters_)
print(
    f"Unexplained by two filters: {by_value:.0%} sorted by value, {by_size:.0%} by absolute value."
)
assert by_size < 1e-12 and by_value > 0.2

# %% [markdown]
# ## Filters are not patterns
#
# A filter must cancel every other source, so it need not resemble the source that it extracts. The
# **pattern** $\bar C w$ does {cite:p}`haufe2014`. In the generative model $C_y = A E_y A^\top$ and
# $\bar C = A \bar E A^\top$, with $E_y$ and $\bar E$ both diagonal in their first block. So row $j$
# of $A^{-1}$ solves the eigenproblem, and $\bar C w_j = A \bar E e_j$ is a multiple of the true
# pattern $a_j$.

# %%
order = np.argsort(-supervised.eigenvalues_)  # the rising source first
patterns, found_filters = supervised.patterns_[:, order], supervised.filters_[:, order]
for source in range(2):
    assert abs(np.corrcoef(patterns[:, source], data.mixing[:, source])[0, 1]) > 0.9999

# %% tags=["hide-input"]
figure, grid = plt.subplots(1, 3, figsize=(7.6, 3))
grid[0].bar(range(1, n_channels + 1), values[::-1], color="grey")
grid[0].set(xticks=[2, 4, 6, 8], xlabel="Filter, by eigenvalue", ylabel=r"Eigenvalue $\lambda$")
for source, axes in enumerate(grid[1:]):
    curves = {
        "true pattern": (data.mixing, "-"),
        "found pattern": (patterns, "o"),
        "filter": (found_filters, ":"),
    }
    for name, (columns, line) in curves.items():
        column = columns[:, source] * np.sign(columns[:, source] @ data.mixing[:, source])
        axes.plot(range(1, n_channels + 1), column / np.linalg.norm(column), line, label=name)
    axes.set(
        title=f"Source {source + 1}",
        xlabel="Sensor",
        ylabel="Weight (unit norm)",
        xticks=[2, 4, 6, 8],
    )
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower right", ncols=3)
plotting.show(
    figure,
    "Simulated. The two sources stand at opposite ends of the spectrum; their patterns "
    "are recovered.",
)

# %% [markdown]
# (loose-rank)=
# ## What a projection keeps and loses
#
# The rank of $W^\top C W$ is at most that of $C$. So $R$ may not exceed the *lowest* rank in the
# cohort, a condition that the paper leaves unsaid. One person below it is enough to break the
# geometric mean.
#
# The paper also says that the geometric embedding is indifferent to the choice of $W$. Affine
# invariance gives that when $W' = W M$ for an invertible $M$, so that both sets of filters span the
# same subspace. It also holds when everyone's covariance has the same range, of dimension $R$.
# Otherwise the filters see different parts of the signal.


# %%
def disagreement(X: np.ndarray, rank: int) -> float:
    """How far distances between people differ under the two projections, at the median."""
    first, second = (kind(rank).fit(X, y).transform(X) for kind in (Unsupervised, Supervised))
    ratios = geometric.distance(first[1:], first[:-1]) / geometric.distance(second[1:], second[:-1])
    return np.median(np.abs(ratios - 1))


artefacts = data.mixing[:, -2:]
shared = remove_directions(X, artefacts)
own = remove_directions(X, artefacts + 0.3 * rng.standard_normal((n_subjects, n_channels, 2)))
too_many = Unsupervised(7).fit_transform(own)
assert (numerical_rank(too_many) <= 6).all()

cases = {
    "one subspace, R = its rank": (shared, 6),
    "one subspace, R below its rank": (shared, 3),
    "own subspaces, R = their rank": (own, 6),
}
gaps = {name: disagreement(*case) for name, case in cases.items()}
for name, gap in gaps.items():
    print(f"{name}: the distances differ by {gap:.1%}")
assert [gap < 1e-9 for gap in gaps.values()] == [True, False, False]

# %% [markdown]
# When people span different subspaces, no $R$ filters contain them all. We tilt each person's
# artefacts further from the common ones, and measure the power that the unsupervised projection
# misses and the error of prediction.

# %%
methods = ["chance", "identity+wasserstein", "unsupervised+geometric", "supervised+geometric"]
tilts, missed, scores = [0, 0.03, 0.1, 0.3, 0.6], [], []
wobble = rng.standard_normal((n_subjects, n_channels, 2))
for tilt in tilts:
    cleaned = remove_directions(X, artefacts + tilt * wobble)
    projected = Unsupervised(6).fit_transform(cleaned)
    missed.append(1 - np.einsum("ipp", projected).sum() / np.einsum("ipp", cleaned).sum())
    scores.append(mr.compare_methods(cleaned, y, methods, cv=5).scores.assign(tilt=tilt))
scores = pd.concat(scores)
errors = scores.groupby(["method", "tilt"])["mae"].mean()
assert abs(missed[0]) < 1e-12 and (np.diff(missed) > 0).all()
assert all(errors[method, tilts[-1]] > errors[method, 0] for method in methods[1:])
assert errors["unsupervised+geometric", 0] < 1e-6 * errors["chance", 0]

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3.6))
left.plot(tilts, 100 * np.array(missed), "o-")
left.set(xlabel="Tilt of the artefacts (SD)", ylabel="Power outside the filters (%)")
plot_curves(right, scores, "tilt")
right.set(xlabel="Tilt of the artefacts (SD)", ylabel="Mean absolute error (a.u.)")
figure.legend(loc="outside lower center", ncols=2)
plotting.show(figure, "Simulated. Six filters on people of rank six. Bands span the five folds.")

# %% [markdown]
# With one shared subspace nothing is lost. As the subspaces part, every method suffers, since each
# person's cleaning now distorts the sources in its own way.
#
# Supervised filters face one more danger. When subspaces differ, the range of $\bar C$ includes
# directions in which most people have almost no power. A few people then decide the quotient there,
# and it is large by accident. So `make_regressor` seeks supervised filters among the leading
# eigenvectors of $\bar C$ only, as many as the lowest rank. For the geometric embedding it then
# keeps only their subspace, in its principal axes, since standardising the features is not blind to
# the basis. At the highest rank the two projections therefore give the same geometric model, and
# their curves coincide.
#
# ## Recap
#
# - Unsupervised filters are the leading eigenvectors of the mean covariance.
# - Supervised filters solve $C_y w = \lambda \bar C w$. Sort them by $|\lambda|$, and look at their
#   patterns.
# - $R$ is at most the lowest rank. A projection is free of loss only if people share a subspace.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-filters-shift
#
# What happens to the eigenvalues if the target is not centred? Why does it matter here?
# :::
#
# :::{solution} exercise-filters-shift
# :class: dropdown
#
# Adding $c$ to every $y_i$ adds $c \bar C$ to $C_y$, and so $c$ to every eigenvalue. The filters
# stay, but their order by $|\lambda|$ does not. With ages, all eigenvalues would be positive, and
# falling sources would come last again.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 3.2 and the appendix.
# - {cite:t}`dahne2014`: source power comodulation.
