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
# # 3. A primer on signals and prediction
#
# What is in a brain recording, why do we reduce it to a few matrices, and how do we tell whether a
# prediction from those matrices is any good? This lesson needs linear algebra, but no knowledge of
# brains or of machine learning. The [glossary](../book/glossary.md) collects its terms.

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
# currents add up to a signal that can be measured outside the head. We call such a patch of cortex
# a **source**.
#
# - **Electroencephalography (EEG)** measures the voltage that the currents cause on the scalp, with
#   electrodes in a cap. A clinic typically uses 19 electrodes, and a laboratory up to 256. The
#   signals are some tens of microvolts.
# - **Magnetoencephalography (MEG)** measures the currents' magnetic field, with a few hundred
#   sensors in a rigid helmet. The field is some hundreds of femtotesla (1 fT is $10^{-15}$ T),
#   about a hundred million times weaker than the Earth's. The simplest kind of MEG sensor is a
#   **magnetometer**.
#
# In both techniques, each **sensor**, or **channel**, gives a few hundred numbers a second. That
# number of samples per second is the **sampling rate**. So a recording is a matrix $X$, with a row
# for each of $P$ sensors and a column for each of $T$ samples.
#
# No sensor sees one source alone: each sensor sees a mixture of all sources. It also sees
# **artefacts** (artifacts, in American spelling), which are signals from anything but the brain.
# The usual artefacts come from the eyes, the heart, the muscles and the mains, whose hum at 50 or
# 60 Hz is called **line noise**. **Preprocessing** removes them as far as possible. It often cuts
# the recording into short pieces, called **epochs**, and rejects the epochs that are beyond repair.
#
# The subjects in this book are recorded in the **resting state**: they sit still for some minutes
# and do nothing. From each recording we try to predict one fact about the subject, the **target**.
# The usual target is age. We know a subject's age anyway, but a model of healthy ageing lets us ask
# whether a patient's brain looks older than it is.
#
# ## Rhythms and bands
#
# Here is a toy signal for one EEG channel. It has a background in which slow waves are stronger
# than fast waves, and a rhythm of about ten cycles a second, or 10 Hz.

# %% tags=["hide-input"]
import pandas as pd
from scipy import signal

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.plotting import plot_ellipse

bands = mr.simulate_cohort(1).bands
sfreq, length = 250, 250 * 300
hertz = np.fft.rfftfreq(length, 1 / sfreq).clip(0.1)
shape = np.sqrt(1 / hertz + 2 * np.exp(-((hertz - 10) ** 2)))
trace = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * shape)
trace *= 20 / trace.std()

left, right = plotting.panels(2, (3.5, 3))
left.plot(np.arange(2 * sfreq) / sfreq, trace[: 2 * sfreq], linewidth=0.8)
left.set(xlabel="Time (s)", ylabel="Voltage (µV)")
frequencies, density = signal.welch(trace, sfreq, nperseg=4 * sfreq)
right.loglog(frequencies[2:-2], density[2:-2], linewidth=1)
for number, (low, high) in enumerate(bands.values()):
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
# that power is shared among frequencies. The rhythm comes and goes in the trace, but it makes a
# clear peak in the spectrum. Real brains at rest have such a peak, which is called the alpha
# rhythm.
#
# Rhythms of different frequencies come from different places and change differently with age, so we
# study them separately. A **band** is a range of frequencies, and a **band-pass filter** removes
# everything outside that range from a signal. A set of such filters is a **filter bank**. We use
# the nine bands of {cite:t}`sabbagh2019`, which from here on is "the paper".

# %% tags=["hide-input"]
edges = pd.DataFrame(bands, index=["from (Hz)", "to (Hz)"]).T
plotting.show_table(edges.map("{:g}".format), "Quoted from Sabbagh et al. (2019). The nine bands.")

# %% [markdown]
# A sampled signal holds no frequency above half of its sampling rate, the **Nyquist frequency**. So
# a recording with a low sampling rate has fewer than nine bands.
#
# ## Why covariances
#
# Two subjects at rest share no clock. What one brain does at second 37 has nothing to do with what
# the other brain does then, so the samples themselves cannot be compared. What we can compare is
# how large the waves are, and at which sensors they appear.
#
# A band-passed signal has a mean of zero, so its **covariance matrix** is
#
# $$
# C = \frac{1}{T} X X^\top .
# $$
#
# Entry $(j, j)$ is the power of sensor $j$. Entry $(j, k)$ is the mean product of sensors $j$ and
# $k$, which is large when they see the same source. As an example, take two sensors. Each has noise
# of its own, and both see one source, which is twice as strong in the first sensor.

# %%
source, noise = rng.standard_normal(20_000), rng.standard_normal((2, 20_000))
X = np.outer([2, 1], source) + noise
C = X @ X.T / X.shape[1]
print(C.round(1))

