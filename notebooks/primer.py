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
# # A primer on signals and prediction
#
# What is in a brain recording, why do we reduce it to a few matrices, and how do we tell whether a
# prediction from them is any good? This lesson needs linear algebra, and nothing about brains or
# machine learning.

# %% tags=["parameters"]
seed: int = 0  # of the simulations

# %%
import numpy as np

rng = np.random.default_rng(seed)

# %% [markdown]
# ## What MEG and EEG measure
#
# Nerve cells signal with small electric currents. In the **cortex**, the folded outer sheet of the
# brain, many cells lie side by side. When tens of thousands of them are active together, their
# currents add up to something that can be measured outside the head. We call such a patch a
# **source**.
#
# - **Electroencephalography (EEG)** measures the voltage that the currents cause on the scalp, with
#   electrodes in a cap. A clinic typically uses 19, and a laboratory up to 256. The signals are
#   some tens of microvolts.
# - **Magnetoencephalography (MEG)** measures the currents' magnetic field, with a few hundred
#   sensors in a rigid helmet. The field is some hundreds of femtotesla (1 fT is $10^{-15}$ T),
#   about a hundred million times weaker than the Earth's. The simplest kind of MEG sensor is a
#   **magnetometer**.
#
# In both, each **sensor**, or **channel**, gives one number a few hundred times a second. So a
# recording is a matrix $X$ with a row for each of $P$ sensors and a column for each of $T$ moments.
# No sensor sees one source alone: each sees a mixture of all of them. It also sees **artefacts**,
# which are signals from anything but the brain, such as the eyes, the heart and the mains.
#
# In this book people are recorded **at rest**: they sit still for some minutes and do nothing. From
# that we try to predict one fact about each of them, the **target**. The usual one is age. It is
# known anyway, but a model of healthy ageing lets us ask whether a patient's brain looks older than
# it is.
#
# ## Rhythms and bands
#
# Here is a toy signal for one EEG channel. It has a background in which slow waves are stronger
# than fast ones, and a rhythm of about ten cycles a second, or 10 Hz.

# %% tags=["hide-input"]
import pandas as pd
from scipy import signal

from manifoldreg import plotting
from manifoldreg.cleaning.bands import PAPER_BANDS
from manifoldreg.plotting.matrices import plot_ellipse

sfreq, length = 250, 250 * 300
hertz = np.fft.rfftfreq(length, 1 / sfreq).clip(0.1)
shape = np.sqrt(1 / hertz + 2 * np.exp(-((hertz - 10) ** 2)))
trace = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * shape)
trace *= 20 / trace.std()

left, right = plotting.panels(2, (3.8, 3))
left.plot(np.arange(2 * sfreq) / sfreq, trace[: 2 * sfreq], linewidth=0.8)
left.set(xlabel="Time (s)", ylabel="Voltage (µV)")
frequencies, density = signal.welch(trace, sfreq, nperseg=4 * sfreq)
right.loglog(frequencies[2:-2], density[2:-2], linewidth=1)
for number, (low, high) in enumerate(PAPER_BANDS.values()):
    right.axvspan(low, high, color=["#f4f4f4", "#dcdcdc"][number % 2], zorder=0)
right.text(11, 0.97, "alpha", ha="center", va="top", transform=right.get_xaxis_transform())
right.set(xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)", xlim=(0.5, 120), ylim=(None, 400))
plotting.show(
    [left, right],
    "Simulated. Two seconds of one channel, and the spectrum of five minutes. The stripes are "
    "the nine bands.",
)

# %% [markdown]
# The **power** of a signal is its mean square. The **spectrum**, in the second panel, shows how
# that power is shared among frequencies. The rhythm comes and goes in the trace, and is a plain
# peak in the spectrum. Real brains at rest have such a peak, called the alpha rhythm.
#
# Rhythms of different frequencies come from different places, and change differently with age. So
# we study them apart. A **band** is a range of frequencies, and a **band-pass filter** removes from
# a signal everything outside it. We use the nine bands of {cite:t}`sabbagh2019`, which from here on
# is "the paper".

# %% tags=["hide-input"]
edges = pd.DataFrame(PAPER_BANDS, index=["from (Hz)", "to (Hz)"]).T
plotting.show_table(edges, "Quoted from Sabbagh et al. (2019). The nine bands.")

# %% [markdown]
# A signal that is sampled $n$ times a second holds no frequency above $n/2$, so slowly sampled
# recordings have fewer bands.
#
# ## Why covariances
#
# Two people at rest share no clock. What one brain does at second 37 has nothing to do with what
# the other does then, so the samples themselves cannot be compared. What can be compared is how
# large the waves are, and where.
#
# A band-passed signal has a mean of zero, so its **covariance** is
#
# $$
# C = \frac{1}{T} X X^\top .
# $$
#
# Entry $(j, j)$ is the power of sensor $j$. Entry $(j, k)$ is the mean product of sensors $j$ and
# $k$, which is large when they see the same source. Take two sensors. Each has noise of its own,
# and both see one source, the first twice as strongly.

