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
# in which they all have it, and what do we lose by going there? You need [the generative
# model](generative_model.ipynb) and [the geometric distance](geometric_distance.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 400  # people to simulate, N
seed: int = 0  # of the simulation

# %%
import numpy as np
from scipy import linalg

import manifoldreg as mr
from manifoldreg.models.projections import Supervised, Unsupervised

# %% [markdown]
# ## A filter is a virtual sensor
#
# A **spatial filter** is a vector $w$ that combines the sensors into one signal, $w^\top x(t)$. The
# power of that signal is $w^\top C w$, so we can get it from the covariance without going back to
# the recording.
#
# Take two sources with the powers 4 and 1, and the filter $w = (1, -0.8)$.

# %%
A = np.array([[1.0, 0.8], [0.6, 1.0]])
C, w = A @ np.diag([4.0, 1.0]) @ A.T, np.array([1.0, -0.8])
print(f"It sees the sources as {w @ A}, and has the power {w @ C @ w:.4f}.")

# %% [markdown]
# This filter is blind to the second source, because it is orthogonal to that source's pattern. Its
# power is $0.52^2 \cdot 4$, from the first source alone.

# %% tags=["remove-cell"]
assert np.allclose(w @ A, [0.52, 0]) and np.isclose(w @ C @ w, 0.52**2 * 4)

# %% [markdown]
# With $R$ filters as the columns of $W$, the filtered signals have the $R \times R$ covariance
# $W^\top C W$. This is the **projection** step of a method. If the filters avoid the directions
# that cleaning has emptied, the smaller matrix has full rank. The same $W$ must serve everyone, or
# their features would not be comparable, and it is learned from the training set alone.
#
# To try two ways of learning it, we simulate eight sensors and two sources. The target rises with
# the first source's power and falls with the second's.

# %%
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

data = simulate_covariances(n_subjects, 8, 2, mixing_distance=3, seed=seed)
X, y = data.covariances, np.log(data.powers) @ [1.0, -1.0]
average = X.mean(axis=0)

# %% [markdown]
# ## Unsupervised filters
#
# **Unsupervised** means without looking at the target. The natural choice then keeps the most
# power: among $W$ with orthonormal columns, maximise $\operatorname{tr}(W^\top \bar C W)$, where
# $\bar C$ is now the arithmetic mean.
#
# In the eigenbasis of $\bar C$, this trace is a sum of eigenvalues with weights between 0 and 1
# that add up to $R$. So it is largest for the $R$ leading eigenvectors. They are called the
# cohort's **principal axes**, and the method is principal component analysis.


# %%
def power_kept(W: np.ndarray) -> np.ndarray:
    return np.linalg.trace(W.mT @ average @ W) / np.trace(average)


kept = power_kept(Unsupervised(rank=3).fit(X).filters_)

# %%
rng = np.random.default_rng(seed)
rivals = power_kept(np.linalg.qr(rng.standard_normal((2000, 8, 3)))[0])
print(f"Three principal axes keep {kept:.0%}; the best of 2,000 rivals {rivals.max():.0%}.")

# %% [markdown]
# No random set does as well. And a direction that is empty in everyone has the eigenvalue zero, so
# it comes last and is dropped first.

# %% tags=["remove-cell"]
assert kept > rivals.max()

# %% [markdown]
# ## Supervised filters
#
# The strongest signals need not be the informative ones. A **supervised** filter looks at the
# target, and asks for a power that varies with it {cite:p}`dahne2014`. Standardise $y$ to mean zero
# and variance one. The covariance across people, between the target and the filter's power, is then
#
# $$
# \frac1N \sum_i y_i\, w^\top C_i w = w^\top C_y w, \qquad C_y = \frac1N \sum_i y_i C_i .
# $$
#
# A longer $w$ would raise this for free, so we divide by the mean power. A ratio of this form is
# called a **Rayleigh quotient**:
#
# $$
# \rho(w) = \frac{w^\top C_y w}{w^\top \bar C w}.
# $$
#
# With two sensors a filter is just an angle, so we can try them all. Let the target follow the
# first source of our 2×2 example.

