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
# # The geometric distance
#
# How can we measure the difference between two covariances so that the unknown mixing does not
# matter, and then hand them to a linear model? Everything is drawn for 2×2 matrices, which fit in
# three dimensions. The chapter runs in a few seconds.

# %% tags=["parameters"]
n_matrices: int = 40  # in each simulated cloud
seed: int = 0  # of the simulation

# %%
import matplotlib.pyplot as plt
import numpy as np
from pyriemann.geometry.mean import mean_riemann
from scipy import linalg

from manifoldreg import RankError, plotting
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import expm, logm, sqrtm, symmetrise

plotting.use_style()
rng = np.random.default_rng(seed)
colour = plotting.COLOURS["geometric"]

# %% [markdown]
# ## A cone, not a vector space
#
# A symmetric matrix $\begin{pmatrix} a & b \\ b & c \end{pmatrix}$ is positive definite when
# $a + c > 0$ and $ac > b^2$. In the coordinates
# $\big(\tfrac{a - c}{2},\, b,\, \tfrac{a + c}{2}\big)$ this is the inside of a cone, whose wall
# holds the singular matrices. Subtract one covariance from another and you may leave the cone.
#
# Near any point $S$ inside, though, we can move in every direction. That makes the cone a
# **manifold**. The possible velocities at $S$ form its **tangent space**, here all symmetric
# matrices. A **Riemannian metric** gives each tangent space an inner product. It gives paths a
# length, the shortest paths are **geodesics**, and their length is the distance.
#
# :::{prf:definition} The geometric metric
# :label: definition-geometric
#
# At $S$, the inner product of two tangent matrices is
# $\langle V, V' \rangle_S = \operatorname{tr}(S^{-1} V S^{-1} V')$.
# :::
#
# A change is measured relative to the matrix that changes. For 1×1 matrices a small step $ds$ has
# length $|ds| / s$, so the distance from $s$ to $s'$ is $|\log(s'/s)|$: doubling a power is the
# same step whatever the power was. For matrices, the geodesic and the distance are
# {cite:p}`bhatia2007`
#
# $$
# \gamma(t) = S^{1/2} \big(S^{-1/2} S' S^{-1/2}\big)^t S^{1/2},
# $$
#
# $$
# d_G(S, S') = \big\| \log(S^{-1/2} S' S^{-1/2}) \big\|_F
# = \Big( \sum_k \log^2 \lambda_k \Big)^{1/2},
# $$
#
# where the $\lambda_k$ are the eigenvalues of $S^{-1} S'$. A function of a symmetric matrix, such
# as $\log$ or a power, acts on its eigenvalues and keeps its eigenvectors.
#
# ## Exp and Log
#
# The **exponential** $\operatorname{Exp}_S(V)$ is where the geodesic that leaves $S$ with velocity
# $V$ arrives after unit time. The **logarithm** $\operatorname{Log}_S(S')$ is the velocity that
# gets to $S'$. Differentiating $\gamma$ at $t = 0$ gives it, and solving for $S'$ gives its
# inverse:
#
# $$
# \operatorname{Log}_S(S') = S^{1/2} \log\big(S^{-1/2} S' S^{-1/2}\big) S^{1/2},
# $$
#
# $$
# \operatorname{Exp}_S(V) = S^{1/2} \exp\big(S^{-1/2} V S^{-1/2}\big) S^{1/2}.
# $$
#
# We check that they undo each other, and add up the lengths of many small steps along two paths.

# %%
start, end = np.array([[2.6, 0.3], [0.3, 0.4]]), np.array([[0.4, -0.3], [-0.3, 2.4]])
velocity = geometric.log_map(end, start)
assert np.allclose(geometric.exp_map(velocity, start), end, rtol=1e-12, atol=0)

times = np.linspace(0, 1, 2001)[:, None, None]
geodesic, chord = geometric.exp_map(times * velocity, start), start + times * (end - start)


