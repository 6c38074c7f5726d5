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
# # When the noise is everywhere
#
# The propositions assume that the {ref}`noise keeps to its own directions <assumption-noise>`, so
# that a matrix can separate it from the sources. No real recording is like that. What is left of
# the method when we drop the assumption? And is projection then still the best cure for a low rank?
# You need [the propositions](consistency.ipynb) and [the spatial filters](spatial_filters.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 200  # people in each simulated cohort
n_seeds: int = 3  # cohorts behind each point

# %%
import numpy as np
import pandas as pd

import manifoldreg as mr
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

# %% [markdown]
# ## Noise in every sensor
#
# Every sensor has electronics, and they hiss. If each adds independent noise of power $\sigma^2$,
# the covariance becomes
#
# $$
# C_i = A E_i A^\top + \sigma^2 I .
# $$
#
# This noise fills all $P$ directions, the sources' among them. Unmix it, and see what a hundredth
# of a unit does to two sources with the powers 4 and 0.1.

# %%
A = np.array([[1.0, 0.8], [0.6, 1.0]])
C = A @ np.diag([4.0, 0.1]) @ A.T + 0.01 * np.eye(2)
unmixed = np.linalg.inv(A) @ C @ np.linalg.inv(A).T
print(unmixed.round(3))

# %% [markdown]
# Two things have gone wrong. The matrix is no longer diagonal, which was step 2 of the proof. And
# the weak source seems half as strong again as it is. Its pattern is close to the other's, so
# unmixing must take a small difference of large signals, and that magnifies the noise.

# %% tags=["remove-cell"]
assert 1.4 < unmixed[1, 1] / 0.1 < 1.6 and abs(unmixed[0, 1]) > 0.01

# %% [markdown]
# So even with the true $A$ we would get $\log(p + c)$ in place of $\log p$, with a floor $c$ that
# depends on the noise. Below that floor, a source can do what it likes unseen.

# %% tags=["hide-input"]
from manifoldreg import plotting
from manifoldreg.plotting.scores import plot_curves, show_curves

(axes,) = plotting.panels(1, (4.6, 3.2))
true = np.logspace(-3, 1, 100)
for hiss, line in zip((0, 0.001, 0.01), ["-", "--", ":"]):
    floor = hiss * np.linalg.inv(A.T @ A)[1, 1]
    axes.loglog(true, true + floor, line, label=rf"$\sigma^2$ = {hiss}")
axes.set(xlabel="True power of source 2 (a.u.)", ylabel="Power after unmixing (a.u.)")
axes.legend()
plotting.show(
    axes, "Computed example. Sensor noise bends the straight line that the regression relies on."
)

# %% [markdown]
# Now a whole cohort, with five sensors and the log link. We give the noise as a share of the
# sensors' mean power.