# %% [markdown]
# The source contributes $\begin{pmatrix} 4 & 2 \\ 2 & 1 \end{pmatrix}$, the noise contributes the
# identity matrix, and the estimate is close to their sum. We will often draw a 2×2 covariance as an
# ellipse. The axes of the ellipse point along the eigenvectors, and reach as far as the square
# roots of the eigenvalues.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (4.4, 3.2))
axes.scatter(*X[:, :600], s=6, color="#bbbbbb")
plot_ellipse(axes, C, color="black", linewidth=2)
axes.set(xlabel="Sensor 1 (a.u.)", ylabel="Sensor 2 (a.u.)")
plotting.show(
    axes,
    "Simulated. Each dot is one sample, and the ellipse is the covariance. Here and later, "
    "a.u. stands for arbitrary units.",
)

# %% tags=["remove-cell"]
assert np.allclose(C, [[5, 2], [2, 2]], atol=0.25)

# %% [markdown]
# The ellipse leans towards the direction $(2, 1)$ in which the source drives the sensors. So a
# covariance records both how strong a source is and where it appears. The matrix also has the same
# size however long the recording was. For zero-mean Gaussian samples, it says everything about
# their distribution at one moment.
#
# ## Ridge regression
#
# A linear model needs each subject as a vector of numbers, called **features**. Most of this book
# is about how to get good features from covariances. Suppose for now that we have them, as the rows
# of a matrix $F$, with the targets in a vector $y$. After subtracting the means of both, we look
# for **weights** $\beta$ with $F \beta \approx y$.
#
# Unless there are many more subjects than features, some weights fit the known subjects almost
# exactly, including their noise. **Regularisation** (regularization) counters this by preferring
# simple models. **Ridge regression** is the kind of regularisation that prefers small weights. It
# minimises
#
# $$
# \|y - F \beta\|^2 + \lambda \|\beta\|^2, \qquad \text{so} \qquad
# \beta = (F^\top F + \lambda I)^{-1} F^\top y .
# $$
#
# The number $\lambda$ is the **penalty**. It is a **hyperparameter**: a setting that the fit itself
# does not determine. We simulate 60 features, with 60 subjects to fit on, the **training set**, and
# 1,000 other subjects to judge on, the **test set**. The score is the **mean absolute error**
# (MAE), the average of $|\text{prediction} - \text{truth}|$.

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
    axes,
    "Simulated. The error of ridge regression on the subjects it was fitted to, and on others.",
)

# %% tags=["remove-cell"]
on_test = misses[:, test].mean(axis=1)
assert 0 < on_test.argmin() < len(penalties) - 1 and misses[0, train].mean() < on_test[0] / 5

# %% [markdown]
# With a tiny penalty the training error nearly vanishes, while the test error is at its worst. This
# failure is called **overfitting**. With a huge penalty the weights vanish, and the model predicts
# a constant. The best penalty lies in between, and the training error gives no hint of where.
#
# Our example has as many features as subjects, which is the shape that punishes a small penalty
# most. MEG studies often have 20,000 features for a few hundred subjects. In that wide case a tiny
# penalty often does little harm, as the last exercise shows.
#
# ## Standardising
#
# The penalty treats all weights alike. A feature that happens to be measured in small numbers needs
# a large weight, so it is penalised merely for its unit. To avoid this we **standardise** each
# feature: we subtract its mean over the training set, and divide by its standard deviation (SD).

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
# Rescaling made the model ignore half of the features, and standardising brought them back.
# Standardising has a cost, to which [a later lesson](multiscale.ipynb) returns: a feature that was
# small because it held only noise becomes as large as the others.
#
# ## Cross-validation
#
# A real study does not have a thousand spare subjects for testing. So we split the cohort into $k$
# parts, the **folds**. Each fold in turn is **held out** as the test set, while a model is fitted
# to the other folds. This is $k$-fold **cross-validation**. Every subject is predicted once, by a
# model that never saw that subject.

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (5, 2.3))
for split in range(5):
    for fold in range(5):
        shade, ink, word = (
            ("#0072B2", "white", "test") if fold == split else ("#dddddd", "black", "train")
        )
        axes.barh(split + 1, 11.6, left=12 * fold, color=shade)
        axes.text(12 * fold + 6, split + 1, word, ha="center", va="center", color=ink)
axes.set(xlabel="Subject number", ylabel="Split", yticks=range(1, 6), ylim=(5.6, 0.4))
plotting.show(axes, "Computed example. Five-fold cross-validation of 60 subjects.")

