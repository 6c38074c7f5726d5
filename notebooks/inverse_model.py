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
# # The inverse model
#
# How well can we predict when we *do* know the head? The paper's gold standard uses an MRI scan to
# estimate the power of the cortex itself, and regresses on that. It is the method `source`, which
# the others try to match without a scan. You need [the generative model](generative_model.ipynb),
# and ridge regression from the [primer](primer.ipynb). To run it on a cohort, use
# [`source_power`](source_power.ipynb).

# %% tags=["parameters", "hide-input"]
n_subjects: int = 100  # people to simulate
seed: int = 0  # of the simulation

# %%
import mne
import numpy as np

import manifoldreg as mr

mne.set_log_level("error")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The forward model
#
# From a distance, a small active patch of cortex acts like a **current dipole**: a tiny arrow of
# current, at right angles to the surface. We place $Q$ of them all over the cortex. Given the shape
# of the head and its position under the sensors, physics gives each dipole's pattern. This is the
# **forward model**.
#
# The patterns are the columns of the **gain** $G$, and the sensors measure $x = G s + n$, with
# noise $n$. So $G$ is the mixing matrix, computed instead of unknown. We use a **template** head,
# an average of many scans called fsaverage.

# %% tags=["hide-input"]
import pandas as pd

from manifoldreg import plotting
from manifoldreg.plotting.head import plot_cortex
from manifoldreg.plotting.scores import plot_curves
from manifoldreg.simulation import head
from manifoldreg.simulation.lifespan import region_averaging, simulate_lifespan
from manifoldreg.source.anatomy import template_anatomy, template_trans
from manifoldreg.source.inverse import dipole_power, minimum_norm

info = head.magnetometer_info().copy()
info["dev_head_t"] = mne.transforms.Transform("meg", "head", head.random_position(rng))
sphere = mne.make_sphere_model(head.CENTRE, head_radius=None)
forward = mne.make_forward_solution(info, template_trans(), template_anatomy().sources, sphere)
fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
gain = fixed["sol"]["data"].astype(float)
print(f"The gain has {gain.shape[0]} sensors and {gain.shape[1]:,} dipoles.")

# %% tags=["remove-cell"]
assert gain.shape == (102, 8196)

# %% [markdown]
# ## The inverse
#
# With far more dipoles than sensors, many currents explain the same measurement. The smallest case
# has one sensor, which sees one dipole twice as well as another, and reads 5.

# %%
G, x = np.array([[2.0, 1.0]]), np.array([5.0])
np.linalg.pinv(G) @ x

# %% [markdown]
# The currents $(2.5, 0)$ and $(0, 5)$ would explain it too, and so would every point on the line
# between. The pseudo-inverse picks the one nearest to zero, which is called the **minimum norm**.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (3.8, 3.6))
angles = np.linspace(0, 2 * np.pi, 200)
axes.plot(np.sqrt(5) * np.cos(angles), np.sqrt(5) * np.sin(angles), ":", color="grey")
axes.axline((2.5, 0), (0, 5), color="black", label="explains the reading")
axes.plot(2, 1, "o", color=plotting.COLOURS["source"], markersize=9, label="minimum norm")
axes.set(
    xlabel="Near dipole (a.u.)",
    ylabel="Far dipole (a.u.)",
    xlim=(-2.6, 4),
    ylim=(-2.6, 4),
    aspect="equal",
)
axes.figure.legend(loc="outside upper center")
plotting.show(axes, "Computed example. The estimate is where the smallest circle touches the line.")

# %% tags=["remove-cell"]
assert np.allclose(np.linalg.pinv(G) @ x, [2, 1])