# %%
def with_sensor_noise(share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    data = simulate_covariances(n_subjects, mixing_distance=3, seed=seed)
    mean_power = np.linalg.trace(data.covariances).mean() / 5
    return data.covariances + share * mean_power * np.eye(5), data.target


# %% tags=["hide-input"]
from collections.abc import Callable

methods = [
    "identity+logdiag",
    "supervised+logdiag",
    "identity+wasserstein",
    "unsupervised+geometric",
]


def sweep(make: Callable, values: list, methods: list[str]) -> pd.DataFrame:
    """Each method's error as a share of chance, for each value and seed."""
    rows = {}
    for value in values:
        for seed in range(n_seeds):
            errors = mr.compare_methods(*make(value, seed), ["chance", *methods], 5).means()["mae"]
            rows[value, seed] = errors[methods] / errors["chance"]
    return pd.concat(rows, names=["value", "seed"]).reset_index()


table = sweep(with_sensor_noise, [1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1], methods)
hissing = table.pivot_table("mae", "value", "method")
print(f"With 1% of noise, the geometric error is {hissing.loc[0.01, methods[-1]]:.2f} of chance.")
(axes,) = plotting.panels(1, (4.4, 3.1))
plot_curves(axes, table, "value")
axes.set(xscale="log", xlabel="Sensor noise / mean power", ylabel="Error / chance error")
show_curves([axes], f"Simulated. Means over {n_seeds} cohorts, which the shading spans.")

# %% tags=["remove-cell"]
as_described, geometric = (n_subjects, n_seeds) == (200, 3), hissing[methods[-1]]
if as_described:
    assert geometric[1e-6] < 0.01 and 0.1 < geometric[0.01] < hissing.loc[0.01, methods[0]]
    assert abs(geometric[1] - hissing.loc[1, methods[2]]) < 0.1

# %% [markdown]
# A little noise is enough to end exactness. The geometric model stays ahead of plain log power, but
# its lead over Wasserstein melts away as the noise grows.
#
# ## More sources than sensors
#
# The brain does not stop at $P$ sources. With more of them than sensors, $A$ is a wide matrix and
# has no inverse. With two sensors, a filter can be blind to one unwanted source, but not to two.

# %%
wide = np.array([[1.0, 0.8, -0.5], [0.6, 1.0, 1.0]])
np.array([1.0, -0.8]) @ wide

# %% [markdown]
# The filter that silences the second source hears the third louder than the first. To see the
# effect on prediction, we keep five sensors and a target that depends on two sources, and add more
# and more others.


# %%
def with_sources(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    mixing, powers = rng.standard_normal((5, count)), rng.lognormal(size=(n_subjects, count))
    return (mixing * powers[:, None]) @ mixing.T, np.log(powers[:, 0] / powers[:, 1])


# %% tags=["hide-input"]
table = sweep(with_sources, [4, 5, 6, 8, 12, 20, 40], methods)
crowded = table.pivot_table("mae", "value", "method")
(axes,) = plotting.panels(1, (4.4, 3.1))
plot_curves(axes, table, "value")
axes.axvline(5, color="grey", linestyle=":")
axes.set(xscale="log", xlabel="Sources, for 5 sensors", ylabel="Error / chance error")
axes.set_xticks(crowded.index, crowded.index)
axes.minorticks_off()
show_curves([axes], f"Simulated. Means over {n_seeds} cohorts, which the shading spans.")

# %% tags=["remove-cell"]
geometric = crowded[methods[-1]]
if as_described:
    assert geometric[[4, 5]].max() < 1e-6 and geometric[6] > 0.05
    assert (geometric < crowded[methods[0]]).all() and geometric[40] > 0.7

# %% [markdown]
# Up to five sources the geometric model is exact. One more ends that, and with many, little is left
# for any method to find. On average the geometric model still does better than log power at every
# count. So in practice the propositions are a reason to try the method, and no promise about its
# error.
#
# ## Shrinkage or projection?
#
# Sensor noise has one good side: it makes every matrix positive definite. That suggests another
# cure for a low rank. **Shrinkage** adds noise on purpose, by moving each covariance a share
# $\gamma$ of the way to a multiple of the identity.


# %%
def shrink(X: np.ndarray, share: float) -> np.ndarray:
    size = X.shape[-1]
    mean_power = np.linalg.trace(X)[..., None, None] / size
    return (1 - share) * X + share * mean_power * np.eye(size)


# %% [markdown]
# There is a reason to distrust it. Take two singular matrices whose subspaces differ, and see what
# decides their distance.

# %%
from manifoldreg.geometry.geometric import distance

pair = np.array([np.diag([1.0, 0.0]), np.full((2, 2), 0.5)])
for share in (1e-2, 1e-6, 1e-10):
    print(f"Shrunk by {share:.0e}, they are {distance(*shrink(pair, share)):.1f} apart.")

# %% [markdown]
# The distance is whatever we make it. But projection has faults of its own when subspaces differ,
# so let the errors decide. We take eight sensors and eight sources, remove the last two from each
# person, and [tilt](spatial_filters.ipynb) the removed directions more and more. Projection keeps
# six filters. Shrinkage keeps all eight sensors.


# %%
def tilted(tilt: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    mixing, powers = rng.standard_normal((8, 8)), rng.lognormal(size=(n_subjects, 8))
    artefacts = mixing[:, -2:] + tilt * rng.standard_normal((n_subjects, 8, 2))
    X = remove_directions((mixing * powers[:, None]) @ mixing.T, artefacts)
    return X, np.log(powers[:, 0] / powers[:, 1])


# %% tags=["hide-input"]
from functools import partial


def shrunk(tilt: float, seed: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    X, y = tilted(tilt, seed)
    return shrink(X, share), y


tilts = [0, 0.03, 0.1, 0.3, 0.6]
tables = {"projected": sweep(tilted, tilts, ["unsupervised+geometric"])}
for share in (1e-4, 1e-2, 1e-1):
    tables[f"shrunk by {share:g}"] = sweep(
        partial(shrunk, share=share), tilts, ["identity+geometric"]
    )
cures = pd.DataFrame({name: own.groupby("value")["mae"].mean() for name, own in tables.items()})
plotting.show_table(
    cures.rename_axis(None).rename(lambda tilt: f"tilt {tilt:g}").round(2),
    f"Simulated. The geometric embedding's error as a share of chance, over {n_seeds} cohorts.",
)

# %% tags=["remove-cell"]
if as_described:
    assert cures.loc[0].idxmin() == "projected" and cures.loc[0, "projected"] < 1e-6
    assert (cures.loc[[0.3, 0.6]].idxmin(axis=1) != "projected").all()

# %% [markdown]
# With no tilt, projection is exact and shrinkage only adds an error. With a large tilt, enough
# shrinkage wins clearly. It is a sound method, then, with one more number to choose, and the best
# amount changes from row to row. Picking it from such a table would flatter it: choose it inside
# the training set.
#
# The library stores covariances unshrunk, because shrinkage cannot be chosen well once it has been
# applied, and it hides the rank. To use it, pass `shrink(X, share)` to the method
# `identity+geometric`.
#
# ## Recap
#
# - Sensor noise, or one source too many, ends the exactness of every method.
# - The geometric model degrades gradually, and here stays ahead of log power.
# - Projection is best when people share a subspace. Shrinkage can beat it when they do not.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-noise-linear
#
# With the link $f(p) = p$ and the Euclidean embedding, how many sources can five sensors handle
# exactly? Is it five?
# :::
#
# :::{solution-start} exercise-noise-linear
# :class: dropdown
# :::
#
# $C_i = \sum_j p_{ij}\, a_j a_j^\top$ is linear in the powers, and has 15 different entries. So up
# to 15 powers can be solved for, although no filter can isolate any of them.

# %%
by_count = {}
for count in (15, 16):
    rng = np.random.default_rng(0)
    mixing, powers = rng.standard_normal((5, count)), rng.lognormal(size=(200, count))
    X = (mixing * powers[:, None]) @ mixing.T
    by_count[count] = mr.compare_methods(X, powers[:, 0], ["identity+euclidean"]).means()
    print(f"{count} sources: an error of {by_count[count]['mae'].item():.0e}")

# %% tags=["remove-cell"]
assert by_count[15]["mae"].item() < 1e-4 < 1e-2 < by_count[16]["mae"].item()

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-noise-subtract
#
# If we knew $\sigma^2$, could we subtract $\sigma^2 I$ and be exact again?
# :::
#
# :::{solution} exercise-noise-subtract
# :class: dropdown
#
# With infinitely long recordings, yes. With real ones, each estimate scatters around its true
# value. In directions that hold mostly noise, the difference would often be negative, and have no
# logarithm.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 1: the assumption.
