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
# Is there a distance that works on singular covariances as they are, and what does it cost us?
# There is, and the price is affine invariance. We also prove that no distance could avoid that
# price. The chapter runs in a few seconds.

# %% tags=["parameters"]
n_channels: int = 6  # size of the matrices, P
rank: int = 3  # their rank, R, below P
seed: int = 0  # of the simulation

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import ortho_group

from manifoldreg import plotting
from manifoldreg.geometry import wasserstein
from manifoldreg.geometry.matrices import numerical_rank, sqrtm

plotting.use_style()
rng = np.random.default_rng(seed)
colour = plotting.COLOURS["wasserstein"]

# %% [markdown]
# ## A matrix is a family of factors
#
# A covariance of rank $R$ can be written $S = Y Y^\top$, with a **factor** $Y$ of shape
# $P \times R$. One factor is $U \Lambda^{1/2}$, from the non-zero eigenvalues $\Lambda$ and their
# eigenvectors $U$. The others are the $Y Q$ with $Q$ orthogonal, since
# $Y Q Q^\top Y^\top = Y Y^\top$. So the matrices of rank $R$ are a **quotient**: the space of
# factors, in which those that differ by a rotation count as one point.
#
# Factors live in a flat space, where we know how to measure. To compare two matrices, take their
# closest factors.
#
# :::{prf:definition} The Wasserstein distance
# :label: definition-wasserstein
#
# $$
# d_W(Y Y^\top,\, Y' Y'^\top) = \min_{Q^\top Q = I} \| Y' Q - Y \|_F .
# $$
# :::
#
# For 1×1 matrices this is $|\sqrt{s'} - \sqrt{s}|$, a difference of amplitudes, and zero is nothing
# special. For rank one a factor is a vector, and $Q = \pm 1$.

# %% tags=["hide-input"]
vector, other = np.array([1.0, 0.3]), np.array([-0.5, -1.0])
gap = wasserstein.distance(np.outer(vector, vector), np.outer(other, other))
assert np.isclose(gap, np.linalg.norm(-other - vector), rtol=1e-12, atol=0)

figure, axes = plt.subplots(figsize=(5, 3.8))
for name, point, shade in [("Y", vector, "black"), ("Y'", other, plotting.NEUTRAL[2])]:
    axes.plot(*np.transpose([point, -point]), "o-", color=shade, linewidth=0.8)
    axes.text(*(1.17 * point), f"${name}$", ha="center", va="center")
    axes.text(*(-1.17 * point), f"$-{name}$", ha="center", va="center")
axes.annotate("", -other, vector, arrowprops={"arrowstyle": "->", "color": colour, "linewidth": 2})
axes.text(0.85, 0.72, "$Y'Q^* - Y$", color="black")
axes.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)", xlim=(-1.5, 1.7), ylim=(-1.4, 1.4))
axes.set_aspect("equal")
plotting.show(
    figure,
    "Computed example. Each matrix of rank one has two factors; the arrow joins the closest.",
)

# %% [markdown]
# ## The best rotation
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

# %%
first_factor, second_factor = rng.standard_normal((2, n_channels, rank))
first, second = first_factor @ first_factor.T, second_factor @ second_factor.T

left, _, right = np.linalg.svd(first_factor.T @ second_factor)
procrustes = np.linalg.norm(second_factor @ right.T @ left.T - first_factor)
by_trace = np.sqrt(np.trace(first + second - 2 * sqrtm(sqrtm(first) @ second @ sqrtm(first))))
rotations = ortho_group.rvs(rank, size=5000, random_state=rng)
searched = np.linalg.norm(second_factor @ rotations - first_factor, axis=(1, 2)).min()

print(
    f"Procrustes {procrustes:.10f}\nTrace      {by_trace:.10f}\nBest of {len(rotations)} "
    f"random rotations {searched:.4f}"
)
assert np.isclose(by_trace, procrustes, rtol=1e-6, atol=0) and searched > procrustes
assert np.isclose(wasserstein.distance(first, second), procrustes, rtol=1e-12, atol=0)

# %% [markdown]
# The two formulas agree, and no random rotation does better. They part after about seven digits, as
# the trace formula takes square roots of eigenvalues that should be zero but are rounding error.
# The library uses the factors.
#
# ## Log, Exp and the mean
#
# A geodesic is the straight line between the closest factors {cite:p}`massart2018`. Hence
#
# $$
# \operatorname{Log}_{Y Y^\top}(Y' Y'^\top) = Y' Q^* - Y, \qquad
# \operatorname{Exp}_{Y Y^\top}(V) = (Y + V)(Y + V)^\top,
# $$
#
# and the vectorisation lists the $PR$ entries of the logarithm.

# %%
tangent = wasserstein.log_map(second, first)
assert np.linalg.norm(wasserstein.exp_map(tangent, first) - second) < 1e-12 * np.linalg.norm(second)

halfway = wasserstein.exp_map(tangent / 2, first)
print(f"Halfway, the geodesic has rank {numerical_rank(halfway)}.")
print(f"The average of the two matrices has rank {numerical_rank(first + second)}.")
assert numerical_rank(halfway) == rank < numerical_rank(first + second)
assert np.isclose(wasserstein.distance(first, halfway), procrustes / 2, rtol=1e-9, atol=0)

