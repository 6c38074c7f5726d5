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
# The propositions say when an error is zero. How fast does it grow as the data leave the ideal
# model? We repeat the paper's three experiments for two links, and add one on people of reduced
# rank. You need [the propositions](consistency.ipynb) and [the spatial
# filters](spatial_filters.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 100  # people in each simulated cohort, N
n_channels: int = 5  # sensors, P
n_sources: int = 2  # sources, Q
n_values: int = 5  # points along each curve; the paper has 10
n_seeds: int = 3  # cohorts behind each point
n_folds: int = 10  # of the cross-validation
deficient_channels: int = 12  # sensors in the rank experiment
most_removed: int = 3  # there, each person loses from 1 to this many directions

# %%
import numpy as np
import pandas as pd

import manifoldreg as mr
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

# %% tags=["remove-cell"]
as_described = (n_subjects, n_channels, n_sources, n_folds) == (100, 5, 2, 10) and n_seeds >= 3
as_described &= n_values >= 3 and (deficient_channels, most_removed) == (12, 3)
if not as_described:
    print("These are not the default sizes, so the text's claims are not checked.")

# %% [markdown]
# ## One experiment
#
# Each simulated cohort follows [the generative model](generative_model.ipynb), by default with 100
# people, five sensors and two sources. The source powers are uniform between 0 and 1, the weights
# $\alpha_j$ are Gaussian, and each person's noise has a random covariance of its own.
#
# The mixing is $A = \exp(\mu B)$, a matrix exponential, with a Gaussian $B$ of unit Frobenius norm.
# At $\mu = 0$ it is the identity, and each sensor is a source. So $\mu$ measures how far the mixing
# is from none.

# %%
data = simulate_covariances(n_subjects, n_channels, n_sources, mixing_distance=1)
data.mixing.round(1)

# %% [markdown]
# At $\mu = 1$ each sensor still sees mostly one signal. We compare four methods, and divide their
# errors by that of chance, so that cohorts with different weights can share a plot.

# %%
methods = ["identity+logdiag", "supervised+logdiag"]
methods += ["identity+wasserstein", "unsupervised+geometric"]


# %%
def relative_errors(X: np.ndarray, y: np.ndarray, names: list, rank: int | None) -> pd.Series:
    errors = mr.compare_methods(X, y, ["chance", *names], n_folds, rank).means()["mae"]
    return errors[["chance", *names]] / errors["chance"]


relative_errors(data.covariances, data.target, methods, None).round(3)

# %% [markdown]
# Under the log link, two methods are exact. One is the geometric, as
# {prf:ref}`proposition-geometric` promised. The other is `supervised+logdiag`, whose filters find
# the rows of $A^{-1}$ and so unmix the sources outright.

# %% tags=["remove-cell"]
first = relative_errors(data.covariances, data.target, methods, None)
assert not as_described or (first[methods] < 1e-6).tolist() == [False, True, False, True]

# %% [markdown]
# ## Three knobs
#
# Now we spoil the model in three ways, one at a time.
#
# 1. **Target noise.** Gaussian noise with the SD $\sigma$ is added to $y$. Age is not *only* a
#    matter of brain rhythms.
# 2. **Mixing distance.** $\mu$ grows from zero. In the other two experiments it is one.
# 3. **Mixing noise.** Each person gets their own mixing: $A$ plus Gaussian entries with the SD
#    $\sigma$. Heads differ in shape, and sit differently under the sensors.

# %%
knobs = {
    "target_noise": np.logspace(-2, 1, n_values),
    "mixing_distance": np.linspace(0, 3, n_values),
    "mixing_noise": np.logspace(-2.5, -0.2, n_values),
}

# %% [markdown]
# ## The log link

# %% tags=["hide-input"]
from manifoldreg import plotting
from manifoldreg.plotting.scores import plot_curves, show_curves


def sweep(link: str, knob: str) -> pd.DataFrame:
    tables, orthogonal = [], link == "sqrt" and knob != "mixing_distance"
    for seed in range(n_seeds):
        for value in knobs[knob]:
            options = {"link": link, "orthogonal": orthogonal, "seed": seed, knob: value}
            data = simulate_covariances(n_subjects, n_channels, n_sources, **options)
            errors = relative_errors(data.covariances, data.target, methods, None)
            tables.append(errors.reset_index().assign(value=value))
    return pd.concat(tables)


