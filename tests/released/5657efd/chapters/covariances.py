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
# # Covariances for a cohort
#
# How do I turn a folder of recordings into something to learn from? This chapter cleans every
# recording and stores one covariance for each person and band. It can be stopped at any moment; run
# again, it does only what is missing or stale.
#
# ```sh
# manifoldreg run covariances -p recordings DIR -p participants TABLE -p cohort OUT
# ```
#
# With no parameters it simulates a small Cam-CAN download, and runs in under a minute.

# %% tags=["parameters"]
recordings: str | None = None  # a BIDS tree, a Cam-CAN download, or any folder with a pattern
participants: str | None = None  # a CSV, TSV or xlsx table with a row for each person
cohort: str | None = None  # the folder to write
pattern: str | None = None  # paths inside recordings, like '{subject}.edf'; * and **/ may be used
task: str | None = None  # the BIDS task; none takes the only one, or rest
session: str | None = None  # the BIDS session; none pools them
exclude: list[str] | None = None  # people to leave out
id_column: str | None = None  # the table's column of identifiers; none looks for a usual name
encoding: str | None = None  # the table's code page, if not UTF-8, UTF-16 or cp1252
sensor: str = "auto"  # mag, grad or eeg; auto takes the first of these that is present
channels: list[str] | None = None  # none takes those that more than half of the people have
bands: dict[str, list[float]] | None = None  # like '{alpha: [8, 15]}'; none is the paper's nine
average_reference: bool = True  # re-reference EEG to the average
fix_coils: bool = True  # correct the magnetometers' coil type
find_bads: bool = True  # before SSS, take bad channels from the MaxFilter log, or search
maxwell: bool = True  # apply SSS to Neuromag files that have not had it
fast_maxwell: bool = True  # false always uses MNE's maxwell_filter
calibration: str | None = None  # sss_cal.dat; none looks inside recordings, off uses none
cross_talk: str | None = None  # ct_sparse.fif; none looks inside recordings, off uses none
origin: list[float] | None = None  # of SSS, in metres; none fits it to the head shape
int_order: int = 8  # of the inner SSS patterns
ext_order: int = 3  # of the outer SSS patterns
tsss_seconds: float | None = 10.0  # window of temporal SSS; none gives plain SSS
tsss_correlation: float = 0.98  # above which a waveform counts as an artefact
ssp: bool | None = None  # project out blinks and heartbeats; none does so for MEG only
segment_seconds: float = 30.0  # length of the segments that are kept or dropped
reject: bool = True  # drop segments above autoreject's global threshold
seed: int = 0  # of the threshold search
n_jobs: int = 1  # people processed at once; -1 for one on each core
scheduler: str | None = None  # the address of a Dask scheduler, in place of n_jobs
overwrite: bool = False  # recompute a cohort that was made with other settings

# %%
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cohort.building import build_cohort
from manifoldreg.parameters import parse
from manifoldreg.recordings.discovery import find_recordings
from manifoldreg.simulation.camcan import write_camcan

plotting.use_style()

# %% [markdown]
# ## Find the recordings
#
# BIDS trees, their derivatives and both Cam-CAN releases are recognised by their file names.
# Anything else needs a `pattern`. A person's runs and sessions are cleaned one by one, then pooled.

# %%
recipe = Recipe(**{setting.name: globals()[setting.name] for setting in fields(Recipe)})
scratch, simulated = TemporaryDirectory(), recordings is None and participants is None
if simulated:
    recordings, cohort = Path(scratch.name, "camcan"), cohort or Path(scratch.name, "cohort")
    participants = write_camcan(recordings, n_subjects=3)
if recordings is None or cohort is None:
    raise mr.InputError("Set recordings to the folder to read, and cohort to the folder to write.")

table = participants and mr.read_participants(participants, id_column=id_column, encoding=encoding)
found = find_recordings(
    Path(recordings).expanduser(), pattern, task=task, session=session, sensor=sensor
)
print(
    f"Found {sum(map(len, found.recordings.values()))} recordings of "
    f"{len(found.recordings)} people."
)

# %% [markdown]
# ## Clean them
#
# Neuromag files go through the steps of [the last chapter](preprocessing.ipynb). For every kind of
# file, channels are matched by name, bad, flat or missing ones are interpolated, and stretches that
# are annotated as bad, flat or NaN are left out. A person whose files cannot be used is listed with
# the cause, and the others go on.

# %%
notes = build_cohort(
    found,
    cohort,
    recipe,
    table,
    channels=parse("channels", channels, "list[str] | None"),
    exclude=parse("exclude", exclude, "list[str] | None"),
    overwrite=parse("overwrite", overwrite, "bool"),
    n_jobs=n_jobs,
    scheduler=scheduler,
)
stored = mr.load_cohort(cohort)
print(*notes, stored.summary(), sep="\n")

# %% [markdown]
# ## Check the quality
#
# Look for people with few segments kept, and for flags. A flag marks a rank or a total power far
# from the cohort's, which usually means a broken recording or a wrong unit.

# %%
quality = stored.quality()
plotting.show_table(
    quality, f"{stored.label}. Duration, segments, and the lowest rank over the bands."
)
if simulated:
    assert not stored.missing and quality["rank"].between(60, 78).all()
    assert (quality["kept"] < quality["segments"]).all()  # each person has one burst
scratch.cleanup()

# %% tags=["hide-input"]
scale, unit = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}[stored.sensor]
figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 3.4))
line = {"color": "black", "linewidth": 0.8, "alpha": max(0.15, len(quality) ** -0.5)}
power = np.einsum("sbcc->bs", stored.covariances) / len(stored.ch_names)
left.semilogy(scale * np.sqrt(power), ".-", **line)
left.set_xticks(range(len(power)), map(plotting.literal, stored.bands), rotation=45, ha="right")
left.set(xlabel="Band", ylabel=f"Amplitude ({unit})")
spectra = np.abs(np.linalg.eigvalsh(stored.covariances.sum(axis=1)))[:, ::-1]
right.semilogy(np.arange(spectra.shape[1]) + 1, (spectra / spectra[:, :1]).clip(1e-18).T, **line)
right.axhline(1e-9, color="grey", linestyle=":")
right.set(xlabel="Eigenvalue number", ylabel="Eigenvalue / largest")
plotting.show(
    figure, f"{stored.label}. One line for each person. The dotted line is the rank tolerance."
)

# %% [markdown]
# On the left, a person far from the others deserves a second look. On the right, each line falls
# off a cliff at that person's rank, unless the rank is full.
#
# ## Recap
#
# - The cohort folder holds one file for each person, and a manifest with the settings.
# - Changed files are recomputed. Changed settings are refused, unless `overwrite` is true.
# - `mr.load_cohort` reads the folder, and the [benchmark](benchmark.ipynb) starts from it.
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-covariances-ssp
#
# What happens to the ranks of the simulated people with `ssp = False`?
# :::
#
# :::{solution} exercise-covariances-ssp
# :class: dropdown
#
# Each rises by two, one for the blinks and one for the heartbeats.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 4.2: the bands. {cite:t}`gramfort2014`: MNE, which reads the
#   files.
