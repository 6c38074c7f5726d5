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
# How do I get from a group of people's brain recordings to a prediction of their age, and know how
# good it is? This page does it in a few lines, on simulated people. If words like *covariance* or
# *band* mean little to you yet, run it anyway: the [primer](primer.ipynb) explains them next.

# %% tags=["parameters"]
n_subjects: int = 120  # people to simulate
seed: int = 0  # of the simulation

# %% [markdown]
# ## A cohort
#
# A **cohort** is a group of people who were recorded alike. For your own, `mr.build_cohort` reads
# and cleans the recordings. Here we simulate one.

# %%
import manifoldreg as mr

cohort = mr.simulate_cohort(n_subjects, seed=seed)
cohort.covariances.shape

# %% [markdown]
# Each person has nine matrices, one for each band of frequencies. A matrix has a row and a column
# for each of 102 sensors, and says how strongly their signals vary together. Each person also has
# an age, in the table `cohort.participants`.
#
# ## A benchmark
#
# We try two methods. The first uses only the strength of each sensor's signal. The second is the
# one that we recommend. Each person is predicted by a model that was fitted without them.

# %%
methods = ["chance", "identity+logdiag", "unsupervised+multiscale"]
quick = {"cv": 5, "monte_carlo_splits": 0, "permutations": 0, "rank_curve": False}
report = mr.run_benchmark(cohort, "age", methods=methods, progress=False, **quick)
report.summary()

# %% [markdown]
# *Chance* is the error of guessing the mean age for everyone. The summary says how far below it we
# get, and how sure that is. It would also say so if another method did better. Plain sensor power
# comes close on this simulation, and [the age benchmark](age_benchmark.ipynb) looks into why.

# %% tags=["hide-input"]
from manifoldreg import plotting
from manifoldreg.plotting.scores import plot_errors, plot_predictions

left, right = plotting.panels(2, (3.9, 3))
plot_errors(left, report.scores, "years")
left.set_xlabel("Error (years)")
own = report.predictions[report.predictions["method"] == report.method]
plot_predictions(right, own, report.method, "age (years)")
plotting.show(
    [left, right],
    "Simulated. First, the mean absolute error in each fifth of the cohort, and its mean. "
    "Second, each person's prediction; the line would be perfect.",
)

# %% tags=["remove-cell"]
errors = report.scores.groupby("method")["mae"].mean()
assert n_subjects < 100 or errors["unsupervised+multiscale"] < 0.6 * errors["chance"]

# %% [markdown]
# ## New people
#
# The report holds a model that was fitted on everyone. It gives each new person a prediction, and
# an interval that should hold the true age nine times in ten.

# %%
strangers = mr.simulate_cohort(5, seed=seed + 1)
table = report.model.predict(strangers)
table[["y_true", "y_pred", "low", "high"]].round(1)

# %% [markdown]
# `report.model.save("model.npz")` keeps the model, and `mr.load_model` opens it again.
#
# ## Recap
#
# - `build_cohort`, `run_benchmark` and `predict` are the whole job.
# - To do it on your recordings, go to [Your own cohort](../book/own_cohort.md). To see why it
#   works, read on.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-quickstart-unit
#
# Signals can be stored in any unit. Fit a model on the covariances, and again on the same ones
# times $10^{26}$. How much do the predictions differ? `mr.make_regressor("multiscale")` gives the
# recommended method as a scikit-learn pipeline.
# :::
#
# :::{solution-start} exercise-quickstart-unit
# :class: dropdown
# :::


# %%
def predicted(unit: float) -> float:
    model = mr.make_regressor("multiscale", rank=16)
    model.fit(unit * cohort.covariances, cohort.participants["age"])
    return model.predict(unit * strangers.covariances)[0]


print(f"{predicted(1):.6f} and {predicted(1e26):.6f} years")

# %% [markdown]
# They agree. The method looks only at ratios between covariances.

# %% tags=["remove-cell"]
assert abs(predicted(1) - predicted(1e26)) < 1e-4

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-quickstart-chance
#
# The simulated ages are spread evenly from 18 to 88. What error do you expect by chance?
# :::
#
# :::{solution} exercise-quickstart-chance
# :class: dropdown
#
# The mean is 53, and the distance from it is spread evenly from 0 to 35. So the error is about 17.5
# years. In a cohort of students it would be about one year, which is why an error means nothing
# without chance beside it.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`: the method that this book is about.
