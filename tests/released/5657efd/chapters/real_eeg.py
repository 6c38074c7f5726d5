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
# # Real EEG
#
# Does any of this work on real people? We use OpenNeuro's ds004504: 88 people with Alzheimer's
# disease, frontotemporal dementia or neither, recorded at rest with 19 electrodes
# {cite:p}`miltiadous2023`. We try to predict their age, and their score on a cognitive test, the
# MMSE. With the data, the chapter runs in about a minute.

# %% tags=["parameters"]
data: str | None = None  # the ds004504 folder; none looks in $MANIFOLDREG_DATA/ds004504
repeats: int = 3  # of the 10-fold cross-validation
results: str | None = None  # a folder for real_eeg_scores.csv
overwrite: bool = False  # replace earlier results in the results folder

# %%
import os
import warnings
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from pyriemann.tangentspace import TangentSpace
from sklearn.model_selection import RepeatedKFold

import manifoldreg as mr
from manifoldreg import plotting, storage
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cohort.building import build_cohort
from manifoldreg.evaluation.uncertainty import paired_differences
from manifoldreg.parameters import parse
from manifoldreg.recordings.discovery import find_recordings

plotting.use_style()

# %% [markdown]
# ## The data
#
# The data are public (CC0), at <https://openneuro.org/datasets/ds004504>. Download
# `participants.tsv` and the cleaned recordings under `derivatives/`, and set `data` to their
# folder. Without them, this chapter shows our stored scores.
#
# Ours are from an **excerpt**: the first 150 s of each cleaned recording, at 95 Hz, taken from a
# third party's resampled copy. The originals last about 13 minutes at 500 Hz, so your scores will
# differ.

# %%
folder = results and storage.results_folder(
    results, ["real_eeg_scores.csv"], parse("overwrite", overwrite, "bool")
)
if data is None and os.environ.get("MANIFOLDREG_DATA"):
    data = Path(os.environ["MANIFOLDREG_DATA"], "ds004504")
if data is None:
    label = "Stored scores, measured on an excerpt of ds004504"
    print("The data are not here, so the stored scores are shown.")
else:
    table = mr.read_participants(Path(data, "participants.tsv"))
    with TemporaryDirectory() as scratch:
        build_cohort(find_recordings(Path(data, "derivatives")), scratch, Recipe(), table)
        people = mr.load_cohort(scratch)
    quality = people.quality()
    is_excerpt = len(quality) == 88 and quality["seconds"].between(149, 151).all()
    label = f"Measured on {'an excerpt of ' * int(is_excerpt)}ds004504"
    print(people.summary())

# %% [markdown]
# ## The ranks differ
#
# The curators removed independent components from each recording, a different number for each
# person. Our average reference removes a dimension from those who had all 19.

# %% tags=["hide-input"]
if data:
    alpha = people.covariances[:, list(people.bands).index("alpha")]
    spectra = np.abs(np.linalg.eigvalsh(alpha))[:, ::-1]
    counts = quality["rank"].value_counts().sort_index()
    assert len(counts) > 1 and counts.index.max() < 19
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3), width_ratios=[2, 1])
    left.semilogy(
        range(1, 20),
        (spectra / spectra[:, :1]).clip(1e-18).T,
        color="black",
        alpha=0.15,
        linewidth=0.8,
    )
    left.set(xlabel="Eigenvalue number", ylabel="Eigenvalue / largest", xticks=[1, 5, 10, 15, 19])
    right.bar(counts.index, counts, color="grey")
    right.set(xlabel="Rank", ylabel="People", xticks=counts.index)
    plotting.show(figure, f"{label}. Each person's spectrum in the alpha band, and the ranks.")

# %% [markdown]
# ## The textbook tangent space fails
#
# The usual recipe takes the logarithm of the matrices as they are. Here it meets eigenvalues that
# are rounding error, and often negative.

# %%
if data:
    try:
        with warnings.catch_warnings(action="ignore"):
            failed = not np.isfinite(TangentSpace().fit_transform(alpha)).all()
        print(f"pyRiemann's TangentSpace returns {'NaN' if failed else 'finite numbers'}.")
    except (ValueError, np.linalg.LinAlgError) as error:
        failed = True
        print(f"pyRiemann's TangentSpace stops: {error}")
    assert failed

# %% [markdown]
# Projecting first is the cure, and `rank=None` finds how far to project.
#
# ## MMSE and age against chance
#
# With 88 people, one shuffle of the folds can be lucky. So we repeat the cross-validation, and give
# each method's difference from chance with the [corrected interval](benchmark.ipynb).