# %% [markdown]
# The **mean** minimises $\sum_i \|Y_i Q_i - \bar Y\|_F^2$ over $\bar Y$ and all the $Q_i$. For
# fixed rotations the best $\bar Y$ is the average of the $Y_i Q_i$, and for a fixed $\bar Y$ the
# lemma gives the best rotations. Alternating the two can only lower the cost. Below full rank the
# problem is not convex, so we start from the arithmetic mean and take the minimum that is reached
# from there.
#
# (loose-reference)=
# The paper's text takes its tangent vectors at this mean. The authors' code takes them at the
# arithmetic mean, cut to rank $R$. The two are different points.

# %%
factors = first_factor + 0.5 * rng.standard_normal((50, n_channels, rank))
cohort = factors @ factors.mT
arithmetic = wasserstein.factor(cohort.mean(axis=0), rank)

costs, imbalances = {}, {}
for name, point in {
    "wasserstein": wasserstein.mean(cohort),
    "arithmetic": arithmetic @ arithmetic.T,
}.items():
    costs[name] = np.mean(wasserstein.distance(point, cohort) ** 2)
    imbalances[name] = np.linalg.norm(wasserstein.vectorise(cohort, point).mean(axis=0))
    print(
        f"{name}: mean squared distance {costs[name]:.4f}, mean tangent vector "
        f"{imbalances[name]:.1e}"
    )
assert costs["wasserstein"] < costs["arithmetic"]
assert imbalances["wasserstein"] < 1e-9 < imbalances["arithmetic"]

# %% [markdown]
# Only at the true mean do the tangent vectors balance. It is the library's default.
# `reference="arithmetic"` gives the other, which needs no iteration and is several times faster.
#
# ## Orthogonal, but not affine, invariance
#
# If $W$ is orthogonal, $W^\top Y$ is a factor of $W^\top S W$ and
# $\|W^\top (Y' Q - Y)\|_F = \|Y' Q - Y\|_F$. So rotating the sensors changes no distance. Any other
# $W$ stretches some directions more than others, and the distances with them.

# %%
rotation = ortho_group.rvs(n_channels, random_state=rng)
stretch = rotation * np.geomspace(0.2, 5, n_channels)
before = wasserstein.distance(cohort[:25], cohort[25:])
after = {}
for name, mixing in {"rotation": rotation, "stretch": stretch}.items():
    mixed = mixing.T @ cohort @ mixing
    after[name] = wasserstein.distance(mixed[:25], mixed[25:])
assert np.allclose(after["rotation"], before, rtol=1e-10, atol=0)
assert np.ptp(after["stretch"] / before) > 0.1  # not even one common factor

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(5.5, 3.2))
for (name, distances), shade in zip(after.items(), ["black", colour]):
    axes.scatter(before, distances, s=16, color=shade, label=f"after a {name}")
axes.set(xlabel="Distance before mixing (a.u.)", ylabel="Distance after mixing (a.u.)")
axes.legend()
plotting.show(figure, "Simulated. A rotation keeps every distance. A general mixing reorders them.")

# %% [markdown]
# ## No distance can have both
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
# Here is the limit for $P = 2$ and $R = 1$.

# %%
fixed, tilted = np.array([[1.0, 0], [0, 0]]), np.ones((2, 2))
epsilons = np.logspace(0, -6, 13)
squeezes = np.array([np.diag([1, epsilon]) for epsilon in epsilons])
assert (squeezes @ fixed @ squeezes == fixed).all()
limit = wasserstein.distance(fixed, squeezes @ tilted @ squeezes)
assert np.allclose(limit, epsilons, rtol=1e-6, atol=0)

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(5.5, 3.2))
axes.loglog(epsilons, limit, "o-", color=colour, label="Wasserstein: continuous")
axes.axhline(limit[0], color="black", linestyle="--", label="what invariance demands")
axes.set(xlabel=r"$\varepsilon$", ylabel=r"$d(S, S_\varepsilon)$")
axes.invert_xaxis()
axes.legend()
plotting.show(
    figure, "Computed example. Continuity sends the distance to zero; invariance would hold it."
)

# %% [markdown]
# ## Recap
#
# - The Wasserstein distance is the gap between the closest factors, found by one SVD. It exists at
#   every rank.
# - It is invariant to rotations of the sensors, but not to general mixing.
# - Below full rank, no continuous distance is affine invariant.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-wasserstein-diagonal
#
# Find the distance between two diagonal matrices, and the mean of $N$ of them.
# :::
#
# :::{solution} exercise-wasserstein-diagonal
# :class: dropdown
#
# The trace formula gives $d_W^2 = \sum_j (\sqrt{s_j} - \sqrt{s'_j})^2$. This is a Euclidean
# distance between square roots, so the mean has the entries
# $\big( \frac1N \sum_i \sqrt{s_{ij}} \big)^2$.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 2.2 and the appendix.
# - {cite:t}`bhatia2018` and {cite:t}`massart2018`: the distance and the quotient.
# - {cite:t}`bonnabel2009`: the impossibility result.