# %%
source, noise = rng.standard_normal(20_000), rng.standard_normal((2, 20_000))
X = np.outer([2, 1], source) + noise
C = X @ X.T / X.shape[1]
print(C.round(1))

# %% [markdown]
# The source adds $\begin{pmatrix} 4 & 2 \\ 2 & 1 \end{pmatrix}$ and the noise adds the identity,
# and the estimate is close to their sum. We will often draw a 2×2 covariance as an ellipse. Its
# axes point along the eigenvectors, and reach as far as the square roots of the eigenvalues.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (4.4, 3.2))
axes.scatter(*X[:, :600], s=6, color="#bbbbbb")
plot_ellipse(axes, C, color="black", linewidth=2)
axes.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)")
plotting.show(
    axes,
    "Simulated. Each dot is one moment, and the ellipse is the covariance. Here and later, "
    "a.u. stands for arbitrary units.",
)

# %% tags=["remove-cell"]
assert np.allclose(C, [[5, 2], [2, 2]], atol=0.25)

# %% [markdown]
# The ellipse leans towards the direction $(2, 1)$ in which the source pushes the sensors. So the
# covariance knows both how strong a source is and where it shows. It also has the same size however
# long the recording was. For zero-mean Gaussian samples, it says everything about their
# distribution at one moment.
#
# ## Ridge regression
#
# A linear model needs each person as a vector of numbers, called **features**. How to get those
# from covariances is the subject of this book. Suppose for now that we have them, as the rows of a
# matrix $F$, with the targets in $y$. After taking the means off both, we look for **weights**
# $\beta$ with $F \beta \approx y$.
#
# The trouble is that we have more features than people: often 20,000 against a few hundred. Then
# many weights fit the known people exactly, noise and all. **Ridge regression** prefers small
# weights. It minimises
#
# $$
# \|y - F \beta\|^2 + \lambda \|\beta\|^2, \qquad \text{so} \qquad
# \beta = (F^\top F + \lambda I)^{-1} F^\top y .
# $$
#
# The number $\lambda$ is the **penalty**. We simulate 60 people to fit on, the **training set**,
# and 1,000 others to judge on, the **test set**. The score is the **mean absolute error** (MAE),
# the average of $|\text{prediction} - \text{truth}|$.

# %%
F = rng.standard_normal((1060, 60))
y = F @ rng.normal(0, 0.2, 60) + rng.standard_normal(1060)
train, test = slice(0, 60), slice(60, None)