# %% tags=["hide-input"]
import pandas as pd

from manifoldreg import plotting
from manifoldreg.geometry import geometric
from manifoldreg.plotting.matrices import plot_ellipse
from manifoldreg.plotting.scores import plot_curves

pairs = np.array([A @ np.diag([p, q]) @ A.T for p in (0.5, 1.5) for q in (0.5, 1.5)])
mean, weighted = pairs.mean(axis=0), np.tensordot([-1, -1, 1, 1], pairs, 1) / 4
degrees = np.linspace(-90, 90, 1801)
tried = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
quotients = np.sum(tried * (weighted @ tried), axis=0) / np.sum(tried * (mean @ tried), axis=0)
winner = tried[:, quotients.argmax()]

left, right = plotting.panels(2, (3.6, 3.2))
left.plot(degrees, quotients)
left.plot(degrees[quotients.argmax()], quotients.max(), "o", color="#0072B2")
left.set(
    xlabel="Angle of the filter (degrees)", ylabel=r"Quotient $\rho$", xticks=range(-90, 91, 45)
)
plot_ellipse(right, mean, color="#bbbbbb")
arrows = {
    "pattern 1": (A[:, 0], "black"),
    "pattern 2": (A[:, 1], "black"),
    "best filter": (winner, "#0072B2"),
}
for name, (tip, shade) in arrows.items():
    right.annotate(
        "", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": shade, "linewidth": 1.5}
    )
    right.text(*(tip + 0.04), name, color=shade)
right.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)", xlim=(-1.4, 2.2), ylim=(-1.4, 1.5))
plotting.show(
    [left, right],
    "Computed example. The quotient of every filter, and the best one beside the sources' "
    "patterns. The grey ellipse is the mean covariance.",
)

# %% tags=["remove-cell"]
assert abs(winner @ A[:, 1]) < 0.01

# %% [markdown]
# The best filter does not point at the source that we want. It stands at right angles to the
# *other* source, so as to hear nothing of it. It is the $w$ that we began with. With more sensors
# we cannot try every filter, and need not.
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
# An equation of this kind is a *generalised* eigenproblem, and SciPy solves it.

# %%
C_y = np.tensordot((y - y.mean()) / y.std(), X, 1) / n_subjects
values, filters = linalg.eigh(C_y, average)
print(values.round(3))

# %% [markdown]
# Two eigenvalues stand out, one at each end. A general optimiser, which knows nothing of
# eigenvalues, finds the same two extremes:

# %% tags=["hide-input"]
from scipy import optimize


def quotient(w: np.ndarray, sign: int) -> float:
    return sign * (w @ C_y @ w) / (w @ average @ w) + (w @ w - 1) ** 2  # keeps its length


extremes = []
for sign in (1, -1):
    tries = [
        optimize.minimize(quotient, start, (sign,), tol=1e-10)
        for start in rng.standard_normal((5, 8))
    ]
    extremes.append(sign * min(attempt.fun for attempt in tries))
print(f"Minimum {extremes[0]:.3f}, maximum {extremes[1]:.3f}")

# %% tags=["remove-cell"]
assert np.allclose(extremes, values[[0, -1]], rtol=1e-6, atol=0)

# %% [markdown]
# (loose-sorting)=
# ## Sort by absolute value
#
# The paper's text keeps the filters with the largest eigenvalues. But a source whose power *falls*
# with the target has a negative eigenvalue, and would be the first to go. It predicts just as well.
# So we sort by $|\lambda|$, as the authors' own code does.


# %%
def unexplained(W: np.ndarray) -> float:
    logs = np.log(np.diagonal(W.T @ X @ W, axis1=1, axis2=2))
    design = np.column_stack([logs, np.ones(len(y))])
    return np.var(y - design @ np.linalg.lstsq(design, y)[0]) / np.var(y)


