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
# # 5. A real study
#
# How old is an infant, judging by a few minutes of EEG? This lesson goes from raw files to the
# answer, and all of its analysis code is visible, so that you can copy it for your own study. You
# need the [primer](primer.ipynb).
#
# The data are OpenNeuro's **ds004577** {cite:p}`harmony2023`, which is public (CC0). It holds
# resting-state EEG of healthy infants in their first year, with 19 electrodes. Our results come
# from the 68 shortest of its 130 recordings, so your scores on the whole dataset will differ. These
# commands fetch the data and run this lesson on them:
#
# ```sh
# pip install awscli
# aws s3 sync --no-sign-request s3://openneuro.org/ds004577 ds004577
# manifoldreg run real_study -p data ds004577
# ```
#
# Without the data, the same code runs on simulated EEG. Each figure's caption says which was used.

# %% tags=["remove-cell"]
from typing import Optional

# %% tags=["parameters", "hide-input"]
data: "Optional[str]" = None  # the folder; `None`: $MANIFOLDREG_DATA/ds004577, or a simulation

# %% tags=["remove-cell"]
from manifoldreg.parameters import check_parameter_names

check_parameter_names()

# %%
import os
from pathlib import Path

import mne
import pandas as pd

import manifoldreg as mr
from manifoldreg.simulation import simulate_infants

mne.set_log_level("error")

# %%
if data is None and os.environ.get("MANIFOLDREG_DATA"):
    data = Path(os.environ["MANIFOLDREG_DATA"], "ds004577")
folder = Path(data).expanduser() if data else simulate_infants()
label = "Measured on ds004577" if data else "Simulated"
print(label)

# %% [markdown]
# ## The files and the ages
#
# The dataset follows the **Brain Imaging Data Structure** (BIDS). Each subject has a folder, with a
# folder for each **session**, or visit. A table in each session gives the recording's file name,
# and the infant's age in years.


# %%
def describe(scans: Path) -> dict:
    row, session = pd.read_csv(scans, sep="\t").iloc[0], scans.parent
    names = {"participant_id": session.parent.name, "session": session.name}
    return names | {"age_in_months": 12 * row["age_acq_time"], "file": session / row["filename"]}


# %%
table = pd.DataFrame(map(describe, sorted(folder.glob("sub-*/ses-*/*_scans.tsv"))))
files = table.pop("file")
print(f"{len(table)} sessions of {table['participant_id'].nunique()} infants")
table.head(3).round(1)

# %% [markdown]
# ## One recording
#
# Look at a recording before you compute anything. [MNE-Python](https://mne.tools) reads the file
# {cite:p}`gramfort2014`, and a **montage** gives it the electrodes' standard positions on the head.

# %%
raw = mne.io.read_raw(files[0], preload=True).set_montage("colin27_1020", match_case=False)
view = raw.plot(duration=10, start=20, scalings={"eeg": 1e-4}, show_scrollbars=False, show=False)
view.set_size_inches(7.5, 4.8)
mr.plotting.show(view, f"{label}. Ten seconds of raw EEG from one infant.")

# %% [markdown]
# Each line is the voltage of one electrode against the **reference** electrode. The slow waves are
# by far the largest. The **power spectrum** shows the same thing for the whole recording.

# %%
spectrum = raw.compute_psd(fmin=0.5, fmax=70, n_fft=800)
(axes,) = mr.plotting.panels(1, (6.4, 3.2))
spectrum.plot(axes=axes, show=False)
axes.set(xlabel="Frequency (Hz)")
mr.plotting.show(axes, f"{label}. Each electrode's power spectrum, coloured by its position.")

# %% [markdown]
# Power falls as the frequency rises, and it drops away above 30 Hz, because the recording was
# low-pass filtered there. Bands above that filter hold no usable signal. A **topography** shows how
# the power in one band is spread over the head.

# %%
bands = {"1.5 to 4 Hz": (1.5, 4), "4 to 8 Hz": (4, 8), "8 to 15 Hz": (8, 15)}
grid = mr.plotting.panels(3, (2.3, 1.9))
for axes, (name, edges) in zip(grid, bands.items()):
    spectrum.plot_topomap({name: edges}, axes=axes, dB=True, cmap="viridis", show=False)