# %% [markdown]
# Note its bias: it credits the dipole that the sensor sees better, whichever one was really active.
#
# Real measurements are noisy, so we should not explain them exactly. First we whiten $x$ and $G$ by
# the covariance of the noise, which comes from a recording of the **empty room**, so that the noise
# is equal in all directions. Then we trade fit against size. It is ridge regression again, with
# dipoles for weights.
#
# :::{prf:lemma} The minimum-norm estimate
# :label: lemma-tikhonov
#
# For $\lambda > 0$, the minimiser of $\|x - G s\|^2 + \lambda \|s\|^2$ is $\hat s = W x$, with
#
# $$
# W = G^\top (G G^\top + \lambda I_P)^{-1}.
# $$
# :::
#
# :::{prf:proof}
# The cost is strictly convex, and its gradient vanishes where
# $(G^\top G + \lambda I_Q)\, s = G^\top x$. Since
# $(G^\top G + \lambda I_Q)\, G^\top = G^\top (G G^\top + \lambda I_P)$, putting $s = W x$ solves
# that equation, and only a $P \times P$ matrix is inverted.
# :::
#
# The rows of $W$ are [spatial filters](spatial_filters.ipynb). So a dipole's power is $w^\top C w$,
# and the covariance is all we need. We make up a noise covariance and a signal.

# %%
hiss = 1e-14 * rng.standard_normal((102, 500))
signals = 1e-9 * gain[:, ::50] @ rng.standard_normal((164, 500)) + hiss
noise, covariance = hiss @ hiss.T / 500, signals @ signals.T / 500

# %% [markdown]
# Following MNE, we set $\lambda$ to a ninth of the mean eigenvalue of $G G^\top$.

# %%
whitener = np.linalg.inv(np.linalg.cholesky(noise))
G = whitener @ gain
penalty = np.trace(G @ G.T) / 102 / 9
W = G.T @ np.linalg.inv(G @ G.T + penalty * np.eye(102)) @ whitener
power = np.sum(W @ covariance * W, axis=1)


# %% tags=["hide-input"]
def for_mne(matrix: np.ndarray) -> mne.Covariance:
    return mne.Covariance(matrix, info.ch_names, bads=[], projs=[], nfree=500)


operator = mne.minimum_norm.make_inverse_operator(
    info, forward, for_mne(noise), fixed=True, depth=None, use_cps=False
)
# MNE's default method is dSPM, which rescales each dipole.
theirs = mne.minimum_norm.apply_inverse_cov(
    for_mne(covariance), info, operator, lambda2=1 / 9, method="MNE"
)
difference = np.abs(theirs.data[:, 0] / power - 1).max()
print(f"The largest relative difference from MNE, over all dipoles, is {difference:.0e}.")

# %% tags=["remove-cell"]
assert difference < 1e-4
assert np.linalg.norm(minimum_norm(gain, noise) - W) < 1e-9 * np.linalg.norm(W)

# %% [markdown]
# Our five lines and MNE agree. A cleaned recording lies in a subspace, so the library also
# restricts $G$ and the noise to that subspace first.
#
# ## Power in regions
#
# Neighbouring dipoles get nearly the same estimate, so we average their power in regions. The paper
# uses the 448 of {cite:t}`khan2018`, and our simulation uses 448 patches of its own. The features
# are the logarithms of these averages, and ridge regression does the rest.

# %%
lifespan = simulate_lifespan(n_subjects, seed=seed)
regional = lifespan.source_power(error_mm=0)
regional.shape

# %% [markdown]
# That is people, bands and regions. In this simulation, every region has about the same true power.
# The estimate does not:

# %% tags=["hide-input"]
typical = 1e12 * np.sqrt(np.median(regional[:, 3], axis=0))
figure = plot_cortex({"alpha": typical}, lifespan.cohort.regions, "Estimated amplitude (pA·m)")
plotting.show(
    figure,
    "Simulated. The median over people. The cortex is inflated to open its folds; lateral is "
    "from the outside, and medial from the midline.",
)

# %% [markdown]
# It is strongest near the sensors and weakest deep in the middle. This **depth bias** is the bias
# of our 2×2 example. If it were the same factor for everyone, the logarithm and the regression's
# constant would absorb it. But it depends on where the head sits. Give one and the same brain
# twenty different positions, each known exactly:

# %%
estimates = []
for position in lifespan.positions[:20]:
    own = head.magnetometer_gain(position, *head.cortex())
    estimates.append(region_averaging() @ dipole_power((own @ own.T)[None], own)[0])
wobble = np.median(np.log(estimates).std(axis=0))
print(f"A typical region's log power varies with an SD of {wobble:.2f}.")

# %% tags=["remove-cell"]
assert wobble > 0.01 and typical.max() > 3 * typical.min()

# %% [markdown]
# The brain did not change, so that variation is noise in the features. For scale, ten years of age
# change the log power of an affected region by 0.15 in this simulation.
#
# ## What a misplaced head costs
#
# The scan and the MEG are made in different machines. Aligning them is called **coregistration**;
# it is partly done by hand, and can be off by some millimetres. We imitate that by moving each head
# at random before computing its inverse.

# %%
X, age = lifespan.cohort.covariances, lifespan.cohort.participants["age"]
results = {}
for error in (0, 3, 10, 20):
    power = lifespan.source_power(error) if error else regional
    results[error] = mr.compare_methods(X, age, ["chance", "source"], source_power=power)
    print(f"{error} mm: {results[error].means().loc['source', 'mae']:.1f} years")

# %% tags=["hide-input"]
scores = pd.concat(result.scores.assign(error=error) for error, result in results.items())
(axes,) = plotting.panels(1, (5, 3.2))
plot_curves(axes, scores, "error")
axes.set(
    xlabel="Misplacement along each axis (SD, mm)",
    ylabel="Mean absolute error (years)",
    ylim=(0, None),
)
axes.legend(loc="lower right", ncols=2)
plotting.show(
    axes,
    "Simulated. Rotations have half as many degrees as there are millimetres. The shading "
    "spans ten folds.",
)

# %% tags=["remove-cell"]
by_error = scores.query("method == 'source'").groupby("error")["mae"]
if (n_subjects, seed) == (100, 0):
    assert abs(by_error.mean()[0] - by_error.mean()[3]) < by_error.std()[0]
    assert by_error.mean()[20] > by_error.mean()[0] + 2

# %% [markdown]
# Between 0 and 3 mm the difference is smaller than the spread of the folds, and may have either
# sign. The estimate is blurred over centimetres anyway. Large errors do cost years. [The age
# benchmark](age_benchmark.ipynb) uses 3 mm.
#
# The simulation is kind to this method in another way: everyone has the template's cortex, and the
# inverse knows it.
#
# ## Recap
#
# - The minimum-norm inverse is ridge regression from sensors to dipoles.
# - It needs the stored covariances, a model of the head and a noise covariance. The library has it
#   for MEG only.
# - Its estimate is blurred and biased, by an amount that depends on the position of the head.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-inverse-model-gain
#
# The source features are log powers after spatial filters. What can these filters do that the
# supervised ones cannot?
# :::
#
# :::{solution} exercise-inverse-model-gain
# :class: dropdown
#
# They differ from person to person, following each head's shape and position. Learned filters are
# the same for everyone, so they suffer when the mixing varies.
# :::
#
# :::{exercise}
# :label: exercise-inverse-model-blur
#
# Switch on one dipole alone, without noise. How many dipoles get at least a tenth of the highest
# estimated power?
# :::
#
# :::{solution-start} exercise-inverse-model-blur
# :class: dropdown
# :::

# %%
spread = (W @ gain[:, 1000]) ** 2
print(f"{np.sum(spread > spread.max() / 10)} dipoles")

# %% [markdown]
# With 102 sensors, at most 102 independent numbers can come out, so 8,196 dipoles cannot be told
# apart.

# %% tags=["remove-cell"]
assert np.sum(spread > spread.max() / 10) > 10

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`hamalainen1984`: the estimate.
# - {cite:t}`sabbagh2019`, section 4.2 and the appendix.
