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
# # The Wasserstein distance
#
# Is there a distance that is defined for singular covariances, and what does it cost us? There is,
# and the price is affine invariance. We also prove that no distance could avoid that price. You
# need [the tangent space](tangent_space.ipynb), and the singular value decomposition (SVD).

# %% tags=["parameters", "hide-input"]
n_channels: int = 6  # size of the larger matrices, P
rank: int = 3  # their rank, R, below P
seed: int = 0  # of the simulation

# %%
import numpy as np

from manifoldreg.geometry import wasserstein

rng = np.random.default_rng(seed)

# %% [markdown]
# ## Amplitudes in place of logarithms
#
# The geometric distance compares powers by their logarithms, and zero has none. Square roots have
# no such trouble. The square root of a power is an **amplitude**, and for single powers our new
# distance will be $|\sqrt{s'} - \sqrt{s}|$. To do the same for matrices, we need their square
# roots.
#
# ## A matrix is a family of factors
#
# A covariance of rank $R$ can be written $S = Y Y^\top$, with a **factor** $Y$ of shape
# $P \times R$. At rank one, a factor is just a vector.

# %%
Y = np.array([[2.0], [1.0]])
print(Y @ Y.T, (-Y) @ (-Y).T, sep="\n")

# %% [markdown]
# As with numbers, the root is not unique: $Y$ and $-Y$ give the same matrix. At higher ranks there
# are more. One factor is $U \Lambda^{1/2}$, from the non-zero eigenvalues $\Lambda$ and their
# eigenvectors $U$. The others are the $Y Q$ with $Q$ orthogonal, since
# $Y Q Q^\top Y^\top = Y Y^\top$. We will call any such $Q$ a rotation, reflections included.
#
# So a covariance is a whole family of factors. A space in which each such family counts as one
# point is called a **quotient**.
#
# ## The distance between the closest factors
#
# Factors are ordinary matrices, with no cone to stay inside, so the Euclidean distance will do for
# them. But it must not depend on which factor we happened to pick. So we take the closest pair.
#
# :::{prf:definition} The Wasserstein distance
# :label: definition-wasserstein
#
# $$
# d_W(Y Y^\top,\, Y' Y'^\top) = \min_{Q^\top Q = I} \| Y' Q - Y \|_F .
# $$
# :::
#
# At rank one, $Q$ is $1$ or $-1$, and we can try both.

# %%
other = np.array([[-1.0], [-2.0]])
print(np.linalg.norm(other - Y), np.linalg.norm(-other - Y))
print(wasserstein.distance(Y @ Y.T, other @ other.T))

# %% [markdown]
# The distance is the smaller of the two, $\sqrt 2$. Both matrices are singular, and nothing went
# wrong.

# %% tags=["hide-input"]
from manifoldreg import plotting

colour = plotting.COLOURS["wasserstein"]
(axes,) = plotting.panels(1, (4.2, 3.8))
for name, point, shade in [("Y", Y[:, 0], "black"), ("Y'", other[:, 0], "#999999")]:
    axes.plot(*np.transpose([point, -point]), "o-", color=shade, linewidth=0.8)
    axes.text(*(1.2 * point), f"${name}$", ha="center", va="center")
    axes.text(*(-1.2 * point), f"$-{name}$", ha="center", va="center")
axes.annotate(
    "", -other[:, 0], Y[:, 0], arrowprops={"arrowstyle": "->", "color": colour, "linewidth": 2.5}
)
axes.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)", xlim=(-2.9, 2.9), ylim=(-2.8, 2.8))
axes.set_aspect("equal")
plotting.show(
    axes,
    "Computed example. A matrix of rank one is an ellipse that has collapsed to a line, whose "
    "ends are its two factors. The arrow joins the closest ends.",
)

# %% tags=["remove-cell"]
assert np.isclose(wasserstein.distance(Y @ Y.T, other @ other.T), np.sqrt(2), rtol=1e-12, atol=0)