mr.plotting.show(grid, f"{label}. Power in three bands, seen from above with the nose at the top.")

# %% [markdown]
# ## Preprocessing
#
# `build_cohort` preprocesses every recording in the same way:
#
# 1. It finds **bad channels**, which are noisy or flat, and interpolates them from their
#    neighbours.
# 2. It subtracts the mean of all electrodes from each one, which gives the **average reference**.
# 3. It cuts out blinks. Then it divides the signal into **epochs** of two seconds, and rejects
#    those with other **artefacts** (artifacts, in American spelling) such as movements.
# 4. It filters the signal into frequency bands, and computes each band's covariance over the
#    remaining epochs. Such a set of filters is called a **filter bank**. If **line noise** from the
#    mains falls within a band, a **notch filter** removes it.
#
# [Preprocessing EEG](../book/eeg.md) gives the details. Independent component analysis (ICA) is not
# among the steps. If you want it, apply it with MNE, and pass the cleaned recordings to
# `build_cohort` as a dict.
#
# An infant's age changes between visits, so we keep the sessions separate.

# %%
cohort = mr.build_cohort(folder, participants=table, sessions="separate")
cohort.summary()

# %% [markdown]
# ## Finding the faulty session
#
# The cohort's report draws every session's spectrum, and names the sessions that stand out.

# %%
mr.plotting.show_figure(cohort)

# %%
quality = cohort.quality()
for name, flag in quality.loc[quality["flag"] != "", "flag"].items():
    print(f"{name}: {flag}")

# %% [markdown]
# One session has thousands of times the usual power, or more, at all frequencies. No brain does
# that, so the cause is most likely a wrong unit or amplifier setting. We exclude this session. A
# milder flag, such as a distance of about three, is a reason to look at a recording, but not by
# itself a reason to exclude it. The decision does not use the ages, so it cannot leak information
# about them.

# %%
is_faulty = quality["flag"].str.contains("check the unit")
checked = cohort.keep(~is_faulty, "an impossible amplitude")
checked

# %% tags=["remove-cell"]
is_subset = bool(data) and len(table) == 68
if is_subset or not data:
    expected = "sub-NORB00069_ses-1" if data else "sub-39_ses-2"
    assert list(checked.missing) == [expected] == [quality["distance"].idxmax()]
    assert max(low for low, _ in cohort.bands.values()) < 30

# %% [markdown]
# ## The benchmark
#
# We compare four methods by ten-fold cross-validation, with the folds shuffled five times. All
# sessions of an infant stay in the same fold, since the model could otherwise recognise the infant.
# The permutation test then asks how often shuffled ages are predicted as well as the true ones.

# %%
methods = ["chance", "identity+logdiag", "unsupervised+geometric", "unsupervised+multikernel"]
options = {"methods": methods, "rank_curve": False, "progress": False}
report = mr.run_benchmark(checked, "age_in_months", permutations=39, **options)
report.summary()

# %%
mr.plotting.show_figure(report)

# %% [markdown]
# What if we had overlooked the faulty session? We run the same benchmark on the whole cohort.

# %%
unchecked = mr.run_benchmark(cohort, "age_in_months", permutations=0, **options)
runs = {"without the faulty session": report, "with it": unchecked}
errors = pd.DataFrame({name: run.overall.means()["mae"] for name, run in runs.items()})
errors = errors.loc[methods].rename_axis(None)
mr.plotting.show_table(errors, f"{label}. The mean absolute error, in months.")

# %% tags=["hide-input"]
on_real_data = pd.DataFrame(
    [[1.84, 1.81], [0.94, 1.82], [1.07, 1.18], [0.80, 0.85]],
    errors.index,
    errors.columns,
)
if not is_subset:
    mr.plotting.show_table(
        on_real_data,
        "Stored: the same table, measured on 68 sessions of 42 infants of ds004577.",
    )

# %% tags=["remove-cell"]
if is_subset:
    pd.testing.assert_frame_equal(errors, on_real_data, rtol=0, atol=0.011)
    assert report.p_value == 1 / 40