# %%
supervised = Supervised(rank=2).fit(X, y)
by_value, by_size = unexplained(filters[:, -2:]), unexplained(supervised.filters_)
print(f"Left unexplained: {by_value:.0%} by value, {by_size:.0%} by absolute value.")

# %% [markdown]
# Sorted by absolute value, the log powers of two filters explain all of the target's variance.
# Sorted by value, they miss the falling source.

# %% tags=["remove-cell"]
assert by_size < 1e-12 and by_value > 0.2

# %% [markdown]
# ## Filters are not patterns
#
# We saw that a filter need not resemble the source that it extracts. To see the source, multiply
# the filter by the mean covariance: $\bar C w$ is its pattern {cite:p}`haufe2014`.
#
# Here is why. In the generative model $C_y = A E_y A^\top$ and $\bar C = A \bar E A^\top$, with
# $E_y$ and $\bar E$ both diagonal in their first block. So row $j$ of $A^{-1}$ solves the
# eigenproblem, and $\bar C w_j = A \bar E e_j$ is a multiple of the true pattern $a_j$.

# %% tags=["hide-input"]
order = np.argsort(-supervised.eigenvalues_)  # the rising source first
curves = {
    "true pattern": (data.mixing, "-"),
    "found pattern": (supervised.patterns_[:, order], "o"),
    "filter": (supervised.filters_[:, order], ":"),
}
grid = plotting.panels(2, (3.6, 3.3))
for source, axes in enumerate(grid):
    for name, (columns, line) in curves.items():
        column = columns[:, source] * np.sign(columns[:, source] @ data.mixing[:, source])
        axes.plot(range(1, 9), column / np.linalg.norm(column), line, label=name)
    axes.set(title=f"Source {source + 1}", xlabel="Sensor", ylabel="Weight (unit norm)")
    axes.figure.legend(loc="outside lower center", ncols=2)
plotting.show(grid, "Simulated. The found patterns lie on the true ones. The filters do not.")

# %% tags=["remove-cell"]
for source in range(2):
    found = supervised.patterns_[:, order[source]]
    assert abs(np.corrcoef(found, data.mixing[:, source])[0, 1]) > 0.9999

# %% [markdown]
# (loose-rank)=
# ## What a projection keeps and loses
#
# The paper's theory takes everyone's covariance to have one rank $R$, and uses $R$ filters. We
# extend it to cohorts whose ranks differ. The rank of $W^\top C W$ is at most that of $C$, so we
# then take for $R$ the *lowest* rank in the cohort.
#
# Does the choice of filters matter to the geometric distance? If two sets span the same subspace,
# one is $W$ and the other is $W M$ for an invertible $M$, and by affine invariance they give the
# same distances. The same holds if everyone's covariance has one and the same subspace, of
# dimension $R$. Otherwise, different filters see different parts of the signal. We remove two
# artefacts, in one case the same for everyone and in the other a little different for each.

# %%
artefacts, wobble = data.mixing[:, -2:], rng.standard_normal((n_subjects, 8, 2))
shared = remove_directions(X, artefacts)
own = remove_directions(X, artefacts + 0.3 * wobble)


# %% tags=["hide-input"]
def disagreement(X: np.ndarray, rank: int) -> float:
    """How far distances between people differ under the two projections, at the median."""
    first, second = (kind(rank).fit(X, y).transform(X) for kind in (Unsupervised, Supervised))
    ratios = geometric.distance(first[1:], first[:-1]) / geometric.distance(second[1:], second[:-1])
    return np.median(np.abs(ratios - 1))


cases = {
    "One subspace, 6 filters": (shared, 6),
    "One subspace, 3 filters": (shared, 3),
    "Own subspaces, 6 filters": (own, 6),
}
gaps = {name: disagreement(*case) for name, case in cases.items()}
for name, gap in gaps.items():
    print(f"{name}: the two projections' distances differ by {gap:.1%}")

# %% tags=["remove-cell"]
assert [gap < 1e-9 for gap in gaps.values()] == [True, False, False]

