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
# # 19. When does the geometry help?
#
# The paper's method beats log power on some cohorts, and loses to it on others. What decides the
# outcome? We vary three things, one at a time: the number of subjects, the directions that
# preprocessing removes, and the sensor noise. On the way we meet two more treatments of
# rank-deficient covariances, shrinkage and completion. You need [the lesson on the highest
# rank](multiscale.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 200  # training subjects, where their number is not varied
n_seeds: int = 5  # cohorts behind each point

# %%
import numpy as np
import pandas as pd

import manifoldreg as mr
from manifoldreg.geometry.completion import complete, completion_reference
from manifoldreg.simulation import remove_directions

# %% [markdown]
# ## Shrinkage
#
# A rank-deficient covariance has no logarithm. The paper's cure is to project it onto fewer
# dimensions. Another common cure is **shrinkage**, a form of **regularisation**, which moves each
# covariance a share $\gamma$ of the way towards a multiple of the identity.


# %%
def shrink(X: np.ndarray, share: float) -> np.ndarray:
    mean_power = np.linalg.trace(X)[..., None, None] / X.shape[-1]
    return (1 - share) * X + share * mean_power * np.eye(X.shape[-1])


# %% [markdown]
# The amount of shrinkage matters greatly. Take two singular matrices with different ranges, and see
# what decides their distance.

# %%
from manifoldreg.geometry.geometric import distance

pair = np.array([np.diag([1.0, 0.0]), np.full((2, 2), 0.5)])
for share in (1e-2, 1e-6, 1e-10):
    print(f"Shrunk by {share:.0e}, they are {distance(*shrink(pair, share)):.1f} apart.")

# %% [markdown]
# So $\gamma$ is a **hyperparameter**, which must be tuned. Picking it by the test error would be
# **data leakage**: the test subjects would have helped to build the model. We therefore tune it by
# cross-validation within the training subjects. When the test subjects come from cross-validation
# too, this is called **nested cross-validation**. Tuning needs the unshrunk matrices, which is why
# the library stores covariances unshrunk.

# %%
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

steps = [("shrink", FunctionTransformer(shrink)), *mr.make_regressor("geometric", "identity").steps]
grid = {"shrink__kw_args": [{"share": share} for share in (1e-4, 1e-2, 1e-1, 0.5)]}
shrinkage = GridSearchCV(Pipeline(steps), grid, cv=3, scoring="neg_mean_absolute_error")

# %% [markdown]
# ## Completion
#
# When SSP, ICA or the interpolation of a bad channel removes a direction, the brain's activity in
# that direction is *missing*. A logarithm reads it as a power of almost zero. **Completion** treats
# it as missing data instead, and fills it in from what was observed. Incomplete covariances have
# also been studied by {cite:t}`yger2020` and {cite:t}`hippert2021`.
#
# Take two channels, of which the second was removed. The subject's first channel has the power
# $c = 4$. In the other subjects, the covariance is typically proportional to the matrix
#
# $$
# M = \begin{pmatrix} 1 & 0.5 \\ 0.5 & 1 \end{pmatrix}.
# $$
#
# Under $M$, the regression of the second channel on the first is $x_2 = 0.5\, x_1 + e$, and the
# residual $e$ has the variance $1 - 0.5^2 = 0.75$. This subject's first channel has $s = 4$ times
# the typical power, so we assume the same of the residual. Then
#
# $$
# \operatorname{cov}(x_1, x_2) = 0.5 \cdot 4 = 2, \qquad
# \operatorname{var}(x_2) = 0.5^2 \cdot 4 + 4 \cdot 0.75 = 4 .
# $$

# %%
observed, missing = np.diag([4.0, 0.0]), np.array([[0.0], [1.0]])
typical = np.array([[1.0, 0.5], [0.5, 1.0]])
print(complete(observed[None], [missing], typical)[0].round(6))

# %% tags=["remove-cell"]
assert np.allclose(complete(observed[None], [missing], typical)[0], [[4, 2], [2, 4]])

# %% [markdown]
# The general case is the same regression. Let the $r$ orthonormal columns of $U$ span the subject's
# range, so that $c = U^\top C U$ is what was observed, and $G = U^\top M U$ is what is typical
# there. The regression of all channels on the observed signal has the coefficients
# $K = M U G^{-1}$, and leaves a residual with the covariance $M - K U^\top M$. Adding the explained
# part and the scaled residual gives
#
# $$
# C_\text{completed} = K c K^\top + s\, (M - K U^\top M), \qquad s = (\det c / \det G)^{1/r} .
# $$
#
# The library learns $M$ from the training subjects. It starts from the mean of their
# trace-normalised covariances, and replaces it twice by the mean of their completions.
#
# Completion has two properties that make it safe. First, **it keeps what was observed**: since
# $U^\top K = I$, we have $U^\top C_\text{completed}\, U = c$. We check this on random matrices that
# each lack two random directions.

# %%
rng = np.random.default_rng(0)
signals = rng.standard_normal((30, 6, 50))
absent = np.linalg.qr(rng.standard_normal((30, 6, 2)))[0]
own = remove_directions(signals @ signals.mT, absent)
filled = complete(own, absent, completion_reference(own, absent))