def path_length(path: np.ndarray) -> float:
    steps = np.linalg.solve((path[1:] + path[:-1]) / 2, np.diff(path, axis=0))
    return np.sqrt(np.trace(steps @ steps, axis1=1, axis2=2)).sum()


distance = geometric.distance(start, end)
print(
    f"Formula {distance:.4f}, geodesic {path_length(geodesic):.4f}, line {path_length(chord):.4f}"
)
assert np.isclose(path_length(geodesic), distance, rtol=1e-6, atol=0)
assert path_length(chord) > distance


# %% tags=["hide-input"]
def in_cone(matrices: np.ndarray) -> np.ndarray:
    a, b, c = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    return np.array([(a - c) / 2, b, (a + c) / 2])


def draw_cone(figure: plt.Figure, top: float) -> plt.Axes:
    axes = figure.add_subplot(1, 5, (1, 3), projection="3d")
    angle, height = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, top, 5))
    wall = height * np.cos(angle), height * np.sin(angle), height
    axes.plot_wireframe(*wall, color="grey", linewidth=0.4, alpha=0.6)
    axes.set(xlabel="$(a - c)/2$", ylabel="$b$", zlabel="$(a + c)/2$")
    axes.locator_params(nbins=3)
    axes.view_init(16, -72)
    axes.set_box_aspect(None, zoom=1.02)
    return axes


figure = plt.figure(figsize=(7.6, 3.8))
figure.get_layout_engine().set(wspace=0.4)
cone, flat = draw_cone(figure, 1.8), figure.add_subplot(1, 5, (4, 5))
for name, path, shade in [
    ("geodesic", geodesic, colour),
    ("straight line", chord, plotting.COLOURS["euclidean"]),
]:
    cone.plot(*in_cone(path), color=shade, linewidth=2)
    flat.plot(times.ravel(), np.linalg.det(path), color=shade, label=name)
cone.quiver(*in_cone(start), *in_cone(0.3 * velocity), color="black", arrow_length_ratio=0.15)
for name, point in {"$S$": start, "$S'$": end}.items():
    cone.scatter(*in_cone(point), color="black")
    cone.text(*in_cone(1.08 * point), name)
flat.set(xlabel="Position $t$ along the path", ylabel="Determinant")
flat.legend(loc="center")
plotting.show(figure, "Computed example. Two paths from S to S'. The arrow points along Log_S(S').")

# %% [markdown]
# The geodesic is the shorter path, though it looks the longer. Along the straight line the
# determinant swells above that of both ends, as if averaging two people created variance.
#
# ## Affine invariance
#
# :::{prf:lemma} Affine invariance
# :label: lemma-affine
#
# For every invertible $W$, $\; d_G(W^\top S W,\, W^\top S' W) = d_G(S, S')$.
# :::
#
# :::{prf:proof}
# The matrix $(W^\top S W)^{-1} (W^\top S' W) = W^{-1} (S^{-1} S') W$ is similar to $S^{-1} S'$, so
# it has the same eigenvalues, and the distance depends on nothing else.
# :::
#
# With $W = A^\top$ this says that $d_G(C_i, C_j) = d_G(E_i, E_j)$. Distances between people are the
# same at the sensors as at the sources.
#
# (loose-distance)=
# The paper also writes the distance as $\|\log(S^{-1} S')\|_F$. That is a different number.
# $S^{-1} S'$ is not symmetric, so the Frobenius norm of its logarithm is not a function of its
# eigenvalues alone.

# %%
warp = rng.standard_normal((2, 2)) * [1, 10]
pairs = {
    "before mixing": (start, end),
    "after mixing": (warp.T @ start @ warp, warp.T @ end @ warp),
}
for name, (first, second) in pairs.items():
    loose = np.linalg.norm(linalg.logm(np.linalg.solve(first, second)))
    print(f"{name}: distance {geometric.distance(first, second):.4f}, ||log(S^-1 S')|| {loose:.4f}")
    assert np.isclose(geometric.distance(first, second), distance, rtol=1e-9, atol=0)