# %% [markdown]
# Cross-validation is honest only if *everything* that is learned from data is learned from the
# training set alone. Breaking this rule is called **data leakage**. The rule covers the means and
# SDs above, and it covers the penalty. We therefore choose the penalty by a second cross-validation
# inside each training set, which is called **nested cross-validation**. The inner one leaves out
# one subject at a time, which for ridge regression needs no refitting {cite:p}`golub1979`.
#
# An error means little alone, so we always set it beside **chance**: the error of predicting the
# training set's mean for every subject. An error also depends on which subjects happened to be
# recorded. A **95% confidence interval** expresses that uncertainty. It is a range computed in such
# a way that, in 95 studies out of 100, it holds the true value.
#
# When the target is a class, such as patient or healthy, the score is the **AUC**. It is the
# probability that the model ranks a random patient above a random healthy subject, so chance is 0.5
# and a perfect model has 1. The name stands for the area under the *ROC curve*, which plots the
# true positive rate against the false positive rate.
#
# ## How to read a method's name
#
# A method is named `projection+embedding`, after the two steps that turn each band's covariance
# into features. Ridge regression always follows.
#
# A **projection** replaces the $P$ sensors by $R$ weighted sums of them, which are called **spatial
# filters**. The projected covariance is an $R \times R$ matrix of rank $R$, so we call $R$ the
# **rank** of the method.
#
# :::{list-table}
# :header-rows: 1
#
# * - projection
#   - the new channels are
#   - lesson
# * - `identity`
#   - the sensors, unchanged
#   -
# * - `unsupervised`
#   - the principal components (PCA)
#   - [Spatial filters](spatial_filters.ipynb)
# * - `supervised`
#   - the sums whose power follows the target (SPoC)
#   - [Spatial filters](spatial_filters.ipynb)
# * - `completed`
#   - the principal components, after filling in what preprocessing removed
#   - [When it helps](when_it_helps.ipynb)
# :::
#
# An **embedding** turns the projected matrix into a vector.
#
# :::{list-table}
# :header-rows: 1
#
# * - embedding
#   - the features are
#   - lesson
# * - `euclidean`
#   - the matrix's entries
#   - [Consistency](consistency.ipynb)
# * - `logdiag`
#   - the logarithms of its diagonal
#   - [Model](generative_model.ipynb)
# * - `geometric`
#   - the logarithm of its ratio to the cohort's mean
#   - [Tangent space](tangent_space.ipynb)
# * - `wasserstein`
#   - the difference between its square root and the mean's, after rotating one to match the other
#   - [Wasserstein](wasserstein_distance.ipynb)
# * - `multiscale`
#   - the `geometric` features at four ranks
#   - [Multiscale](multiscale.ipynb)
# * - `multikernel`
#   - the `multiscale` features and each sensor's relative power, in a model that can bend
#   - [Multikernel](../book/multikernel.md)
# :::
#
# So `identity+logdiag` is each sensor's **log power**, the simple baseline that the others have to
# beat. `unsupervised+geometric` is the paper's main method, and `unsupervised+multikernel` is the
# one that we recommend. One more name, `source`, stands for [source
# localisation](inverse_model.ipynb), which needs a scan of the head.
#
# ## Recap
#
# - A recording becomes one covariance matrix for each frequency band.
# - A projection and an embedding turn the covariances into features, and ridge regression turns the
#   features into a prediction.
# - Only the error on held-out subjects counts, and it has to be compared with chance.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-primer-count
#
# How many different entries does a symmetric matrix have? How many features do nine bands give at
# rank 65?
# :::
#
# :::{solution} exercise-primer-count
# :class: dropdown
#
# An $R \times R$ symmetric matrix has $R(R+1)/2$ different entries. At rank 65 that is 2,145 for
# one band, and 19,305 for nine.
# :::
#
# :::{exercise}
# :label: exercise-primer-leak
#
# Cause data leakage on purpose. For 60 subjects, draw 5,000 features and a target that are all pure
# noise. Keep the 20 features that correlate best with the target *in the whole cohort*, and then
# cross-validate. How good does the result look?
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
# There was nothing to find. But the test subjects helped to choose the features, so they were not
# really held out.

# %% tags=["remove-cell"]
assert np.corrcoef(guesses, target)[0, 1] > 0.6

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-primer-wide
#
# Repeat the ridge example with 600 features in place of 60. How much worse is a tiny penalty than
# the best one?
# :::
#
# :::{solution-start} exercise-primer-wide
# :class: dropdown
# :::

# %%
wide = rng.standard_normal((1060, 600))
target = wide @ rng.normal(0, 0.06, 600) + rng.standard_normal(1060)
fits = [ridge(wide[train], target[train], penalty) for penalty in np.logspace(-2, 4, 13)]
errors = [np.abs(wide[test] @ weights - target[test]).mean() for weights in fits]
print(f"The smallest penalty gives {errors[0]:.2f}, and the best gives {min(errors):.2f}.")

# %% [markdown]
# The two errors are close. Many weights fit the training set exactly, and ridge regression picks
# the smallest of them, which is already a strong regularisation.

# %% tags=["remove-cell"]
assert seed or errors[0] < 1.06 * min(errors)

# %% [markdown]
# :::{solution-end}
# :::
#
# ## References
#
# - {cite:t}`hamalainen1993`: the physics of MEG and EEG.
# - {cite:t}`sabbagh2019`, section 4.2: the bands.