if not data:
    others = "method == @report.method and subject in @checked.subjects"
    ours = [report.overall.predictions.query(others), unchecked.overall.predictions.query(others)]
    without, with_it = ((rows["y_pred"] - rows["y_true"]).abs().mean() for rows in ours)
    assert abs(with_it / without - 1.09) < 0.02
    assert table["age_in_months"].rank(pct=True).iloc[-1] > 0.9

# %% [markdown]
# On the real infants, our method predicts age to within a month, which is under half the error of
# chance. Log power comes second once the faulty session is gone, and the paper's method third.
# The methods differ more in their robustness: that one session takes log power all the way back to
# chance, whereas the other two change little.
#
# That robustness has a limit, which you can see by running this lesson without the data. In the
# simulated EEG, the faulty session raises our method's error for the other infants too. The model
# shrinks that session's features towards those of a typical infant, but still learns from its age,
# which is among the highest. So exclude a faulty session, whichever method you use.
#
# ## The patterns
#
# Which signals does the prediction follow? Each band's **pattern** is the topography of the source
# whose power goes most closely with the predicted age. [Interpreting a model](interpretation.ipynb)
# explains how it is found.

# %%
patterns = report.model.patterns(checked, permutations=39)
patterns.summary()

# %%
mr.plotting.show_figure(patterns)

# %% tags=["remove-cell"]
if is_subset:
    stability = patterns.held_out["stability"]
    assert len(patterns.confirmed) == 5 and stability.max() < 0.6

# %% [markdown]
# On the real infants, all five bands carry information about age. But no band's map is stable
# between folds, so the shapes of these maps should not be interpreted.
#
# A pattern is an association within one cohort. In infants, the skull, the size of the head and the
# state of sleep all change with age, and any of them can shape these maps.
#
# ## Recap
#
# - A study takes a table of ages, `build_cohort` and `run_benchmark`.
# - Read the quality report first. One faulty recording can take a method back to chance.
# - `cohort.save_html("quality.html")` and `report.save_html("age.html")` write the whole reports,
#   and `report.model.predict(raw)` predicts a new recording.
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-real-study-cleaning
#
# How much does the removal of artefacts matter? Build the cohort again with `cleaning="none"`,
# exclude the same session, and repeat the benchmark.
# :::
#
# :::{solution-start} exercise-real-study-cleaning
# :class: dropdown
# :::

# %%
settings = {"sessions": "separate", "bands": cohort.bands, "cleaning": "none"}
uncleaned = mr.build_cohort(folder, participants=table, **settings)
uncleaned = uncleaned.keep(~is_faulty, "an impossible amplitude")
scores = mr.run_benchmark(uncleaned, "age_in_months", permutations=0, **options).overall.means()
print(scores["mae"].round(2).to_string())

# %% [markdown]
# On the real infants, every method's error is slightly *lower* without artefact removal. Artefacts
# may themselves change with age, and rejection discards some data. So preprocessing does not always
# improve a score. Its purpose is to make the score a statement about the brain. In the simulated
# EEG, whose artefacts are far larger, no method beats chance without it.

# %% tags=["remove-cell"]
if is_subset:
    change = scores["mae"] - errors["without the faulty session"]
    assert change.drop("chance").between(-0.25, 0).all()
if not data:
    assert scores["mae"].idxmin() == "chance"

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-real-study-project
#
# This is a small project. Download the whole dataset, add each infant's sex from `participants.tsv`
# to the table, and test whether the EEG predicts sex beyond what age predicts. Decide on the method
# before you look at any score.
# :::
#
# :::{solution} exercise-real-study-project
# :class: dropdown
#
# Merge the two tables on `participant_id`, and build the cohort as above. Then call
# `mr.run_benchmark(checked, "sex", covariates=["age_in_months"])`. The summary gives the area
# under the ROC curve (AUC) with its confidence interval, and says whether the EEG adds anything to
# age. Report the result even if it is at chance.
# :::
#
# ## References
#
# - {cite:t}`harmony2023`: the dataset. Our recordings come from a third party's copy, which we have
#   not compared with the original.
