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
# # The tangent space
#
# Ridge regression wants vectors, and measures them with Pythagoras. How do we turn covariances into
# vectors whose ordinary distances are the geometric ones? It cannot be done exactly, just as no
# flat map shows the Earth exactly. But a map centred on your town is very good for your town. You
# need [the geometric distance](geometric_distance.ipynb).

# %% tags=["parameters", "hide-input"]
n_matrices: int = 25  # people in the simulated cloud
seed: int = 0  # of the simulation

# %%
import numpy as np

from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import upper

# %% [markdown]
# ## Log: from a point to an arrow
#
# Stand at a covariance $S$, and look at another, $S'$. To tell someone how to get there, give them
# an arrow in your tangent space: it points along the geodesic, and is as long as the distance. That
# arrow is the **logarithm** of $S'$ at $S$.
#
# It is the velocity with which the geodesic $\gamma(t)$ of the last lesson sets off.
# Differentiating at $t = 0$ gives
#
# $$
# \operatorname{Log}_S(S') = S^{1/2} \log\big(S^{-1/2} S' S^{-1/2}\big) S^{1/2}.
# $$
#
# At the identity this is the plain matrix logarithm, which explains the name.

# %%
other = np.diag([4.0, 0.25])
arrow = geometric.log_map(other, np.eye(2))
print(arrow.round(3))

# %% [markdown]
# The entries are $\log 4$ and $-\log 4$: multiply the first power by four, and divide the second by
# four. Unlike a covariance, an arrow may be negative. Arrows can be added and averaged like any
# vectors.
#
# ## Exp: from an arrow to a point
#
# The **exponential** goes the other way. It follows the geodesic that leaves $S$ with the velocity
# $V$, for one unit of time:
#
# $$
# \operatorname{Exp}_S(V) = S^{1/2} \exp\big(S^{-1/2} V S^{-1/2}\big) S^{1/2}.
# $$

# %%
for scale in (1, 0.5, -1):
    print(scale, np.diag(geometric.exp_map(scale * arrow, np.eye(2))))

# %% [markdown]
# The whole arrow brings us back to `other`. Half of it stops halfway, and its negative goes as far
# in the opposite direction. However long the arrow is, we land on a covariance, since an
# exponential is always positive.

# %% tags=["remove-cell"]
assert np.allclose(arrow, np.diag([1, -1]) * np.log(4))
assert np.allclose(geometric.exp_map(arrow, np.eye(2)), other)
tilted = np.array([[2.6, 0.3], [0.3, 0.4]])
assert np.allclose(geometric.exp_map(geometric.log_map(other, tilted), tilted), other, 1e-12, 1e-12)

# %% [markdown]
# ## The mean: where to stand
#
# Log turns a whole cohort into arrows, once we choose where to stand. A map is best near its
# centre, so we stand in the middle of the cohort.
#
# The ordinary average of points is the place with the least sum of squared distances to them. That
# definition needs only a distance, so we can reuse it. The **geometric mean** of $S_1, \dots, S_N$
# is the matrix $\bar S$ with the least $\sum_i d_G(\bar S, S_i)^2$.

# %%
pair = np.array([np.diag([4.0, 0.25]), np.diag([0.25, 4.0])])
print("Geometric: ", np.diag(geometric.mean(pair)))
print("Arithmetic:", np.diag(pair.mean(axis=0)))

# %% [markdown]
# For two matrices it is the midpoint of the geodesic. The ordinary, or **arithmetic**, mean is
# larger, because in each direction it is ruled by whoever is loud there.
#
# The gradient of the sum is $-2 \sum_i \operatorname{Log}_{\bar S}(S_i)$. So the mean is the place
# where the arrows to all the people balance. On this manifold there is exactly one such place
# {cite:p}`bhatia2007`. For more than two matrices it has no formula, but it is easy to find:
# average the arrows, follow that average with Exp, and repeat.
#
# Here is a simulated cloud. To draw it on paper, we give every matrix a determinant of one, which
# leaves two free numbers.

# %% tags=["hide-input"]
from manifoldreg import plotting
from manifoldreg.geometry.matrices import expm, sqrtm

u, v = np.random.default_rng(seed).standard_normal((2, n_matrices))
directions = np.array([[u, v], [v, -u]]).transpose(2, 0, 1)
root = sqrtm(np.array([[2.5, 1.0], [1.0, 0.8]]))
cloud = root @ expm(directions) @ root