# %% [markdown]
# The name comes from the theory of transport. The same number measures how far, in root mean
# square, the points of one zero-mean Gaussian cloud must be moved to form the other
# {cite:p}`bhatia2018`.
#
# ## The best rotation
#
# At higher ranks there are infinitely many rotations to try. Finding the best is known as the
# Procrustes problem, and one SVD solves it.
#
# :::{prf:lemma} Orthogonal Procrustes
# :label: lemma-procrustes
#
# Let $Y^\top Y' = U \Sigma V^\top$ be a singular value decomposition. The minimum is reached at
# $Q^* = V U^\top$, and
#
# $$
# d_W(S, S')^2 = \operatorname{tr} S + \operatorname{tr} S'
# - 2 \operatorname{tr}\big( (S^{1/2} S' S^{1/2})^{1/2} \big).
# $$
# :::
#
# :::{prf:proof}
# Expanding the square gives $\|Y'Q - Y\|_F^2 = \operatorname{tr} S + \operatorname{tr} S' - 2
# \operatorname{tr}(Y^\top Y' Q)$. The last trace equals $\operatorname{tr}(\Sigma Z)$ with
# $Z = V^\top Q U$. As $Z$ is orthogonal, its diagonal entries are at most one. So the trace is at
# most $\operatorname{tr} \Sigma$, which $Z = I$, that is $Q = V U^\top$, attains.
#
# The squared singular values are the eigenvalues of $Y^\top S' Y$. Products $MN$ and $NM$ share
# their non-zero eigenvalues, so these are the eigenvalues of $S' S$, and in turn of
# $S^{1/2} S' S^{1/2}$. The sum of their square roots is the trace in the formula.
# :::
#
# We try it on two larger factors, against a blind search.

# %%
first, second = rng.standard_normal((2, n_channels, rank))
U, _, Vt = np.linalg.svd(first.T @ second)
best = np.linalg.norm(second @ Vt.T @ U.T - first)

# %%
rotations = np.linalg.svd(rng.standard_normal((5000, rank, rank)))[0]
searched = np.linalg.norm(second @ rotations - first, axis=(1, 2)).min()
print(f"By the SVD {best:.6f}; the best of 5,000 other rotations {searched:.6f}")

# %% [markdown]
# No other rotation does better. The formula with traces gives the same number:

# %%
from manifoldreg.geometry.matrices import sqrtm

S, T = first @ first.T, second @ second.T
by_trace = np.sqrt(np.trace(S + T - 2 * sqrtm(sqrtm(S) @ T @ sqrtm(S))))
print(f"{by_trace:.6f}")

# %% tags=["remove-cell"]
assert np.isclose(by_trace, best, rtol=1e-6, atol=0) and searched >= best * (1 - 1e-12)
assert np.isclose(wasserstein.distance(S, T), best, rtol=1e-12, atol=0)

# %% [markdown]
# ## Log and Exp
#
# Between the closest factors, a geodesic is simply a straight line {cite:p}`massart2018`. So the
# arrow from one matrix to another is the difference of their factors, as in the figure above:
#
# $$
# \operatorname{Log}_{Y Y^\top}(Y' Y'^\top) = Y' Q^* - Y, \qquad
# \operatorname{Exp}_{Y Y^\top}(V) = (Y + V)(Y + V)^\top .
# $$
#
# Go halfway between our two matrices of rank one, and compare that with their average.

# %%
arrow = wasserstein.log_map(other @ other.T, Y @ Y.T)
halfway = wasserstein.exp_map(arrow / 2, Y @ Y.T)
print(halfway, (Y @ Y.T + other @ other.T) / 2, sep="\n")

# %% [markdown]
# The first still has rank one: the line has turned. The average has rank two, so it is a kind of
# matrix that neither person has. The $PR$ entries of the arrow are the features of the
# `wasserstein` embedding.

# %% tags=["remove-cell"]
assert np.allclose(halfway, 2.25) and np.linalg.matrix_rank(Y @ Y.T + other @ other.T) == 2
assert np.allclose(wasserstein.exp_map(wasserstein.log_map(T, S), S), T)

# %% [markdown]
# :::{note}
# The distance is defined between matrices of any ranks. But features must have the same length for
# everyone. So where ranks differ, the embedding keeps each person's $R$ strongest components, with
# $R$ the lowest rank in the cohort, and drops the rest. Unlike a projection, it lets everyone keep
# their own subspace.
# :::
#
# ## The mean
#
# The **Wasserstein mean** has the least sum of squared distances to the cohort. So it minimises
# $\sum_i \|Y_i Q_i - \bar Y\|_F^2$ over $\bar Y$ and all the rotations $Q_i$. For fixed rotations,
# the best $\bar Y$ is the average of the $Y_i Q_i$. For a fixed $\bar Y$, the lemma gives the best
# rotations. Doing the two in turn can only lower the cost.

# %%
factors = first + 0.5 * rng.standard_normal((50, n_channels, rank))
cohort = factors @ factors.mT
mean = wasserstein.mean(cohort)