def draw(link: str) -> list[pd.DataFrame]:
    grid, tables = plotting.panels(3, (3.7, 2.9)), [sweep(link, knob) for knob in knobs]
    labels = [r"Target noise $\sigma$", r"Mixing distance $\mu$", r"Mixing noise $\sigma$"]
    for axes, table, label in zip(grid, tables, labels):
        plot_curves(axes, table, "value")
        axes.set(xlabel=label, xscale="log" if "noise" in label else "linear")
        axes.set(ylabel="Error / chance error", ylim=(-0.07, 1.15))
    show_curves(
        grid, f"Simulated, {link} link. Means over {n_seeds} cohorts, which the shading spans."
    )
    return [table.pivot_table("mae", "value", "method") for table in tables]


by_noise, by_distance, by_person = draw("log")

# %% tags=["remove-cell"]
logdiag, supervised, wasserstein, geometric = methods
if as_described:
    assert (by_noise.iloc[0][[supervised, geometric]] < 0.03).all()
    assert (by_noise.iloc[0][[logdiag, wasserstein]] > 0.05).all()
    assert (by_noise.iloc[-1] > 0.9).all()
    assert (by_distance[[supervised, geometric]] < 1e-6).all(axis=None)
    assert by_distance[logdiag].iloc[0] < 1e-6 and by_distance[logdiag].iloc[-1] > 0.3
    assert by_distance[wasserstein].min() > 0.05
    assert by_person[geometric].iloc[0] < 0.2 and (by_person.iloc[-1] > 0.6).all()

# %% [markdown]
# - **Target noise.** As the noise vanishes, so do the errors of the two exact methods. Wasserstein
#   and plain log power level off, at the error of a wrong model. With much noise, all are at
#   chance.
# - **Mixing distance.** The two exact methods ignore the mixing: their errors are zero at every
#   $\mu$, and their marks sit one inside the other. Plain log power is exact only at $\mu = 0$,
#   where sensors are sources.
# - **Mixing noise.** Once people differ in their mixing, no method is exact, and all drift towards
#   chance. Affine invariance protects against one unknown mixing, not against a different one for
#   each person.
#
# ## The square-root link
#
# Here the target follows the sources' amplitudes. In the first and third experiments the mixing is
# orthogonal, as {prf:ref}`proposition-wasserstein` asks. In the second it is general, to show what
# that assumption is worth.

# %% tags=["hide-input"]
by_noise, by_distance, by_person = draw("sqrt")

# %% tags=["remove-cell"]
if as_described:
    assert by_noise.iloc[0].idxmin() == by_person.iloc[0].idxmin() == wasserstein
    assert by_distance[wasserstein].iloc[0] < 1e-6 < by_distance[wasserstein].iloc[1]
    assert np.ptp(by_distance[geometric]) < 0.02 and np.ptp(by_distance[supervised]) < 0.02
    assert by_distance[geometric].min() > 0.05

# %% [markdown]
# Now the roles are swapped. Wasserstein leads while noise is low, and is exact at $\mu = 0$. It
# loses that, though only by a little, as the mixing stops being orthogonal. The geometric and
# supervised methods take a logarithm where a square root is wanted. So they are wrong for this
# link, but equally wrong at every $\mu$.
#
# ## People of reduced rank
#
# The paper is about reduced rank, yet its simulations are all at full rank. So we add a fourth
# experiment, with the log link. There are twelve sensors, and cleaning removes up to three
# directions. Either everyone loses the same three, or each person loses one to three that are
# slightly tilted from those.
#
# We vary the rank $R$ of the method. For the projections that is the number of filters, and for
# Wasserstein the number of components that each person keeps.
#
# With twelve sensors, this simulator's noise is far stronger than its sources, so the leading
# principal axes would hold next to nothing of them. We therefore multiply the sources' power by 16,
# which brings them near the level of the noise. That helps the unsupervised methods at low ranks.

# %% tags=["hide-input"]
ranks = np.unique(np.linspace(1, deficient_channels - most_removed, n_values).round().astype(int))
rank_methods = [
    "supervised+logdiag",
    "identity+wasserstein",
    "unsupervised+geometric",
    "supervised+geometric",
]


