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
# # The source baseline
#
# How well can we predict when we *do* know the head? The paper's gold standard estimates the power
# of the cortex itself from an MRI, and regresses on that. This chapter derives the estimate, and
# adds it to a stored MEG cohort, where the benchmark picks it up as the method `source`.
#
# ```sh
# manifoldreg run source_power -p cohort OUT -p subjects_dir FREESURFER \
#     -p trans 'trans/{subject}-trans.fif'
# ```
#
# With no parameters it studies a simulated cohort, and runs in about a minute.

# %% tags=["parameters"]
cohort: str | None = None  # a stored MEG cohort; none studies a simulated one
subjects_dir: str | None = None  # FreeSurfer's folder; people who are not in it get the template
trans: str | None = None  # coregistrations, like 'trans/{subject}-trans.fif'
empty_room: str | None = None  # like 'noise/{subject}.fif'; none takes Cam-CAN's, or white noise
annotation: str = "aparc_sub"  # a name in fsaverage/label, the path of an lh.*.annot, or builtin
lambda2: float = 1 / 9  # the regularisation
n_jobs: int = 1  # people processed at once; -1 for one on each core
scheduler: str | None = None  # the address of a Dask scheduler, in place of n_jobs
overwrite: bool = False  # recompute source power that was made with other settings
n_subjects: int = 100  # people to simulate when there is no cohort

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.parameters import parse
from manifoldreg.plotting.head import plot_cortex
from manifoldreg.plotting.scores import plot_curves
from manifoldreg.simulation import head
from manifoldreg.simulation.lifespan import simulate_lifespan
from manifoldreg.source.anatomy import template_anatomy, template_trans
from manifoldreg.source.building import build_source_power
from manifoldreg.source.inverse import minimum_norm

plotting.use_style()
mne.set_log_level("error")
rng = np.random.default_rng(0)

# %% [markdown]
# ## The forward model
#
# Place $Q$ current dipoles on the cortex, each normal to it. Given the shape of the head and its
# position under the sensors, Maxwell's equations give each dipole's pattern. These are the columns
# of the **gain** $G$, and $x = G s + n$. The template here is built from the fsaverage surfaces
# that MNE and nilearn ship.

# %%
info = head.magnetometer_info().copy()
info["dev_head_t"] = mne.transforms.Transform("meg", "head", head.random_position(rng))
sphere = mne.make_sphere_model(head.CENTRE, head_radius=None)
forward = mne.make_forward_solution(info, template_trans(), template_anatomy().sources, sphere)
gain = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)["sol"]["data"].astype(
    float
)
print(f"The gain has {gain.shape[0]} sensors and {gain.shape[1]:,} dipoles.")
assert gain.shape == (102, 8196)

# %% [markdown]
# ## The inverse
#
# With far more dipoles than sensors, many currents explain the same measurement. First whiten $x$
# and $G$ by the noise covariance, taken from an empty room, so that the noise is equal in all
# directions. Then prefer the smallest current that fits.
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
# We follow MNE in setting $\lambda$ to `lambda2` times the mean eigenvalue of $G G^\top$. The rows
# of $W$ are spatial filters, so a dipole's power is $w^\top C w$, and the covariance is all we
# need.

# %%
draws = 1e-14 * rng.standard_normal((102, 500))
noise = draws @ draws.T / 500
signals = 1e-9 * gain[:, ::50] @ rng.standard_normal((gain[:, ::50].shape[1], 500)) + draws
covariance = signals @ signals.T / 500

whitener = np.linalg.inv(np.linalg.cholesky(noise))
whitened = whitener @ gain
gram = whitened @ whitened.T
filters = whitened.T @ np.linalg.inv(gram + np.trace(gram) / 102 / 9 * np.eye(102)) @ whitener
power = np.sum(filters @ covariance * filters, axis=1)
assert np.linalg.norm(minimum_norm(gain, noise) - filters) < 1e-9 * np.linalg.norm(filters)


# %%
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
assert difference < 1e-4