# %% [markdown]
# (loose-reference)=
# The point at which arrows are taken is called the **reference**. The paper's text uses this mean.
# The authors' code uses the arithmetic mean, cut to rank $R$. Are they the same?

# %%
cut = wasserstein.factor(cohort.mean(axis=0), rank)
references = {"wasserstein": mean, "arithmetic": cut @ cut.T}
for name, point in references.items():
    imbalance = np.linalg.norm(wasserstein.vectorise(cohort, point).mean(axis=0))
    print(f"At the {name} mean, the average arrow has the size {imbalance:.0e}.")

# %% [markdown]
# Only at the true mean do the arrows balance. `make_regressor` uses it unless you pass
# `reference="arithmetic"`, which needs no iteration and is much faster.

# %% tags=["remove-cell"]
costs = [np.mean(wasserstein.distance(point, cohort) ** 2) for point in references.values()]
assert costs[0] < costs[1] and imbalance > 1e-3
assert np.linalg.norm(wasserstein.vectorise(cohort, mean).mean(axis=0)) < 1e-9

# %% [markdown]
# Unlike the geometric mean, this one need not be unique below full rank. When subspaces differ
# widely, the cost has many shallow minima, and the search ends in one near the arithmetic mean.
# [Speed](../book/speed.md#the-wasserstein-mean-is-not-unique) says how much that can matter.
#
# ## Rotations are harmless, but mixing is not
#
# If $W$ is orthogonal, then $W^\top Y$ is a factor of $W^\top S W$, and
# $\|W^\top (Y' Q - Y)\|_F = \|Y' Q - Y\|_F$. So rotating the sensors changes no distance. A common
# gain, $W = cI$, multiplies every distance by $|c|$, which a regression on standardised features
# does not notice either.
#
# Any $W$ that is not a multiple of a rotation stretches some directions more than others, and the
# distances with them.

# %%
rotation = np.linalg.qr(rng.standard_normal((n_channels, n_channels)))[0]
stretch = rotation * np.geomspace(0.2, 5, n_channels)
mixings = {"a rotation": rotation, "a gain of 2": 2 * np.eye(n_channels), "a stretch": stretch}

# %% tags=["hide-input"]
before, after = wasserstein.distance(cohort[:25], cohort[25:]), {}
(axes,) = plotting.panels(1, (5, 3.4))
for (name, W), shade, marker in zip(mixings.items(), ["black", "#999999", colour], "o^s"):
    mixed = W.T @ cohort @ W
    after[name] = wasserstein.distance(mixed[:25], mixed[25:])
    axes.scatter(before, after[name], s=18, color=shade, marker=marker, label=f"after {name}")
axes.set(xlabel="Distance before (a.u.)", ylabel="Distance after (a.u.)", ylim=(0, None))
axes.figure.legend(loc="outside upper center", ncols=3, handletextpad=0, columnspacing=0.6)
plotting.show(
    axes,
    "Simulated. Each mark is a pair of people. A rotation or a gain keeps them on a line; a "
    "stretch changes who is near whom.",
)

# %% tags=["remove-cell"]
assert np.allclose(after["a rotation"], before, rtol=1e-10, atol=0)
assert np.allclose(after["a gain of 2"], 2 * before, rtol=1e-10, atol=0)
assert np.ptp(after["a stretch"] / before) > 0.1

# %% [markdown]
# The mixing in a head is no rotation. So Wasserstein distances at the sensors are not those at the
# sources.
#
# ## No distance can have both
#
# Could a cleverer distance be affine invariant *and* accept singular matrices? Think of two lines
# through the origin, one flat and one tilted. Squeeze the plane from above. The flat line does not
# move, and the tilted one sinks towards it.

# %% tags=["hide-input"]
flat, tilted = np.array([[1.0, 0], [0, 0]]), np.ones((2, 2))
epsilons = np.logspace(0, -3, 10)
squeezes = np.array([np.diag([1, epsilon]) for epsilon in epsilons])
limit = wasserstein.distance(flat, squeezes @ tilted @ squeezes)

left, right = plotting.panels(2, (3.6, 3.1))
left.plot([-1, 1], [0, 0], color="black", linewidth=2.5)
for epsilon in (1, 0.5, 0.15):
    left.plot([-1, 1], [-epsilon, epsilon], color="#999999")
    left.text(1.05, epsilon, rf"$\varepsilon$ = {epsilon}", va="center")
