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
# # The generative model
#
# Why should a covariance matrix say anything about a person, and why is it seldom of full rank? We
# build one from simulated time series, and find the sources' powers hidden in it. The chapter runs
# in a few seconds.

# %% tags=["parameters"]
n_subjects: int = 100  # people to simulate, N
n_samples: int = 5000  # time samples for each, T
seed: int = 0  # of the simulation

# %%
import matplotlib.pyplot as plt
import numpy as np

from manifoldreg import plotting
from manifoldreg.geometry.matrices import numerical_rank

plotting.use_style()
rng = np.random.default_rng(seed)

# %% [markdown]
# ## Sensors see mixtures
#
# Electric and magnetic fields add up, and at the frequencies of brain rhythms they reach the
# sensors without delay. So each of $Q$ sources contributes its time course, times a fixed vector
# that says how strongly each of $P$ sensors sees it. That vector is the source's **pattern**.
#
# :::{prf:definition} Linear mixing
# :label: definition-mixing
#
# The signal of person $i$ is
#
# $$
# x_i(t) = A^s s_i(t) + A^n \nu_i(t) = A\, \eta_i(t),
# $$
#
# where the $Q$ columns of $A^s$ are the patterns of the sources $s_i$, and the $P - Q$ columns of
# $A^n$ those of the noise $\nu_i$. The **mixing matrix** $A = [A^s, A^n]$ is invertible, unknown,
# and the same for everyone.
# :::
#
# Take five sensors and two rhythms, at 10 and 21 Hz. People differ in the rhythms' **powers**
# $p_{ij}$, their mean squares over time, and in how their noise is correlated.

# %%
n_channels, n_sources, sfreq = 5, 2, 200
mixing = rng.standard_normal((n_channels, n_channels))
powers = rng.lognormal(0, 0.8, (n_subjects, n_sources))
noise_factors = 0.4 * (np.eye(3) + 0.2 * rng.standard_normal((n_subjects, 3, 3)))


def latent_signals(subject: int, length: int) -> np.ndarray:
    """The sources above the noise: eta, of shape (P, length)."""
    phases = 2 * np.pi * np.outer([10, 21], np.arange(length)) / sfreq
    phases += np.cumsum(rng.normal(0, 0.1, phases.shape), axis=1)
    sources = np.sqrt(2 * powers[subject, :, None]) * np.sin(phases)
    return np.vstack([sources, noise_factors[subject] @ rng.standard_normal((3, length))])


# %% tags=["hide-input"]
second = latent_signals(0, sfreq)
figure, grid = plt.subplots(1, 2, figsize=(7.2, 3.2))
panels = {
    r"Hidden: $\eta(t)$": (second, ["source 1", "source 2", "noise 1", "noise 2", "noise 3"]),
    r"Measured: $x(t) = A\,\eta(t)$": (mixing @ second, [f"sensor {k}" for k in range(1, 6)]),
}
for axes, (title, (signals, names)) in zip(grid, panels.items()):
    offsets = -2 * np.abs(signals).max() * np.arange(n_channels)
    axes.plot(np.arange(sfreq) / sfreq, signals.T + offsets, color="black", linewidth=0.8)
    axes.set(title=title, xlabel="Time (s)", yticks=offsets, yticklabels=names)
plotting.show(figure, "Simulated. One second of one person, in arbitrary units.")

# %% [markdown]
# Every sensor carries some of each rhythm and some noise. None shows a source alone.
#
# ## The covariance keeps the powers
#
# Stack $T$ samples as the columns of $X_i$. Band-passed signals have no mean, so their covariance
# is $C_i = X_i X_i^\top / T$.
#
# :::{prf:lemma} The covariance of a mixture
# :label: lemma-covariance
#
# If the sources are uncorrelated with each other and with the noise, then as $T$ grows
#
# $$
# C_i \to A E_i A^\top, \qquad
# E_i = \begin{pmatrix} \operatorname{diag}(p_{i1}, \dots, p_{iQ}) & 0 \\ 0 & N_i \end{pmatrix},
# $$
#
# where $N_i$ is the covariance of the noise.
# :::
#
# :::{prf:proof}
# Since $x x^\top = A \eta \eta^\top A^\top$ and $A$ does not change with time, the average of
# $x x^\top$ is $A E_i A^\top$, with $E_i$ the average of $\eta \eta^\top$. An entry of $E_i$ that
# pairs a source with anything but itself is a covariance that we assumed to be zero. The entry that
# pairs source $j$ with itself is $p_{ij}$.
# :::


# %%
def covariance(signals: np.ndarray) -> np.ndarray:
    return signals @ signals.T / signals.shape[1]


latent = np.zeros((n_subjects, n_channels, n_channels))
latent[:, [0, 1], [0, 1]] = powers
latent[:, 2:, 2:] = noise_factors @ noise_factors.mT
expected = mixing @ latent @ mixing.T

lengths, gaps = np.array([100, 1_000, 10_000, 100_000]), []
for length in lengths:
    draws = [covariance(mixing @ latent_signals(0, length)) for _ in range(20)]
    gaps.append(np.linalg.norm(draws - expected[0], axis=(1, 2)).mean())
slope = np.polyfit(np.log(lengths), np.log(gaps), 1)[0]
print(f"The distance from C to A E A^T falls like T^{slope:.2f}.")
assert -0.6 < slope < -0.4