# %%
def ridge(F: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return np.linalg.solve(F.T @ F + penalty * np.eye(F.shape[1]), F.T @ y)


# %% tags=["hide-input"]
penalties = np.logspace(-2, 4, 25)
misses = np.array([np.abs(F @ ridge(F[train], y[train], p) - y) for p in penalties])
(axes,) = plotting.panels(1, (5, 3.2))
axes.semilogx(penalties, misses[:, train].mean(axis=1), "--", label="training set")
axes.semilogx(penalties, misses[:, test].mean(axis=1), label="test set")
axes.set(xlabel=r"Penalty $\lambda$", ylabel="Mean absolute error (a.u.)")
axes.legend()
plotting.show(
    axes, "Simulated. The error of ridge regression on the people it was fitted to, and on others."
)

# %% tags=["remove-cell"]
on_test = misses[:, test].mean(axis=1)
assert 0 < on_test.argmin() < len(penalties) - 1 and misses[0, train].mean() < on_test[0] / 5

# %% [markdown]
# With a tiny penalty the training error nearly vanishes, while the test error is at its worst. That
# is **overfitting**. With a huge penalty the weights vanish, and the model predicts a constant. The
# best penalty lies between, and the training error gives no hint of where.
#
# ## Standardising
#
# The penalty treats all weights alike. A feature that happens to be measured in small numbers needs
# a large weight, and so is punished for its unit. To avoid that we **standardise**: from each
# feature, subtract its mean over the training set, and divide by its standard deviation (SD).

# %%
rescaled = F * np.where(np.arange(60) < 30, 0.001, 1)  # half of them in another unit
standardised = (rescaled - rescaled[train].mean(axis=0)) / rescaled[train].std(axis=0)

# %% tags=["hide-input"]
scores = {}
for name, features in {"original": F, "rescaled": rescaled, "standardised": standardised}.items():
    weights = ridge(features[train], y[train], 25)
    scores[name] = np.abs(features[test] @ weights - y[test]).mean()
    print(f"Test error with {name} features: {scores[name]:.2f}")

# %% tags=["remove-cell"]
assert seed or scores["rescaled"] > max(scores["original"], scores["standardised"])

# %% [markdown]
# Rescaling silenced half of the features, and standardising brought them back. It has a cost, which
# [a later lesson](multiscale.ipynb) returns to: a feature that was small because it held only noise
# is made as loud as the rest.
#
# ## Cross-validation
#
# A real study has no thousand spare people. So we split the cohort into $k$ parts, the **folds**.
# Each fold in turn is **held out** as the test set, while a model is fitted on the others. This is
# $k$-fold **cross-validation**. Everyone is predicted once, by a model that never saw them.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (5, 2.3))
for split in range(5):
    for fold in range(5):
        shade, ink, word = (
            ("#0072B2", "white", "test") if fold == split else ("#dddddd", "black", "train")
        )
        axes.barh(split + 1, 11.6, left=12 * fold, color=shade)
        axes.text(12 * fold + 6, split + 1, word, ha="center", va="center", color=ink)
axes.set(xlabel="Person number", ylabel="Split", yticks=range(1, 6), ylim=(5.6, 0.4))
plotting.show(axes, "Computed example. Five-fold cross-validation of 60 people.")

# %% [markdown]
# One rule makes it honest: *everything* that is learned from data is learned from the training set
# alone. That includes the means and SDs above, and the penalty. We choose the penalty by a second
# cross-validation inside the training set, leaving out one person at a time. For ridge, that needs
# no refitting {cite:p}`golub1979`.
#
# An error means little alone, so we set it beside **chance**: the error of predicting the training
# set's mean for everyone.
#
# When the target is a class, such as patient or healthy, we score by the **AUC**. It is the
# probability that the model ranks a random patient above a random healthy person. Chance is 0.5,
# and a perfect model has 1. The name stands for the area under the *ROC curve*, which plots the
# share of patients found against the share of false alarms.
#
# ## How to read a method's name
#
# A method is named `projection+embedding`, after the two steps that turn each band's covariance
# into features. Ridge regression always follows.
#
# A **projection** replaces the $P$ sensors by $R$ weighted sums of them. $R$ is called the
# **rank**.
#
# | projection | the new channels are | lesson |
# |---|---|---|
# | `identity` | the sensors, unchanged | |
# | `unsupervised` | the sums with the most power | [Filters](spatial_filters.ipynb) |
# | `supervised` | the sums whose power follows the target | [Filters](spatial_filters.ipynb) |
#
# An **embedding** turns the projected matrix into a vector.
#
# | embedding | the features are | lesson |
# |---|---|---|
# | `euclidean` | its entries | [Exactness](consistency.ipynb) |
# | `logdiag` | the logarithms of its diagonal | [Model](generative_model.ipynb) |
# | `geometric` | the logarithm of its ratio to the mean | [Tangents](tangent_space.ipynb) |
# | `wasserstein` | its square root less the mean's | [Wasserstein](wasserstein_distance.ipynb) |
# | `multiscale` | `geometric`, at four ranks | [Multiscale](multiscale.ipynb) |
#
# So `identity+logdiag` is each sensor's **log power**, the simple method to beat.
# `unsupervised+geometric` is the paper's main method, and `unsupervised+multiscale` is our
# variation on it. One more name, `source`, stands for [the method that needs a scan of the
# head](inverse_model.ipynb).
#
# ## Recap
#
# - A recording becomes one covariance for each band.
# - A projection and an embedding turn those into features, and ridge regression turns features into
#   a prediction.
# - Only the error on held-out people counts, and only beside chance.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-primer-count
#
# A symmetric matrix has how many different entries? How many features do nine bands give at rank
# 65?
# :::
#
# :::{solution} exercise-primer-count
# :class: dropdown
#
# An $R \times R$ one has $R(R+1)/2$. At rank 65 that is 2,145, and 19,305 for nine bands.
# :::
#
# :::{exercise}
# :label: exercise-primer-leak
#
# Break the rule. Draw 5,000 features and a target that are all pure noise, for 60 people. Keep the
# 20 features that correlate best with the target *in everyone*, and then cross-validate. How good
# does it look?
# :::
#
# :::{solution-start} exercise-primer-leak
# :class: dropdown
# :::

# %%
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

junk, target = rng.standard_normal((60, 5000)), rng.standard_normal(60)
best = np.argsort(-np.abs(target @ junk))[:20]
guesses = cross_val_predict(Ridge(), junk[:, best], target)
print(f"Predictions correlate {np.corrcoef(guesses, target)[0, 1]:.2f} with the target.")

# %% [markdown]
# There was nothing to find. The held-out people helped to choose the features, so they were not
# held out at all.

# %% tags=["remove-cell"]
assert np.corrcoef(guesses, target)[0, 1] > 0.6

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`hamalainen1993`: the physics of MEG and EEG.
# - {cite:t}`sabbagh2019`, section 4.2: the bands.