# %% [markdown]
# The formula and MNE agree. A cleaned recording lies in a subspace, so the library restricts $G$
# and the noise to that subspace first.
#
# ## Power in regions
#
# Neighbouring dipoles get nearly the same estimate, so we average their power in regions. The paper
# uses the 448 of `aparc_sub`. The simulation uses 448 patches of our own, which
# `annotation = "builtin"` also selects. The features are the logarithms of these averages, and
# ridge regression does the rest.

# %%
if cohort is None:
    lifespan = simulate_lifespan(n_subjects)
    people, regional = lifespan.cohort, lifespan.source_power()
else:
    notes = build_source_power(
        cohort,
        subjects_dir=subjects_dir,
        trans=trans,
        empty_room=empty_room,
        annotation=annotation,
        lambda2=lambda2,
        overwrite=parse("overwrite", overwrite, "bool"),
        n_jobs=n_jobs,
        scheduler=scheduler,
    )
    print(*notes, sep="\n")
    people = mr.load_cohort(cohort)
    regional = people.source_power
print(f"Source power has shape {regional.shape}: people, bands, regions.")

# %% tags=["hide-input"]
band = "alpha" if "alpha" in people.bands else next(iter(people.bands))
typical = np.nanmedian(regional[:, list(people.bands).index(band)], axis=0)
figure = plot_cortex({band: 1e12 * np.sqrt(typical)}, people.regions, "Estimated amplitude (pA·m)")
plotting.show(figure, f"{people.label}. The median over people, on the inflated template.")

# %% [markdown]
# The estimate is strongest near the sensors and weakest on the medial walls, whatever the true
# sources. That is the known bias of a minimum norm. It is a constant factor for each region, which
# the logarithm and the intercept absorb.
#
# ## What a misplaced head costs
#
# An inverse that was given the simulation's own forward model would flatter the method. Real
# coregistration is off by some millimetres, so we move the head at random before computing each
# person's inverse. The benchmark uses 3 mm along each axis. This experiment needs the truth, so it
# runs only on the simulated cohort.

# %%
if cohort is None:
    X, ages, scores = people.covariances, people.participants["age"], []
    for error in (0, 3, 10, 20):
        result = mr.compare_methods(
            X, ages, ["chance", "source"], source_power=lifespan.source_power(error)
        )
        scores.append(result.scores.assign(error=error))
    scores = pd.concat(scores)
    means = scores.query("method == 'source'").groupby("error")["mae"].mean()
    print(", ".join(f"{mae:.1f} years at {error} mm" for error, mae in means.items()))
    assert means[0] < means[20] < scores.query("method == 'chance'")["mae"].mean()

# %% tags=["hide-input"]
if cohort is None:
    figure, axes = plt.subplots(figsize=(5.8, 3.2))
    plot_curves(axes, scores, "error")
    axes.set(
        xlabel="Coregistration error along each axis (SD, mm)",
        ylabel="Mean absolute error (years)",
        ylim=(0, None),
    )
    axes.legend(loc="lower right")
    plotting.show(
        figure,
        "Simulated. Rotations have half as many degrees as there are mm. Bands span the folds.",
    )

# %% [markdown]
# The estimate is blurred over centimetres anyway, so the cost of a few millimetres is lost in the
# spread of the folds, while large errors cost much. The simulation is still kind to this method:
# everyone has the template's cortex, and the inverse knows it.
#
# ## Recap
#
# - The minimum-norm inverse is ridge regression from sensors to dipoles.
# - Source power needs only the stored covariances, a head model and a noise covariance.
# - It is resumable and parallel, like the covariances. It supports MEG only.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-source-gain
#
# The source features are a log-diag after spatial filters. What can these filters do that the
# supervised ones cannot?
# :::
#
# :::{solution} exercise-source-gain
# :class: dropdown
#
# They differ from person to person, following each head's shape and position. Learned filters are
# the same for everyone, so they suffer when the mixing varies.
# :::
#
# ## References
#
# - {cite:t}`hamalainen1984`: the estimate. {cite:t}`khan2018`: the 448 regions.
