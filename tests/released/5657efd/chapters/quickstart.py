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
# # Quickstart
#
# How do I get from covariance matrices to a cross-validated prediction? This page does it in a
# screen of code, on simulated data. It runs in a few seconds.

# %% tags=["parameters"]
n_subjects: int = 120  # people to simulate
seed: int = 0  # of the simulation

# %%
import matplotlib.pyplot as plt
import numpy as np

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.plotting.scores import plot_errors, plot_predictions
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

plotting.use_style()

# %% [markdown]
# Each simulated person has one covariance matrix, and a target that depends on the log power of
# hidden sources. Cleaning has taken one direction out of every matrix, so none can be inverted.
# With your own data, `X` is `mr.load_cohort(folder).covariances`, or `mr.band_covariances(raw)`
# stacked over people.

# %%
people = simulate_covariances(n_subjects, 8, 3, mixing_distance=4, target_noise=0.2, seed=seed)
X = remove_directions(people.covariances, people.mixing[:, -1:])
y = people.target
print(f"X has shape {X.shape} and rank {np.linalg.matrix_rank(X[0])}.")

# %% [markdown]
# The model is a scikit-learn pipeline. It finds the rank by itself.

# %%
model = mr.make_regressor(embedding="geometric", projection="unsupervised")
model.fit(X[:-5], y[:-5])
print("Predicted:", model.predict(X[-5:]).round(2))
print("True:     ", y[-5:].round(2))

# %% [markdown]
# Five people prove little. `compare_methods` cross-validates several methods on the same folds.

# %%
methods = ["chance", "identity+logdiag", "identity+wasserstein", "unsupervised+geometric"]
result = mr.compare_methods(X, y, methods=methods, cv=10)
errors = result.scores.groupby("method")["mae"].mean()
assert errors.idxmin() == "unsupervised+geometric"

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 3.2), width_ratios=[1.1, 1])
plot_errors(left, result.scores, "a.u.")
best = result.predictions.query("method == 'unsupervised+geometric'")
plot_predictions(right, best, "unsupervised+geometric", "target (a.u.)")
plotting.show(figure, "Simulated. Left: each fold's error, and the mean. Right: held-out people.")

# %% [markdown]
# The geometric model has the lowest error. It should, since the simulation follows the very model
# that it was designed for. [Real EEG](real_eeg.ipynb) is less clear-cut.
#
# ## Recap
#
# - `make_regressor` gives one model, and `compare_methods` compares several.
# - Both take covariances of any unit and rank.
# - To start from recordings, see [Your own cohort](../book/own_cohort.md). To see why it works,
#   read on.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-quickstart-unit
#
# Multiply `X` by `1e-26`, the scale of magnetometer covariances. What happens to the errors?
# :::
#
# :::{solution} exercise-quickstart-unit
# :class: dropdown
#
# Nothing. Every tolerance is relative, and the features are standardised before the regression.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`: the method.