# %%
def evaluate(target: str, methods: list[str] | None, rank: int | None) -> pd.DataFrame:
    cohort, y = people.with_target(target)
    folds = RepeatedKFold(n_splits=10, n_repeats=repeats, random_state=0)
    result = mr.compare_methods(cohort.covariances, y, methods, folds, rank)
    by_repeat = result.scores.groupby(["method", result.scores["split"] // 10])["mae"].mean()
    errors = by_repeat.groupby("method").agg(mae="mean", luckiest="min")
    errors = errors.join(paired_differences(result, "chance")[["difference", "low", "high"]])
    return errors.reset_index().assign(target=target, rank=rank or 0)  # 0 stands for None


geometric = "unsupervised+geometric"
stored = files("manifoldreg") / "real_eeg_scores.csv"
if data:
    runs = [(None, None), *((["chance", geometric], rank) for rank in (2, 4, 8, 12, 15))]
    scores = pd.concat(
        [evaluate(target, *run) for target in ("MMSE", "Age") for run in runs], ignore_index=True
    )
    if folder:
        storage.write_csv(scores.round(4), folder / "real_eeg_scores.csv")
    if is_excerpt and repeats == 3:
        pd.testing.assert_frame_equal(scores, pd.read_csv(stored), rtol=0, atol=0.005)
        print("These scores agree with the stored ones.")
else:
    scores = pd.read_csv(stored)

# %%
main = scores[scores["rank"] == 0].drop(columns="rank").set_index(["target", "method"])
plotting.show_table(
    main,
    f"{label}. Error (MMSE points, years), its lowest repeat, and the difference from "
    "chance with a 95% interval.",
)
for target in ("MMSE", "Age"):
    rows = main.loc[target].drop("chance")
    print(
        f"{target}: {(rows['difference'] < 0).sum()} of {len(rows)} methods are below "
        f"chance, {(rows['high'] < 0).sum()} of them surely."
    )
if not data or is_excerpt:
    assert (main.loc["MMSE", "difference"].dropna() < 0).all()
    assert (scores.query("target == 'MMSE' and rank in (2, 4)")["high"].dropna() < 0).all()
    assert main.loc["MMSE", "mae"].idxmin() == "identity+logdiag"
    assert not (scores.query("target == 'Age'")["high"] < 0).any()

# %% tags=["hide-input"]
figure, grid = plt.subplots(1, 2, figsize=(7.2, 3.3))
for axes, (target, unit) in zip(grid, {"MMSE": "points", "Age": "years"}.items()):
    rows = scores[
        (scores["target"] == target) & (scores["method"] == geometric) & (scores["rank"] > 0)
    ]
    axes.errorbar(
        rows["rank"],
        rows["difference"],
        rows["high"] - rows["difference"],
        **plotting.method_style(geometric),
    )
    axes.axhline(0, color=plotting.COLOURS["chance"])
    axes.set(
        title=target, xlabel="Rank", ylabel=f"Error minus chance ({unit})", xticks=rows["rank"]
    )
plotting.show(figure, f"{label}. The geometric model at each rank, with corrected 95% intervals.")

# %% [markdown]
# ## What is and is not predictable
#
# On the excerpt:
#
# - **MMSE is predictable, weakly.** Every method is below chance, but by less than a point, and
#   most intervals reach zero. The geometric model does best at low ranks, where it is surely below
#   chance. At the highest rank it is behind plain log-diag.
# - **Age is not, as far as these data can tell.** No method or rank is surely below chance. At high
#   ranks the geometric model's mean is below it, but inside a wide interval, and the `luckiest`
#   column shows how good a single shuffle can look. These people span only 44 to 79 years, and most
#   have a disease that changes the EEG.
#
# ## Recap
#
# - Real cleaned EEG has ranks that differ between people, and the plain tangent space fails on it.
# - Projection makes the method run. It cannot make a small cohort informative.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-eeg-diagnosis
#
# The controls all have high MMSE scores. What might the model really be predicting?
# :::
#
# :::{solution} exercise-eeg-diagnosis
# :class: dropdown
#
# The diagnosis. To see whether it also tracks severity, run the benchmark on the patients alone,
# with a table in which the controls' MMSE is `n/a`.
# :::
#
# ## References
#
# - {cite:t}`miltiadous2023`: the data.
