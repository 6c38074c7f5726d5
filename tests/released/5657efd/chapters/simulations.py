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
# # Simulations
#
# How fast do the methods degrade as the data leave the ideal model? We repeat the paper's three
# experiments for two links, and add one on rank-deficient people. The chapter runs in under a
# minute.

# %% tags=["parameters"]
n_subjects: int = 100  # people in each simulated cohort, N
n_channels: int = 5  # sensors, P
n_sources: int = 2  # sources, Q
n_values: int = 5  # points along each curve; the paper has 10
n_seeds: int = 3  # cohorts behind each point
n_folds: int = 10  # of the cross-validation
deficient_channels: int = 12  # sensors in the rank experiment
most_removed: int = 3  # there, each person loses from 1 to this many directions

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.plotting.scores import plot_curves
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

plotting.use_style()

# %% [markdown]
# ## The set-up
#
# The mixing is $A = \exp(\mu B)$, with a Gaussian $B$ of unit Frobenius norm, so $\mu$ is a
# distance from the identity. Source powers are uniform on $(0, 1)$, the weights $\alpha_j$ are
# Gaussian, and the noise block is a random covariance. We turn three knobs, one at a time:
#
# 1. **Target noise**: Gaussian noise of standard deviation $\sigma$ is added to $y$.
# 2. **Mixing distance**: $\mu$ grows from zero. In the other two experiments it is one.
# 3. **Mixing noise**: each person gets their own mixing, $A$ plus Gaussian entries of standard
#    deviation $\sigma$.
#
# For the square-root link, $A$ is orthogonal in the first and third experiments, as
# {prf:ref}`proposition-wasserstein` asks. In the second it is general, to show what that assumption
# is worth. Errors are divided by chance error, so that cohorts with different weights can share a
# plot.
#
# The text reads the curves at the default sizes, and the assertions check it there. With other
# sizes the curves may rightly differ, as the exercise shows.

# %%
as_described = (n_subjects, n_channels, n_sources, n_folds) == (100, 5, 2, 10) and n_seeds >= 3
as_described &= n_values >= 3 and (deficient_channels, most_removed) == (12, 3)
if not as_described:
    print("These are not the default sizes, so the text's claims are not checked.")


# %%
def relative_errors(
    X: np.ndarray, y: np.ndarray, methods: list[str], rank: int | None = None
) -> pd.DataFrame:
    result = mr.compare_methods(X, y, ["chance", *methods], n_folds, rank)
    errors = result.scores.groupby("method", sort=False)["mae"].mean()
    return (errors / errors["chance"]).reset_index()


# %%
methods = [
    "identity+logdiag",
    "supervised+logdiag",
    "identity+wasserstein",
    "unsupervised+geometric",
]
knobs = {
    "target_noise": np.logspace(-2, 1, n_values),
    "mixing_distance": np.linspace(0, 3, n_values),
    "mixing_noise": np.logspace(-2.5, -0.2, n_values),
}


def sweep(link: str, knob: str) -> pd.DataFrame:
    tables, orthogonal = [], link == "sqrt" and knob != "mixing_distance"
    for seed in range(n_seeds):
        for value in knobs[knob]:
            options = {"link": link, "orthogonal": orthogonal, "seed": seed, knob: value}
            data = simulate_covariances(n_subjects, n_channels, n_sources, **options)
            tables.append(
                relative_errors(data.covariances, data.target, methods).assign(value=value)
            )
    return pd.concat(tables)


def curve(table: pd.DataFrame, method: str, x: str = "value") -> np.ndarray:
    return table[table["method"] == method].groupby(x)["mae"].mean().to_numpy()


# %% tags=["hide-input"]
def draw(panels: dict[str, pd.DataFrame], link: str) -> None:
    figure, grid = plt.subplots(1, 3, figsize=(7.6, 3.8), sharey=True)
    labels = [r"Target noise $\sigma$", r"Mixing distance $\mu$", r"Mixing noise $\sigma$"]
    for axes, table, label in zip(grid, panels.values(), labels):
        plot_curves(axes, table, "value")
        axes.set(xlabel=label, xscale="log" if "noise" in label else "linear")
    grid[0].set_ylabel("Error / chance error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    plotting.show(
        figure, f"Simulated, {link} link. Means over {n_seeds} seeds; bands span the seeds."
    )


# %% [markdown]
# ## The log link

# %%
log_link = {knob: sweep("log", knob) for knob in knobs}
draw(log_link, "log")

geometric, wasserstein, logdiag = (
    "unsupervised+geometric",
    "identity+wasserstein",
    "identity+logdiag",
)
by_noise, by_distance, by_person = log_link.values()
if as_described:
    assert curve(by_noise, geometric)[0] < 0.1 * curve(by_noise, wasserstein)[0] + 0.02
    assert curve(by_distance, geometric).max() < 1e-6
    assert curve(by_distance, logdiag)[0] < 1e-6 and curve(by_distance, logdiag)[-1] > 0.3
    assert curve(by_person, geometric)[0] < 0.2 < curve(by_person, geometric)[-1]

