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
# # Predicting new people
#
# What does a saved model say about people it has never seen, and how far can each number be
# trusted? Every prediction gets an interval and, where needed, a flag.
#
# ```sh
# manifoldreg run predict -p model DIR/model.npz -p cohort OTHER -p results DIR2
# ```
#
# With no parameters it trains on one simulated cohort and predicts another, in about a minute.

# %% tags=["parameters"]
model: str | None = None  # the model.npz that benchmark wrote; none trains one on a simulation
cohort: str | None = None  # a stored cohort, or a .npy or .npz array; none simulates one
results: str | None = None  # the folder for predictions.csv
participants: str | None = None  # a table, in place of the cohort's own
target: str | None = None  # its column of true values; none takes the model's, if it is there
coverage: float = 0.9  # the share of people whose interval should hold their true value
n_subjects: int = 200  # people in each simulated cohort
overwrite: bool = False  # replace earlier results in the results folder

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

import manifoldreg as mr
from manifoldreg import plotting, storage
from manifoldreg.evaluation.model_file import load_model, save_model
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.parameters import parse
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.participants import has_column, numeric_column
from manifoldreg.simulation.lifespan import simulate_lifespan

plotting.use_style()

# %% [markdown]
# ## The model and the people
#
# A model file holds arrays and JSON, so opening one runs no code. Without one, we train a model as
# the [benchmark](benchmark.ipynb) does, at a modest rank for speed.

# %%
folder = results and storage.results_folder(
    results, ["predictions.csv"], parse("overwrite", overwrite, "bool")
)
scratch, simulated = TemporaryDirectory(), cohort is None
if model is None and not simulated:
    raise mr.InputError(
        "A cohort was given, but no model. Set model to a model.npz from benchmark."
    )
if model is None:
    training, ages = simulate_lifespan(n_subjects).cohort.with_target("age")
    folds = mr.compare_methods(training.covariances, ages, ["unsupervised+geometric"], rank=30)
    model = Path(scratch.name, "model.npz")
    save_model(Predictor.fit(mr.make_regressor(rank=30), training, ages, folds.predictions), model)
    del training

predictor = load_model(model)
scratch.cleanup()
people = (
    simulate_lifespan(n_subjects, seed=1).cohort
    if simulated
    else mr.load_cohort(cohort, participants)
)
print(
    f"The model predicts {predictor.training.target}, and learned from "
    f"{len(predictor.training.errors)} people."
)
print(people.summary())

# %% [markdown]
# ## Predictions with intervals
#
# Channels and bands are matched by name. A cohort that lacks some, or has another sensor type or
# unit, is refused.
#
# The interval is *conformal*. Sort the model's $n$ held-out absolute errors. If a new person is
# like the training people, their error is equally likely to fall in any of the $n + 1$ gaps of that
# list. So it stays within the $\lceil (n + 1)\, c \rceil$-th error with probability at least $c$.
# Our errors come from cross-validation and the final model saw a few more people, so this holds
# approximately. It holds on average over people, not at every age.

# %%
table = predictor.predict(people, coverage, channel_key)
name = target or predictor.training.target
if target or has_column(people.participants, name):
    table = predictor.with_gaps(table, numeric_column(people.participants, name).to_numpy())
if folder:
    storage.write_csv(table, folder / "predictions.csv")
plotting.show_table(table.head(8), f"{people.label}. The first rows of predictions.csv.")

# %% [markdown]
# ## People unlike the training cohort
#
# A linear model returns a number for anything. `distance` is the size of a person's standardised
# features, relative to the 99th percentile in training. Above 1.25, or with a total power ten times
# outside the training range, the person is an `outlier`, and their interval promises nothing.

# %%
flagged = table[table["flag"] != ""]
print(f"{len(flagged)} of {len(table)} people are flagged.")
for subject, flag in zip(flagged["subject"], flagged["flag"]):
    print(f"{subject}: {flag}")