# %% [markdown]
# Only in the first case is the choice of filters irrelevant. When people span different subspaces,
# no $R$ filters contain them all. We **tilt** each person's artefacts further and further from the
# common ones, and measure the power that the filters miss, and the error of prediction.

# %% tags=["hide-input"]
methods = ["chance", "identity+wasserstein", "unsupervised+geometric"]
tilts, missed, scores = [0, 0.02, 0.05, 0.1, 0.2], [], []
for tilt in tilts:
    cleaned = remove_directions(X, artefacts + tilt * wobble)
    projected = Unsupervised(6).fit_transform(cleaned)
    missed.append(1 - np.einsum("ipp", projected).sum() / np.einsum("ipp", cleaned).sum())
    scores.append(mr.compare_methods(cleaned, y, methods, cv=5).scores.assign(tilt=tilt))
scores = pd.concat(scores)

left, right = plotting.panels(2, (3.6, 3.7))
left.plot(tilts, 100 * np.array(missed), "o-")
left.set(xlabel="Tilt of the artefacts (SD)", ylabel="Power outside the filters (%)")
plot_curves(right, scores, "tilt")
right.set(xlabel="Tilt of the artefacts (SD)", ylabel="Mean absolute error (a.u.)")
right.figure.legend(loc="outside lower center")
plotting.show(
    [left, right], "Simulated. Six filters on people of rank six. The shading spans five folds."
)

# %% tags=["remove-cell"]
errors = scores.groupby(["method", "tilt"])["mae"].mean()
assert abs(missed[0]) < 1e-12 and (np.diff(missed) > 0).all()
assert all(errors[method, tilts[-1]] > errors[method, 0] for method in methods[1:])
assert errors["unsupervised+geometric", 0] < 1e-6 * errors["chance", 0]

# %% [markdown]
# With one shared subspace nothing is lost. As the subspaces part, both methods suffer, Wasserstein
# too, since each person's cleaning now distorts the sources in its own way.
#
# :::{note}
# When subspaces differ, $\bar C$ has directions in which most people have almost no power. A few
# people then decide the quotient there, and it is large by accident. So the library seeks
# supervised filters only among the leading principal axes, as many as the lowest rank. At that
# highest rank, both projections span the same subspace. `supervised+geometric` and
# `unsupervised+geometric` are then one and the same model, and the book shows it once.
# :::
#
# ## Recap
#
# - Unsupervised filters are the leading eigenvectors of the mean covariance.
# - Supervised filters solve $C_y w = \lambda \bar C w$. Sort them by $|\lambda|$, and look at their
#   patterns.
# - $R$ is at most the lowest rank. A projection is free of loss only if people share a subspace.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-spatial-filters-shift
#
# What happens to the eigenvalues if the target is not centred? Why does it matter here?
# :::
#
# :::{solution} exercise-spatial-filters-shift
# :class: dropdown
#
# Adding $c$ to every $y_i$ adds $c \bar C$ to $C_y$, and so $c$ to every eigenvalue. The filters
# stay, but their order by $|\lambda|$ does not. With ages, all eigenvalues would be positive, and
# falling sources would come last again.
# :::
#
# :::{exercise}
# :label: exercise-spatial-filters-two
#
# With only two filters, which projection predicts better here? Use the `logdiag` embedding.
# :::
#
# :::{solution-start} exercise-spatial-filters-two
# :class: dropdown
# :::

# %%
both = ["chance", "unsupervised+logdiag", "supervised+logdiag"]
result = mr.compare_methods(X, y, both, rank=2).means()
print(result["mae"].round(3))

# %% [markdown]
# The supervised filters are exact. The principal axes go for the loudest directions, which here are
# mostly noise.

# %% tags=["remove-cell"]
assert result["mae"]["supervised+logdiag"] < 1e-6 < 0.3 < result["mae"]["unsupervised+logdiag"]

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 3.2 and the appendix.
# - {cite:t}`dahne2014`: source power comodulation, where the supervised filters come from.