# %% [markdown]
# - **Left.** The geometric error vanishes with the noise. Wasserstein and plain log-diag level off,
#   at the error of a wrong model.
# - **Middle.** The geometric error is zero at every $\mu$. Plain log-diag is exact only at
#   $\mu = 0$, where sensors are sources. Supervised filters unmix the sources, so log-diag after
#   them is exact too; its curve lies under the geometric one.
# - **Right.** Once people differ in their mixing, no method is exact, and all drift towards chance.
#
# ## The square-root link

# %%
sqrt_link = {knob: sweep("sqrt", knob) for knob in knobs}
draw(sqrt_link, "square-root")

by_noise, by_distance, by_person = sqrt_link.values()
if as_described:
    assert curve(by_noise, wasserstein)[0] < curve(by_noise, geometric)[0]
    assert curve(by_distance, wasserstein)[0] < 1e-6 < curve(by_distance, wasserstein)[1]
    assert np.ptp(curve(by_distance, geometric)) < 0.02
    assert curve(by_person, wasserstein)[0] < curve(by_person, geometric)[0]

# %% [markdown]
# Now the roles are swapped. Wasserstein leads while noise is low, and is exact at $\mu = 0$. It
# loses that as the mixing stops being orthogonal. The geometric model is wrong for this link, but
# equally wrong at every $\mu$.
#
# ## Rank-deficient people
#
# The paper is about reduced rank, yet its simulations are all at full rank. So we let each person
# lose a few directions, near a common set of artefacts, and vary the number of filters $R$ up to
# the lowest rank. For Wasserstein, $R$ is the number of components that each person keeps. The link
# is $\log$.

# %%
lowest_rank = deficient_channels - most_removed
ranks = np.unique(np.linspace(1, lowest_rank, n_values).round().astype(int)).tolist()
rank_methods = ["supervised+logdiag", wasserstein, geometric, "supervised+geometric"]


def rank_sweep(tilt: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = simulate_covariances(n_subjects, deficient_channels, n_sources, seed=seed)
    artefacts = data.mixing[:, -most_removed:] + tilt * rng.standard_normal(
        (n_subjects, deficient_channels, most_removed)
    )
    if tilt:
        artefacts *= np.arange(most_removed) <= rng.integers(most_removed, size=(n_subjects, 1, 1))
    gains = np.where(np.arange(deficient_channels) < n_sources, 4, 1)  # as strong as the noise
    mixing = data.mixing * gains
    X = remove_directions(mixing @ data.latent @ mixing.T, artefacts)
    return pd.concat(
        relative_errors(X, data.target, rank_methods, rank).assign(rank=rank) for rank in ranks
    )


settings = {"Everyone cleaned alike": 0.0, "Own directions, own ranks": 0.03}
by_rank = {
    name: pd.concat(rank_sweep(tilt, seed) for seed in range(n_seeds))
    for name, tilt in settings.items()
}
alike, own = by_rank.values()
if as_described:
    assert curve(alike, geometric, "rank")[-1] < 1e-6 and curve(alike, geometric, "rank")[0] > 0.5
    assert curve(alike, wasserstein, "rank").min() > 1e-2
    assert min(curve(own, method, "rank").min() for method in rank_methods) > 1e-2

# %% tags=["hide-input"]
figure, grid = plt.subplots(1, 2, figsize=(7.2, 3.9), sharey=True)
for axes, (name, table) in zip(grid, by_rank.items()):
    plot_curves(axes, table, "rank")
    axes.set(title=name, xlabel="Rank $R$", xticks=ranks)
grid[0].set_ylabel("Error / chance error")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
plotting.show(figure, f"Simulated, log link. Means over {n_seeds} seeds; bands span the seeds.")

# %% [markdown]
# When everyone is cleaned alike, the geometric model is exact at the full remaining rank, and
# Wasserstein never is. Unsupervised filters need many dimensions to hold the sources, while
# supervised filters find them first. When people are cleaned differently, nothing is exact at any
# rank. The best rank then depends on the data, and should be
# [chosen inside the training folds](benchmark.ipynb).
#
# ## Recap
#
# - Each embedding wins under its own link, and only the geometric one ignores the mixing.
# - Differences in mixing or cleaning between people limit them all.
# - These are our own draws. On the authors' draws and with their protocol, the test suite
#   reproduces the 80 scores that they published for the first two experiments.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-simulations-size
#
# Without noise, how many training subjects does the geometric model need to be exact? Try
# `n_channels = 20`.
# :::
#
# :::{solution} exercise-simulations-size
# :class: dropdown
#
# The tangent vectors span $Q$ dimensions for the sources and $(P - Q)(P - Q + 1)/2$ for the noise
# block, and the intercept adds one. With $P = 20$ and $Q = 2$ that makes 174, more than the 90 in a
# training fold. The right weights exist, but the data do not single them out, and the error in
# the middle panel no longer vanishes.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 4.1.