assert loose > 1.01 * distance

# %% [markdown]
# Only the symmetric form survives the mixing.
#
# ## The mean and the vectorisation
#
# The **mean** of $S_1, \dots, S_N$ is the matrix $\bar S$ with the least
# $\sum_i d_G(\bar S, S_i)^2$. The gradient of that sum is
# $-2 \sum_i \operatorname{Log}_{\bar S}(S_i)$, so the mean is where the tangent vectors balance. On
# this manifold there is exactly one such point {cite:p}`bhatia2007`. It has no closed form, and we
# find it by Newton's method.
#
# To get ordinary vectors, whiten by the mean, take the logarithm, and list the upper triangle:
#
# $$
# v_i = \operatorname{Upper}\Big( \log\big( \bar S^{-1/2} S_i \bar S^{-1/2} \big) \Big)
# \in \mathbb{R}^{P(P+1)/2}.
# $$
#
# $\operatorname{Upper}$ multiplies off-diagonal entries by $\sqrt 2$, since each stands for two.
# Then $\|v_i\| = d_G(\bar S, S_i)$ exactly.

# %%
directions = symmetrise(rng.standard_normal((n_matrices, 2, 2)))
root = sqrtm(np.array([[1.3, 0.3], [0.3, 0.7]]))
cloud = root @ expm(0.5 * directions) @ root

centre = geometric.mean(cloud)
vectors = geometric.vectorise(cloud, centre)
assert np.linalg.norm(vectors.mean(axis=0)) < 1e-9
assert np.allclose(np.linalg.norm(vectors, axis=1), geometric.distance(centre, cloud), 1e-10, 0)
assert geometric.distance(centre, mean_riemann(cloud, tol=1e-12)) < 1e-8

# %% tags=["hide-input"]
figure = plt.figure(figsize=(7.6, 3.8))
figure.get_layout_engine().set(wspace=0.4)
cone, flat = (
    draw_cone(figure, in_cone(cloud)[2].max()),
    figure.add_subplot(1, 5, (4, 5), aspect="equal"),
)
for matrix, vector in zip(cloud, vectors):
    path = geometric.exp_map(times[::100] * geometric.log_map(matrix, centre), centre)
    cone.plot(*in_cone(path), color=colour, linewidth=0.5)
    flat.plot([0, vector[0]], [0, vector[1]], color=colour, linewidth=0.5)
cone.scatter(*in_cone(cloud), color=colour, s=10)
cone.plot(*in_cone(centre), "k*", markersize=12, zorder=9)
flat.scatter(*vectors[:, :2].T, color=colour, s=10)
flat.plot(0, 0, "k*", markersize=12)
flat.set(xlabel="First coordinate of $v$", ylabel="Second coordinate of $v$")
plotting.show(
    figure, "Simulated. Geodesics from the mean (star) become straight in the tangent space."
)

# %% [markdown]
# ## How flat is the tangent space?
#
# Distances *from the mean* are exact. Distances between two other matrices are not, just as on a
# map of the Earth centred on a pole: $d_G(S_i, S_j) \approx \|v_i - v_j\|$ holds only for a small
# cloud. We stretch the cloud and measure the error.

# %%
spreads, shortfalls = np.logspace(-2, 0.6, 14), []
rows, columns = np.triu_indices(n_matrices, 1)
unit_directions = directions / np.linalg.norm(directions, axis=(1, 2)).mean()
for spread in spreads:
    stretched = expm(spread * unit_directions)
    flattened = geometric.vectorise(stretched, geometric.mean(stretched))
    true = geometric.distance(stretched[rows], stretched[columns])
    shortfall = 1 - np.linalg.norm(flattened[rows] - flattened[columns], axis=1) / true
    assert shortfall.min() > -1e-9
    shortfalls.append(shortfall.mean())