if simulated:  # spoil one person with a noisy sensor, to see the flag go up
    spoilt = people.keep(np.arange(len(table)) == 0, "not needed")
    spoilt.covariances[0, :, 5, 5] *= 300
    (verdict,) = predictor.predict(spoilt, coverage)["flag"]
    print(f"With one noisy sensor, {spoilt.subjects[0]} is: {verdict}")
    assert verdict and table["outlier"].mean() < 0.05

# %% [markdown]
# ## Accuracy, and the brain-age gap
#
# Where the true value is known, the **gap** is the prediction minus the truth. Predictions lean
# towards the training mean, so the young seem older and the old younger, and the raw gap correlates
# with anything that age does. `gap_corrected` subtracts a line, fitted to the gap against age on
# the *training* cohort's held-out predictions.
#
# The correction uses the true age, so it would make any model look accurate. Accuracy is always
# reported without it.

# %%
known = table.dropna(subset="y_true") if "y_true" in table else table[:0]
if len(known):
    covered = known["y_true"].between(known["low"], known["high"]).mean()
    print(
        f"On {len(known)} people, the uncorrected mean absolute error is "
        f"{known['gap'].abs().mean():.3g}."
    )
    print(f"The {coverage:.0%} intervals hold the true value for {covered:.1%} of them.")
else:
    print(f"The cohort has no values of {name}, so there is no accuracy and no gap.")

# %%
if simulated and name == "age":
    sampling_error = np.sqrt(
        coverage * (1 - coverage) * (1 / len(predictor.training.errors) + 1 / len(known))
    )
    assert abs(covered - coverage) < 3 * sampling_error
    links = known.assign(planted=people.participants["true_gap"].to_numpy()).corr(numeric_only=True)
    for column in ("gap", "gap_corrected"):
        print(
            f"{column} correlates {links.loc[column, 'y_true']:+.2f} with age, and "
            f"{links.loc[column, 'planted']:+.2f} with the simulated true gap."
        )
    assert abs(links.loc["gap_corrected", "y_true"]) < abs(links.loc["gap", "y_true"])

# %% tags=["hide-input"]
label = plotting.literal(name) + " (years)" * (name.casefold() == "age")
colour = plotting.COLOURS[predictor.model["features"].embedding]
if len(known):
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 3.5))
    left.vlines(known["y_true"], known["low"], known["high"], color=colour, alpha=0.2, linewidth=1)
    left.scatter(known["y_true"], known["y_pred"], s=10, color=colour)
    left.axline([known["y_true"].mean()] * 2, slope=1, color="black", linewidth=1)
    left.set(xlabel=f"True {label}", ylabel=f"Predicted {label}")
    right.scatter(known["y_true"], known["gap"], s=10, color="#999999", marker="x", label="raw")
    right.scatter(known["y_true"], known["gap_corrected"], s=10, color=colour, label="corrected")
    right.axhline(0, color="black", linewidth=1)
    right.set(xlabel=f"True {label}", ylabel=f"Gap in {label}")
    right.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    plotting.show(
        figure, f"{people.label}. Left: predictions and their intervals. Right: the gaps."
    )
else:
    figure, axes = plt.subplots(figsize=(5.5, 3))
    axes.hist(table["y_pred"], color=colour)
    axes.set(xlabel=f"Predicted {label}", ylabel="People")
    plotting.show(figure, f"{people.label}. The predictions.")

# %% [markdown]
# ## Recap
#
# - `predictions.csv` has each person's prediction, interval and flags, and the gaps where the truth
#   is known.
# - The intervals assume people like those in training. Another site or machine can break that
#   without raising a flag.
# - Use the corrected gap to compare people, and the raw one to judge the model.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-predict-chance
#
# A model ignores its input and always predicts the mean age. What is its corrected gap?
# :::
#
# :::{solution} exercise-predict-chance
# :class: dropdown
#
# Its gap is the mean minus the age, exactly a line in age. The corrected gap is zero for everyone.
# A small corrected gap is no sign of a good model.
# :::
#
# ## References
#
# - {cite:t}`smith2018`: age as a confounder in large studies.