left.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)", xlim=(-1.1, 1.9))
right.loglog(epsilons, limit, "o-", color=colour, label="Wasserstein")
right.axhline(limit[0], color="black", linestyle="--", label="if it were invariant")
right.set(xlabel=r"Squeeze $\varepsilon$", ylabel="Distance between the lines")
right.invert_xaxis()
right.legend(loc="lower left")
plotting.show(
    [left, right],
    "Computed example. Two matrices of rank one, as the second sensor is turned down.",
)

# %% tags=["remove-cell"]
assert (squeezes @ flat @ squeezes == flat).all()
assert np.allclose(limit, epsilons, rtol=1e-6, atol=0)

# %% [markdown]
# Squeezing is an invertible mixing, so an invariant distance must stay the same all the way. Yet
# the two lines end up on top of each other, where any sensible distance is zero. The proof says
# this for any size and rank.
#
# :::{prf:theorem} No affine invariance below full rank
# :label: theorem-no-invariance
#
# If $0 < R < P$, no continuous distance on the $P \times P$ covariances of rank $R$ is affine
# invariant.
# :::
#
# :::{prf:proof}
# Suppose that $d$ is one. Take the factors
#
# $$
# Y = \begin{pmatrix} I_R \\ 0 \end{pmatrix}, \qquad
# Y_\varepsilon = \begin{pmatrix} I_R \\ \varepsilon K \end{pmatrix},
# $$
#
# with any non-zero block $K$, for which there is room since $R < P$. Let $S = Y Y^\top$ and
# $S_\varepsilon = Y_\varepsilon Y_\varepsilon^\top$; both have rank $R$. For $\varepsilon > 0$ the
# matrix $W_\varepsilon = \operatorname{diag}(I_R, \varepsilon I_{P-R})$ is invertible. It leaves
# $Y$ alone and takes $Y_1$ to $Y_\varepsilon$. By invariance,
#
# $$
# d(S, S_1) = d(W_\varepsilon S W_\varepsilon,\, W_\varepsilon S_1 W_\varepsilon)
# = d(S, S_\varepsilon).
# $$
#
# As $\varepsilon \to 0$, $S_\varepsilon \to S$, and by continuity the right side tends to
# $d(S, S) = 0$. The left side does not depend on $\varepsilon$, so $d(S, S_1) = 0$. But
# $S \neq S_1$, so $d$ is no distance.
# :::
#
# So we must choose. Keep each person's subspace and give up invariance, as here. Or keep
# invariance, and first [move everyone to one subspace](spatial_filters.ipynb). The paper tries
# both.
#
# ## Recap
#
# - The Wasserstein distance is the gap between the closest factors, found by one SVD. It exists at
#   every rank.
# - It is invariant to rotations of the sensors, and scales with a common gain. Any other mixing
#   changes it.
# - Below full rank, no continuous distance is affine invariant.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-wasserstein-distance-diagonal
#
# Find the distance between two diagonal matrices, and the mean of $N$ of them. What is the mean of
# $\operatorname{diag}(1, 4)$ and $\operatorname{diag}(9, 16)$?
# :::
#
# :::{solution-start} exercise-wasserstein-distance-diagonal
# :class: dropdown
# :::
#
# The trace formula gives $d_W^2 = \sum_j (\sqrt{s_j} - \sqrt{s'_j})^2$. This is a Euclidean
# distance between amplitudes, so the mean has the entries
# $\big( \frac1N \sum_i \sqrt{s_{ij}} \big)^2$. Here the mean amplitudes are 2 and 3.

# %%
middle = wasserstein.mean(np.array([np.diag([1.0, 4.0]), np.diag([9.0, 16.0])]))
print(middle.round(6))

# %% tags=["remove-cell"]
assert np.allclose(middle, np.diag([4, 9]))

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-wasserstein-distance-weak
#
# A strong source has the power 100 and a weak one the power 1. Under each of our two distances,
# which counts for more: doubling the first or doubling the second?
# :::
#
# :::{solution} exercise-wasserstein-distance-weak
# :class: dropdown
#
# For the geometric distance both are a step of $\log 2$. For Wasserstein they are
# $10 (\sqrt 2 - 1)$ and $\sqrt 2 - 1$. It listens to the loud source ten times as much. That is a
# fault if the weak source matters, and a virtue if it is noise.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 2.2 and the appendix.
# - {cite:t}`bhatia2018` and {cite:t}`massart2018`: the distance and the quotient.
# - {cite:t}`bonnabel2009`: the impossibility result.