slope = np.polyfit(np.log(spreads[:8]), np.log(shortfalls[:8]), 1)[0]
print(f"The relative error grows like the spread to the power {slope:.2f}.")
assert abs(slope - 2) < 0.05

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(5.5, 3.2))
axes.loglog(spreads, 100 * np.array(shortfalls), "o-", color=colour)
axes.set(xlabel="Spread (mean distance from the centre)", ylabel="Error of tangent distances (%)")
plotting.show(figure, "Simulated. The mean relative error over all pairs of matrices.")

# %% [markdown]
# The tangent distance is never too long, because the cone is negatively curved. Halving the spread
# quarters the error. The [benchmark](benchmark.ipynb) makes this check on every cohort.
#
# ## What breaks at a zero eigenvalue
#
# The wall of the cone is infinitely far away:
# $d_G\big(I, \operatorname{diag}(1, \varepsilon)\big) = |\log \varepsilon|$. A computer rarely
# tells us so. It sees rounding error in place of the zero, and whenever that happens to be
# positive, it returns a finite logarithm.

# %%
factors = rng.standard_normal((200, 5, 4))
singular = factors @ factors.mT
smallest = np.linalg.eigvalsh(singular)[:, 0]
logs = np.log(smallest[smallest > 0])
print(f"{len(logs)} of {len(singular)} matrices of rank 4 in 5 dimensions get a finite logarithm.")
print(f"Its last eigenvalue, pure rounding error, runs from {logs.min():.1f} to {logs.max():.1f}.")
assert len(logs) > 0 and np.ptp(logs) > 1
try:
    logm(singular[smallest > 0][0])
except RankError as error:
    print("manifoldreg refuses:", error)
else:
    raise AssertionError("A singular matrix was accepted.")

# %% [markdown]
# Adding a small multiple of the identity, called shrinkage, only hides the trouble. The distance
# between matrices with different null spaces then depends mostly on the amount added.

# %%
amounts = np.logspace(-12, -2, 6)
shrunk = [geometric.distance(*(singular[:2] + amount * np.eye(5))) for amount in amounts]
print("Added:   ", *(f"{amount:7.0e}" for amount in amounts))
print("Distance:", *(f"{value:7.1f}" for value in shrunk))
assert shrunk[0] > 3 * shrunk[-1]

# %% [markdown]
# There are two sound ways out: [another distance](wasserstein_distance.ipynb), or
# [a subspace](spatial_filters.ipynb) in which every matrix has full rank.
#
# ## Recap
#
# - The geometric distance compares covariances by ratios, and is blind to any invertible mixing.
# - Log at the mean turns matrices into vectors. Their distances are right to second order in the
#   spread.
# - It needs full rank, and a finite result does not prove that it had it.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-geometric-diagonal
#
# Find the geometric mean of diagonal matrices, and their tangent vectors.
# :::
#
# :::{solution} exercise-geometric-diagonal
# :class: dropdown
#
# For a diagonal $\bar S$ the balance condition reads $\sum_i \log(s_{ij} / \bar s_j) = 0$ for each
# $j$, so $\bar s_j = (\prod_i s_{ij})^{1/N}$. The mean is unique, so this is it. The tangent
# vectors hold $\log s_{ij} - \log \bar s_j$ and zeros: log-diag, centred.
# :::
#
# :::{exercise}
# :label: exercise-geometric-inverse
#
# Show that $d_G(S^{-1}, S'^{-1}) = d_G(S, S')$.
# :::
#
# :::{solution} exercise-geometric-inverse
# :class: dropdown
#
# $S S'^{-1}$ is the inverse of $S' S^{-1}$, which is similar to $S^{-1} S'$. Its eigenvalues are
# $1 / \lambda_k$, and $\log^2(1/\lambda) = \log^2 \lambda$.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 2.
# - {cite:t}`forstner2003` and {cite:t}`bhatia2007`: the metric.
# - {cite:t}`absil2009`, chapter 3: matrix manifolds.