# %%
changed = np.abs(remove_directions(filled, absent) - own).max() / own.max()
print(f"The observed part changes by {changed:.0e}.")
print(f"The rank rises from 4 to {np.linalg.matrix_rank(filled).min()}.")

# %% [markdown]
# Second, **it does nothing when all subjects share one range**. Then $M$ has that range too, so
# $K = U$ and the residual is zero. In that case the paper's guarantee holds unchanged.

# %%
same = np.broadcast_to(absent[0], absent.shape)
shared = remove_directions(signals @ signals.mT, same)
added = np.abs(complete(shared, same, completion_reference(shared, same)) - shared).max()
print(f"The matrices change by {added / shared.max():.0e}.")

# %% tags=["remove-cell"]
assert changed < 1e-10 and (np.linalg.matrix_rank(filled) == 6).all()
assert added < 1e-8 * shared.max()

# %% [markdown]
# The method `completed+geometric` completes each covariance, and then proceeds as the paper does.
#
# ## The experiment
#
# Each simulated cohort has 16 sensors and 30 sources, with random patterns and log-normal powers.
# The target is a weighted sum of the log powers of four sources. Sensor noise is given as a share
# of the mean power.


# %%
def mixture(size: int, noise: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    mixing, logs = rng.standard_normal((16, 30)), rng.normal(0, 0.5, (size, 30))
    X = (mixing * np.exp(logs)[:, None]) @ mixing.T
    X += noise * np.linalg.trace(X).mean() / 16 * np.eye(16)
    return X, logs[:, :4] @ [1.0, -1.0, 0.5, -0.5]


# %% [markdown]
# Preprocessing removes some artefact directions. Their patterns are similar in all subjects, but
# not identical, so each subject has their own projector. The last 200 subjects are the test
# subjects.


# %%
def draw(seed: int, subjects: int = n_subjects, removed: int = 0, noise: float = 0.01) -> tuple:
    rng = np.random.default_rng(seed)
    X, y = mixture(subjects + 200, noise, rng)
    if removed:
        common = rng.standard_normal((16, removed))
        X = remove_directions(X, common + 0.3 * rng.standard_normal((len(X), 16, removed)))
    return X[:-200], y[:-200], X[-200:], y[-200:]


# %%
models = {
    "log power": mr.make_regressor("logdiag", "identity"),
    "the paper's method": mr.make_regressor("geometric"),
    "shrinkage": shrinkage,
    "completion": mr.make_regressor("geometric", "completed"),
    "multiscale": mr.make_regressor("multiscale"),
}


# %%
def relative_errors(X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray) -> dict:
    chance = np.abs(y_test - y.mean()).mean()
    predictions = {name: model.fit(X, y).predict(X_test) for name, model in models.items()}
    return {name: np.abs(own - y_test).mean() / chance for name, own in predictions.items()}


# %% tags=["hide-input"]
from functools import cache

from manifoldreg import plotting

methods = ["identity+logdiag", "unsupervised+geometric", "identity+geometric"]
methods += ["completed+geometric", "unsupervised+multiscale"]
styles = dict(zip(models, map(plotting.method_style, methods)))
styles["shrinkage"] = {"color": "#0072B2", "marker": "v"}


@cache
def errors_of(seed: int, **settings: float) -> dict:
    return relative_errors(*draw(seed, **settings))


def vary(parameter: str, values: list, label: str, caption: str) -> pd.DataFrame:
    """Plot the errors against one parameter of `draw`, and return their means."""
    usual = {"subjects": n_subjects, "removed": 0, "noise": 0.01}
    rows = {
        (place, seed): errors_of(seed, **usual | {parameter: value})
        for place, value in enumerate(values)
        for seed in range(n_seeds)
    }
    errors = pd.DataFrame(rows).T.groupby(level=0)
    (axes,) = plotting.panels(1, (4.3, 3.2))
    for number, (name, style) in enumerate(styles.items()):
        places = np.arange(len(values)) + 0.05 * (number - 2)
        bars = errors.sem()[name]
        axes.errorbar(places, errors.mean()[name], bars, label=name, markersize=5, **style)
    axes.set_xticks(range(len(values)), [f"{value:g}" for value in values])
    axes.set(xlabel=label, ylabel="Error / chance error", ylim=(0, 1.05))
    plotting.show_curves(
        [axes], f"Simulated. {caption} The bars are one standard error over {n_seeds} cohorts."
    )
    return errors.mean().set_axis(values)


# %% [markdown]
# ### The number of subjects

# %% tags=["hide-input"]
by_size = vary(
    "subjects",
    [25, 50, 100, 200],
    "Training subjects",
    "No direction is removed, and the sensor noise is 1%.",
)

# %% tags=["remove-cell"]
as_described, paper = (n_subjects, n_seeds) == (200, 5), "the paper's method"
if as_described:
    assert (by_size[paper] < by_size["log power"]).all()
    assert by_size[paper][200] < by_size["log power"][200] / 2 and by_size[paper][25] > 0.6
    assert np.allclose(by_size[paper], by_size["completion"])
    assert by_size["log power"].min() > 0.75

# %% [markdown]
# Every sensor here records all sources, so the sensors' powers cannot separate them, and log power
# stays close to chance. The geometric methods can separate them. They lead even with 25 subjects,
# but they have 136 features, and need about 100 subjects to approach their best error. Nothing is
# missing from these covariances, so completion is the same model as the paper's method.
#
# ### Directions that preprocessing removes

# %% tags=["hide-input"]
by_removed = vary(
    "removed",
    [0, 1, 2, 4],
    "Directions removed from each subject",
    f"There are {n_subjects} training subjects, and the sensor noise is 1%.",
)

# %% tags=["remove-cell"]
if as_described:
    assert by_removed[paper][2] > 2 * by_removed[paper][0]
    assert (by_removed.loc[1:].idxmin(axis=1) == "completion").all()
    assert (by_removed[["shrinkage", "multiscale"]].sub(by_removed[paper], axis=0).abs() < 0.1).all(
        axis=None
    )

# %% [markdown]
# Removing two directions from each subject more than doubles the error of the paper's method.
# Completion recovers part of that loss, and it is the best method whenever something is missing.
# Tuned shrinkage and the multiscale model hardly differ from the paper's method here. The
# multiscale model works by moving weight to the leading principal components, and in this
# simulation the target's sources are spread over all components.
#
# ### Sensor noise

# %% tags=["hide-input"]
by_noise = vary(
    "noise",
    [0.01, 0.1, 1, 10],
    "Sensor noise / mean power",
    f"There are {n_subjects} training subjects, and no direction is removed.",
)

# %% tags=["remove-cell"]
if as_described:
    assert (by_noise[paper] < by_noise["log power"] - 0.2).all()
    assert by_noise[paper][10] > by_noise[paper][0.01]

# %% [markdown]
# Sensor noise that is the same in all subjects does not change the order of the methods. It
# raises the errors of the geometric methods, but they stay ahead of log power. These covariances
# are exact, though. In a short recording, strong noise would also add sampling error.
#
# ## Which method to use when
#
# One simulation cannot settle the choice, so the table also draws on [the age
# benchmark](age_benchmark.ipynb), [the real study](real_study.ipynb) and [the other real
# datasets](real_eeg.ipynb).
#
# :::{list-table}
# :header-rows: 1
#
# * - your situation
#   - first choice
#   - the evidence
# * - You do not know yet
#   - [`unsupervised+multikernel`](../book/multikernel.md)
#   - It is best on both real age cohorts, never last on the other real tasks, and it tolerates a
#     faulty recording.
# * - Single sensors show the effect directly
#   - `identity+logdiag`
#   - It has few features to learn. It is close to the best in the age benchmark and for the MMSE.
# * - Many subjects, mixed sources and one common subspace
#   - `unsupervised+geometric`, the paper's method
#   - See the first experiment. Multiscale does equally well there.
# * - SSP, ICA or interpolation removed different directions from each subject
#   - `completed+geometric`
#   - See the second experiment. The real evidence rests on one
#     dataset. Exclude faulty recordings first, because completion does not shrink
#     outliers.
# * - Rank-deficient data, and a library that needs full rank
#   - shrinkage, tuned within the training set
#   - It does about as well as projection in the second experiment.
# :::
#
# Choose the method before you see the test scores, or report every method that you tried.
#
# ## Recap
#
# - The geometry helps when the sources are mixed at the sensors, and there are enough subjects for
#   its many features.
# - A different projector for each subject is what harms the paper's method most.
# - Completion fills in the removed directions by regression. It keeps what was observed, and does
#   nothing when all subjects share one range.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-when-it-helps-same
#
# Is the harm done by removing directions, or by removing *different* directions? Remove the same
# four directions from all subjects, and compare the errors with the second figure.
# :::
#
# :::{solution-start} exercise-when-it-helps-same
# :class: dropdown
# :::

# %%
X, y, X_test, y_test = draw(seed=0)
four = np.random.default_rng(0).standard_normal((16, 4))
alike = relative_errors(remove_directions(X, four), y, remove_directions(X_test, four), y_test)
print(pd.Series(alike).round(2).to_string())

# %% [markdown]
# The paper's method loses some information with the four directions, but it does much better than
# with a different projector for each subject.

# %% tags=["remove-cell"]
assert not as_described or alike[paper] < by_removed[paper][4] - 0.2

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-when-it-helps-scale
#
# Multiply one subject's covariance by a constant $a$. Show that its completion is multiplied by $a$
# too. What would go wrong without the factor $s$?
# :::
#
# :::{solution} exercise-when-it-helps-scale
# :class: dropdown
#
# $K$ does not depend on $c$, so the first term is multiplied by $a$. The determinant of $c$ is
# multiplied by $a^r$, so $s$ is multiplied by $a$ as well. Without $s$, the residual would have the
# same power in a weak recording as in a strong one, and the result would depend on the unit of the
# data.
# :::
#
# ## References
#
# - {cite:t}`yger2020` and {cite:t}`hippert2021`: covariances with missing channels.