# %%
centre = geometric.mean(cloud)
arrows = geometric.log_map(cloud, centre)
print(f"The average arrow has the size {np.linalg.norm(arrows.mean(axis=0)):.0e}.")

# %% [markdown]
# That is zero but for rounding: the arrows balance.

# %% tags=["remove-cell"]
from pyriemann.geometry.mean import mean_riemann

assert np.allclose(geometric.mean(pair), np.eye(2))
assert np.linalg.norm(arrows.mean(axis=0)) < 1e-8
assert geometric.distance(centre, mean_riemann(cloud, tol=1e-12, maxiter=500)) < 1e-8

# %% [markdown]
# ## From arrows to vectors
#
# Two small steps remain. An arrow's length is measured with the ruler at $\bar S$, which whitens it
# first. So we whiten it once and for all. That cancels the outer factors of Log, and leaves the log
# ratio of [the NumPy lesson](whole_method.ipynb).
#
# Then we list its entries. The matrix is symmetric, so the upper triangle is enough. Each entry
# above the diagonal stands for two, so it is multiplied by $\sqrt 2$. This listing is called
# $\operatorname{Upper}$.

# %%
M = np.array([[1.0, 2.0], [2.0, 3.0]])
print(upper(M), np.linalg.norm(upper(M)), np.linalg.norm(M))

# %% [markdown]
# The vector is as long as the matrix. Together, the two steps give each person's **tangent
# vector**,
#
# $$
# v_i = \operatorname{Upper}\Big( \log\big( \bar S^{-1/2} S_i \bar S^{-1/2} \big) \Big),
# $$
#
# with $P(P+1)/2$ entries. These are the features of the `geometric` embedding.

# %%
vectors = geometric.vectorise(cloud, centre)
print("Lengths:  ", np.linalg.norm(vectors[:4], axis=1))
print("Distances:", geometric.distance(centre, cloud[:4]))

# %% [markdown]
# Each vector is exactly as long as that person's distance from the mean.

# %% tags=["remove-cell"]
assert np.isclose(np.linalg.norm(upper(M)), np.linalg.norm(M))
assert np.allclose(np.linalg.norm(vectors, axis=1), geometric.distance(centre, cloud), 1e-10, 0)


# %% tags=["hide-input"]
def in_disc(matrices: np.ndarray) -> np.ndarray:
    """The matrices of determinant one, seen from below the cone's tip."""
    a, b, c = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    return np.array([(a - c) / 2, b]) / (1 + (a + c) / 2)


colour, times = plotting.COLOURS["geometric"], np.linspace(0, 1, 40)[:, None, None]
disc, flat = plotting.panels(2, (3.6, 3.6))
plane = np.column_stack([np.sqrt(2) * vectors[:, 0], vectors[:, 1]])
for own, point in zip(arrows, plane):
    disc.plot(*in_disc(geometric.exp_map(times * own, centre)), color=colour, linewidth=0.8)
    flat.plot(*np.transpose([[0, 0], point]), color=colour, linewidth=0.8)
angles = np.linspace(0, 2 * np.pi, 200)
disc.plot(np.cos(angles), np.sin(angles), color="grey")
for axes, points, middle in [(disc, in_disc(cloud), in_disc(centre)), (flat, plane.T, (0, 0))]:
    axes.scatter(*points, color=colour, s=14)
    axes.plot(*middle, "k*", markersize=12)
    axes.set_aspect("equal")
disc.set(xlim=(-0.3, 1.05), ylim=(-0.35, 1.05))
disc.set(title="The manifold", xlabel="$(a - c)/2$, compressed", ylabel="$b$, compressed")
flat.set(
    title="The tangent space", xlabel="Diagonal part of $v$", ylabel="Off-diagonal part of $v$"
)
plotting.show(
    [disc, flat],
    "Simulated. Geodesics from the mean (star) to each person. The first panel squeezes all "
    "matrices of determinant one into a disc, whose rim (grey) is infinitely far away. In the "
    "second, the same paths are straight.",
)

# %% [markdown]
# ## How flat is the map?
#
# Distances *from the mean* are exact. Distances between two other people are not. Take two who lie
# at right angles, as seen from the identity.