def rank_sweep(tilt: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = simulate_covariances(n_subjects, deficient_channels, n_sources, seed=seed)
    wobble = rng.standard_normal((n_subjects, deficient_channels, most_removed))
    artefacts = data.mixing[:, -most_removed:] + tilt * wobble
    if tilt:
        artefacts *= np.arange(most_removed) <= rng.integers(most_removed, size=(n_subjects, 1, 1))
    mixing = data.mixing * np.where(np.arange(deficient_channels) < n_sources, 4, 1)
    X = remove_directions(mixing @ data.latent @ mixing.T, artefacts)
    errors = {rank: relative_errors(X, data.target, rank_methods, rank) for rank in ranks.tolist()}
    return pd.concat(errors, names=["rank"]).reset_index()


grid, by_rank = plotting.panels(2, (3.7, 3)), []
for axes, (name, tilt) in zip(
    grid, {"Everyone cleaned alike": 0, "Own directions and ranks": 0.03}.items()
):
    table = pd.concat(rank_sweep(tilt, seed) for seed in range(n_seeds))
    by_rank.append(table.pivot_table("mae", "rank", "method"))
    plot_curves(axes, table, "rank")
    axes.set(
        title=name,
        xlabel="Rank $R$",
        xticks=ranks,
        ylabel="Error / chance error",
        ylim=(-0.07, 1.15),
    )
show_curves(
    grid,
    f"Simulated, log link. Means over {n_seeds} cohorts, which the shading spans. At the "
    "highest rank the two geometric methods are one model.",
)

# %% tags=["remove-cell"]
alike, own = by_rank
if as_described:
    assert alike[geometric].iloc[-1] < 1e-6 and alike[geometric].iloc[0] > 0.5
    assert alike[wasserstein].min() > 1e-2 and own.min(axis=None) > 1e-2
    assert alike[supervised].iloc[1] < alike[geometric].iloc[1] / 2

# %% [markdown]
# When everyone is cleaned alike, the geometric model is exact at the full remaining rank, and
# Wasserstein never is. Unsupervised filters need many dimensions to hold the sources, while
# supervised filters find them first. When people are cleaned differently, nothing is exact at any
# rank.
#
# ## Recap
#
# - Each embedding is exact under its own link. The geometric embedding and the supervised filters
#   both ignore a common mixing.
# - Differences in mixing or cleaning between people limit them all.
# - These are our own draws. On the authors' draws and with their protocol, the test suite
#   reproduces the 80 scores that they published for the first two experiments.
# - All of these experiments keep the noise in its own directions. [The next lesson](noise.ipynb)
#   does not.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-simulations-size
#
# Without noise, how many training people does the geometric model need to be exact? Work it out for
# 20 sensors and two sources, and try a cohort on each side of your answer.
# :::
#
# :::{solution-start} exercise-simulations-size
# :class: dropdown
# :::
#
# The tangent vectors span $Q$ dimensions for the sources and $(P - Q)(P - Q + 1)/2$ for the noise
# block, and the constant adds one. That makes 174. Nine tenths of a cohort are for training, so 100
# people are too few and 250 are enough.

# %%
by_size = {}
for size in (100, 250):
    data = simulate_covariances(size, 20, 2)
    errors = relative_errors(data.covariances, data.target, methods[-1:], None)
    by_size[size] = errors.iloc[-1]
    print(f"{size} people: {by_size[size]:.2g} of chance")

# %% [markdown]
# With too few people the right weights exist, but the data do not single them out. Real cohorts are
# always on that side: they have thousands of features for each band.

# %% tags=["remove-cell"]
assert n_folds != 10 or by_size[250] < 1e-4 < 0.01 < by_size[100]

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-simulations-floor
#
# In the first experiment, what is the lowest error that any method could have, for a given
# $\sigma$?
# :::
#
# :::{solution} exercise-simulations-floor
# :class: dropdown
#
# A method that knew the sources and the weights would still miss by the added noise. The mean
# absolute value of Gaussian noise is $\sigma \sqrt{2 / \pi}$, about $0.8\, \sigma$.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 4.1.