# %% tags=["hide-input"]
figure, grid = plt.subplots(1, 3, figsize=(7.4, 2.6))
for axes, title, name, matrix in zip(
    grid, ["$E$", r"$A E A^\top$"], ["Latent signal", "Sensor"], [latent[0], expected[0]]
):
    top = np.abs(matrix).max()
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-top, vmax=top, extent=(0.5, 5.5, 5.5, 0.5))
    axes.set(title=title, xlabel=name, xticks=[1, 3, 5], yticks=[1, 3, 5])
    figure.colorbar(image, shrink=0.6)
grid[2].loglog(lengths, gaps / np.linalg.norm(expected[0]), "o-")
grid[2].set(xlabel="Samples $T$", ylabel="Relative error of $C$")
plotting.show(
    figure, "Simulated. The latent and sensor covariances (a.u.), and the estimate's error."
)

# %% [markdown]
# The estimate closes in at the usual rate of $1/\sqrt{T}$. In $E$ the powers sit on the diagonal.
# In $C$ they are spread over every entry.
#
# ## The target
#
# We suppose that the target, age for instance, depends on the powers through an increasing **link**
# $f$:
#
# $$
# y_i = \sum_{j=1}^{Q} \alpha_j\, f(p_{ij}).
# $$
#
# Brain power varies between people by factors rather than by amounts, which makes $f = \log$ the
# usual choice {cite:p}`buzsaki2014`. The obvious features are then the sensors' log powers, the
# *log-diag* of $C_i$. Compare them with what we would use if we knew $A$: the diagonal of
# $A^{-1} C_i A^{-\top}$.

# %%
target = np.log(powers) @ [1.0, -1.0]
covariances = np.array(
    [covariance(mixing @ latent_signals(i, n_samples)) for i in range(n_subjects)]
)
unmixing = np.linalg.inv(mixing)

fitted = {}
for name, matrices in {
    "Sensors": covariances,
    "Unmixed": unmixing @ covariances @ unmixing.T,
}.items():
    design = np.column_stack([np.log(np.diagonal(matrices, 0, 1, 2)), np.ones(n_subjects)])
    fitted[name] = design @ np.linalg.lstsq(design, target)[0]
residuals = {name: np.abs(values - target).mean() for name, values in fitted.items()}
assert residuals["Unmixed"] < residuals["Sensors"] / 10

# %% tags=["hide-input"]
figure, grid = plt.subplots(1, 2, figsize=(6.4, 3), sharey=True)
for axes, (name, values) in zip(grid, fitted.items()):
    axes.scatter(target, values, s=12, color=plotting.COLOURS["logdiag"])
    axes.set(title=f"{name}: mean residual {residuals[name]:.3f}", xlabel="Target (a.u.)")
grid[0].set_ylabel("Best linear fit (a.u.)")
plotting.show(figure, "Simulated. A least-squares fit to log powers, before and after unmixing.")

# %% [markdown]
# Sensor powers miss, even on the people they were fitted to: a sensor's power is a sum over
# sources, and the logarithm of a sum is not a sum of logarithms. Unmixing cures that, but finding
# $A$ takes an MRI and a model of the head. The next chapters get the same result without ever
# finding it.
#
# ## Why cleaning lowers the rank
#
# To remove an artefact with pattern $u$, of unit length, we multiply the signal by the projector
# $I - u u^\top$. Nothing is then left along $u$, so $u$ is an eigenvector of the new covariance
# with eigenvalue zero. The average reference of EEG does this with $u \propto (1, \dots, 1)$.
# Dropping an independent component, interpolating a channel and Maxwell filtering all make some
# channels linear functions of the others, to the same effect.

# %%
spectra = {}
for removed in range(3):
    artefacts = np.linalg.qr(rng.standard_normal((n_channels, removed)))[0]
    projector = np.eye(n_channels) - artefacts @ artefacts.T
    # Files hold single-precision samples, which sets the floor under the eigenvalues.
    stored = (projector @ mixing @ latent_signals(0, n_samples)).astype(np.float32)
    cleaned = covariance(stored.astype(float))
    spectra[removed] = np.abs(np.linalg.eigvalsh(cleaned))[::-1]
    assert numerical_rank(cleaned) == n_channels - removed

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(5.5, 3.2))
for removed, values in spectra.items():
    axes.semilogy(range(1, 6), (values / values[0]).clip(1e-18), "o-", label=f"{removed} removed")
axes.axhline(1e-9, color="grey", linestyle=":", label="rank tolerance")
axes.set(xlabel="Eigenvalue number", ylabel="Eigenvalue / largest", xticks=range(1, 6))
axes.legend()
plotting.show(
    figure, "Simulated. Each direction that is removed sends one eigenvalue to the floor."
)

# %% [markdown]
# The lost eigenvalues are rounding error, not exact zeros. The **numerical rank** counts the
# eigenvalues above a tolerance, which must be relative to the largest, since units are arbitrary.
# Each person has their own artefacts, so people differ both in rank and in the subspace that is
# left.
#
# ## Recap
#
# - Linear mixing gives $C_i = A E_i A^\top$, with the source powers on the diagonal of $E_i$.
# - The target is linear in $f(p_{ij})$, but not in the sensors' log powers.
# - Cleaning leaves matrices of reduced rank, in subspaces that differ between people.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-generative-scale
#
# Show that the covariances cannot tell us the length of a pattern. Does that matter when
# $f = \log$?
# :::
#
# :::{solution} exercise-generative-scale
# :class: dropdown
#
# Multiply column $j$ of $A$ by $c$ and divide everyone's $p_{ij}$ by $c^2$: no $C_i$ changes. With
# $f = \log$, every target shifts by the same $-2 \alpha_j \log c$, which the intercept of a
# regression absorbs.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, sections 1 and 3.1.
# - {cite:t}`hamalainen1993`: why the mixing is linear.