# %%
east = np.diag([np.e, 1 / np.e])
north = np.array([[np.cosh(1), np.sinh(1)], [np.sinh(1), np.cosh(1)]])
on_map = np.linalg.norm(np.diff(geometric.vectorise(np.array([east, north]), np.eye(2)), axis=0))
print(f"On the map {on_map:.3f}, in truth {geometric.distance(east, north):.3f}")

# %% [markdown]
# The true distance is longer than Pythagoras says. Geodesics that leave one point spread apart
# faster than straight lines would, which is called **negative curvature**. A sphere does the
# opposite: its meridians close in again.
#
# How much this matters depends on how widely the cohort is spread. We shrink and stretch the cloud,
# and measure by how much the map shortens the distances between its people.

# %% tags=["hide-input"]
spreads, shortfalls = np.logspace(-2, 0.6, 14), []
rows, columns = np.triu_indices(n_matrices, 1)
unit_directions = directions / np.linalg.norm(directions, axis=(1, 2)).mean()
for spread in spreads:
    stretched = expm(spread * unit_directions)
    mapped = geometric.vectorise(stretched, geometric.mean(stretched))
    true = geometric.distance(stretched[rows], stretched[columns])
    shortfalls.append(1 - np.linalg.norm(mapped[rows] - mapped[columns], axis=1) / true)
means = np.mean(shortfalls, axis=1)
slope = np.polyfit(np.log(spreads[:8]), np.log(means[:8]), 1)[0]
print(f"The error grows like the spread to the power {slope:.2f}.")

(axes,) = plotting.panels(1, (5, 3.2))
axes.loglog(spreads, 100 * means, "o-", color=colour)
axes.set(xlabel="Spread (mean distance from the centre)", ylabel="Shortening of distances (%)")
plotting.show(axes, "Simulated. The mean over all pairs of people.")

# %% tags=["remove-cell"]
assert on_map < geometric.distance(east, north)
assert np.min(shortfalls) > -1e-9 and abs(slope - 2) < 0.05

# %% [markdown]
# Halving the spread quarters the error, and the map is never too long. [The age
# benchmark](age_benchmark.ipynb) makes this check on a whole cohort.
#
# A distorted map need not spoil a prediction, though. Matrices that are all diagonal have no
# curvature between them at all, as the first exercise shows. In the generative model the sources'
# part of each matrix is like that, and [the regression is exact](consistency.ipynb) however widely
# people are spread.
#
# ## Recap
#
# - Log turns a covariance into an arrow at a chosen point, and Exp turns it back.
# - The geometric mean is the point where the arrows balance.
# - A tangent vector is the whitened arrow from the mean, as a list.
# - Distances between tangent vectors are a little too short, by an amount that grows with the
#   square of the spread.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-tangent-space-diagonal
#
# Find the geometric mean of diagonal matrices, and their tangent vectors. Are distances on the map
# exact?
# :::
#
# :::{solution} exercise-tangent-space-diagonal
# :class: dropdown
#
# For a diagonal $\bar S$ the balance reads $\sum_i \log(s_{ij} / \bar s_j) = 0$ for each $j$, so
# $\bar s_j = (\prod_i s_{ij})^{1/N}$. The mean is unique, so this is it. The tangent vectors hold
# $\log s_{ij} - \log \bar s_j$ and zeros: they are the log powers, centred. Their differences are
# the $\log \lambda_k$ of the distance, so the map is exact.
# :::
#
# :::{exercise}
# :label: exercise-tangent-space-outlier
#
# One person's file is in the wrong unit, and their covariance is a million times too large. How far
# does that move each kind of mean?
# :::
#
# :::{solution-start} exercise-tangent-space-outlier
# :class: dropdown
# :::

# %%
spoilt = cloud.copy()
spoilt[0] *= 1e6
arithmetic = np.trace(spoilt.mean(axis=0)) / np.trace(cloud.mean(axis=0))
robust = np.trace(geometric.mean(spoilt)) / np.trace(centre)
print(f"The arithmetic mean grows {arithmetic:.0f} times, the geometric {robust:.2f} times.")

# %% [markdown]
# The geometric mean grows by only the $N$-th root of a million.

# %% tags=["remove-cell"]
assert np.isclose(robust, 1e6 ** (1 / n_matrices)) and arithmetic > robust

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 2.1.
# - {cite:t}`bhatia2007`: the mean, and the curvature.
