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
# # Cleaning one recording
#
# What stands between a raw MEG file and a covariance worth predicting from? We take one person
# through the paper's recipe. The person is simulated, so we know what is brain and what is not, and
# can check that each step removes its artefact and spares the rest. You need the
# [primer](primer.ipynb). In a study, [`covariances`](covariances.ipynb) does all of this for you.

# %% tags=["parameters", "hide-input"]
recording: str | None = None  # a Neuromag FIF file; none simulates one
log: str | None = None  # its MaxFilter log; without one, bad channels are searched for
calibration: str | None = None  # the site's fine calibration, sss_cal.dat
cross_talk: str | None = None  # the site's cross-talk matrix, ct_sparse.fif
origin: list[float] | None = None  # of SSS, in metres; none fits it to the head shape
tsss_seconds: float = 10.0  # window of temporal SSS
segment_seconds: float = 30.0  # length of the segments that are kept or dropped
seed: int = 0  # of the simulation and of the threshold search

# %%
import mne
import numpy as np

from manifoldreg.cleaning import maxwell, segments, ssp

mne.set_log_level("error")

# %% [markdown]
# MNE is the standard Python library for these recordings {cite:p}`gramfort2014`. It calls a
# continuous recording `raw`.
#
# ## The raw signal
#
# The paper's data come from a Neuromag system. It has 102 magnetometers, which measure the field,
# and 204 **gradiometers**, which measure how it changes from place to place. Two kinds of extra
# electrodes record the eyes (**EOG**) and the heart (**ECG**).
#
# Our person's brain is joined by distant interference such as the mains, a magnetic particle near
# one sensor, blinks, heartbeats, one burst of muscle activity, three bad channels, and a jump in a
# fourth.

# %% tags=["hide-input"]
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from scipy.signal import welch

from manifoldreg import InputError, plotting
from manifoldreg.cleaning.bands import PAPER_BANDS, carried, signal_covariances
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cleaning.signal import Signal
from manifoldreg.geometry.matrices import numerical_rank
from manifoldreg.plotting.head import plot_topographies, sensor_layout
from manifoldreg.plotting.matrices import plot_spectra
from manifoldreg.recordings.reading import open_recording
from manifoldreg.simulation.neuromag import simulate_recording
from manifoldreg.simulation.site import write_site_files

scratch, truth = TemporaryDirectory(), None
if recording is None:
    truth, label = simulate_recording(seed=seed), "Simulated"
    raw, log = truth.raw, truth.write_log(Path(scratch.name, "rest.log"))
    calibration, cross_talk = map(str, write_site_files(Path(scratch.name)))
else:
    raw, label = open_recording(Path(recording))[0], f"Measured on {Path(recording).name}"
if not maxwell.is_neuromag(raw.info):
    raise InputError(f"{recording} is not a Neuromag recording. Use the covariances chapter.")

recipe = Recipe(
    calibration=calibration,
    cross_talk=cross_talk,
    origin=origin,
    tsss_seconds=tsss_seconds,
    segment_seconds=segment_seconds,
)
magnetometers = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, meg="mag", exclude=[])]
sfreq, unfiltered = raw.info["sfreq"], not maxwell.is_filtered(raw.info)
stages = dict.fromkeys(["raw", "SSS", "tSSS"], raw.get_data(magnetometers))
print(f"{raw.duration:.0f} s at {sfreq:g} Hz, with {len(magnetometers)} magnetometers.")
if not unfiltered:
    print("The file is already Maxwell-filtered, so the two SSS steps are skipped.")


def compare(before: str, after: str) -> None:
    """Show the good channel that a step quietens most, and the spectrum of a typical one."""
    gains = stages[before].std(axis=1) / stages[after].std(axis=1)
    channel = np.argmax(gains * ~np.isin(magnetometers, raw.info["bads"]))
    left, right = plotting.panels(2, (3.7, 3))
    for name, shade in {before: "#E69F00", after: "#000000"}.items():
        excerpt = stages[name][channel, : int(8 * sfreq)]
        left.plot(
            raw.times[: len(excerpt)], 1e12 * (excerpt - excerpt.mean()), color=shade, linewidth=0.7
        )
        frequencies, density = welch(stages[name], sfreq, nperseg=min(int(4 * sfreq), raw.n_times))
        shown, typical = (frequencies > 0) & (frequencies <= 120), np.median(density, axis=0)
        right.loglog(frequencies[shown], 1e15 * np.sqrt(typical[shown]), color=shade, label=name)
    left.set(xlabel="Time (s)", ylabel=f"{magnetometers[channel]} (pT)")
    right.set(xlabel="Frequency (Hz)", ylabel=r"Spectrum (fT/$\sqrt{\mathrm{Hz}}$)")
    right.legend()
    plotting.show(
        [left, right],
        f"{label}. The channel that {after} quietens most, and the median spectrum over "
        "channels, before and after.",
    )


def share(part: str, stage: str) -> float:
    """The size of a simulated part in the signal, relative to what was put in."""
    added = truth.part(part)
    added = added - added.mean(axis=1, keepdims=True)
    if part == "brain":  # many sources: regress on their sum
        others = sum(truth.part(name) for name in ("blinks", "heartbeats", "burst"))
        expected = projector @ others if stage == "SSP" else others
        return np.vdot(stages[stage] - expected, added) / np.vdot(added, added)
    waveforms = truth.parts[part][1]
    unmix = np.linalg.pinv(waveforms - waveforms.mean(axis=1, keepdims=True))
    return np.linalg.norm(stages[stage] @ unmix) / np.linalg.norm(added @ unmix)


def report(stage: str, *parts: str) -> None:
    if truth:
        print(f"Left after {stage}:", ", ".join(f"{p} {share(p, stage):.0%}" for p in parts))


# %% [markdown]
# The folded code gives us two helpers. `compare` draws the signal before and after a step. `report`
# says how much of each simulated part is left, relative to what was put in.
#
# ## Bad channels
#
# A broken sensor must be known first, as the next step would spread its noise to all the others.
# The maker's program, MaxFilter, lists bad channels in a log. Without a log we search for channels
# that are flat, or that the field of the others cannot explain. We also correct the size of the
# magnetometers' coils, which older files give wrongly.

# %%
mne.channels.fix_mag_coil_types(raw.info)
if unfiltered:
    options = maxwell.maxwell_options(raw.info, recipe)
    maxwell.mark_bad_channels(raw, log and Path(log), options)
print("Bad channels:", *raw.info["bads"])

# %% tags=["hide-input"]
if truth:
    excerpt = raw.copy().crop(0, 10)
    excerpt.info["bads"] = []
    maxwell.mark_bad_channels(excerpt, None, options)
    print("A search of the first ten seconds finds:", *excerpt.info["bads"])

# %% tags=["remove-cell"]
assert not truth or raw.info["bads"] == truth.bads
assert not truth or set(truth.bads) <= set(excerpt.info["bads"])

# %% [markdown]
# The search finds the three that the log lists. It may add channels next to the particle, whose
# field the others cannot explain either.
#
# ## Signal space separation
#
# Physics tells the inside of the helmet from the outside. No current flows where the sensors are,
# so the field there is the gradient of a potential $V$ that satisfies Laplace's equation. In
# spherical coordinates about the centre of the head, every such potential is
#
# $$
# V = \sum_{l, m} \alpha_{lm} \frac{Y_{lm}(\theta, \phi)}{r^{l+1}}
# + \sum_{l, m} \beta_{lm}\, r^l\, Y_{lm}(\theta, \phi).
# $$
#
# The $Y_{lm}$ are the spherical harmonics, which are to a sphere what sines are to a line: the
# larger $l$, the finer the ripples. The first sum fades with the distance $r$, so it comes from
# inside. The second grows, so it comes from outside.
#
# Each term gives one pattern on the sensors. Up to $l = 8$ there are 80 inner patterns, the columns
# of $S_\text{in}$, and up to $l = 3$ there are 15 outer ones. **Signal space separation** (SSS),
# also called Maxwell filtering, fits both sets at once by least squares, and rebuilds the inner
# part {cite:p}`taulu2005`:
#
# $$
# X_\text{clean} = S_\text{in}\, \big(S^+\big)_\text{in}\, X, \qquad
# S = [S_\text{in},\, S_\text{out}].
# $$
#
# Here $(S^+)_\text{in}$ is the first rows of the pseudo-inverse. Try it with two sensors, one inner
# pattern and one outer, and a measurement that holds one unit of the first and ten of the second.

# %%
inner, outer = np.array([1.0, 0.2]), np.array([1.0, 1.0])
measured = inner + 10 * outer
amounts = np.linalg.pinv(np.column_stack([inner, outer])) @ measured
print("By the pseudo-inverse:", inner * amounts[0])
print("By the transpose:     ", inner * (inner @ measured))

# %% [markdown]
# (loose-sss)=
# The pseudo-inverse gives back the inner field. The paper writes the step with a transpose in its
# place. That would work only if the patterns were orthonormal, and they are not.

# %% tags=["remove-cell"]
assert np.allclose(inner * amounts[0], inner) and inner @ measured > 10
if unfiltered:
    no_cross_talk = {name: value for name, value in options.items() if name != "cross_talk"}
    basis, inverse, _, n_inner = mne.preprocessing.compute_maxwell_basis(raw.info, **no_cross_talk)
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, meg=True, exclude=[])]
    patterns = basis[~np.isin(names, raw.info["bads"]), :n_inner]
    normalised = patterns / np.linalg.norm(patterns, axis=0)
    field = normalised.sum(axis=1)
    assert np.linalg.norm(patterns @ inverse[:n_inner] @ field - field) < 1e-9 * np.linalg.norm(
        field
    )
    assert np.linalg.norm(normalised @ normalised.T @ field - field) > 0.1 * np.linalg.norm(field)

# %% [markdown]
# Now the real thing. Bad channels are left out of the fit, and rebuilt with the rest. Two files
# from the site, its *calibration* and *cross-talk*, correct for small faults in the sensors'
# positions and for leaks between neighbours.

# %%
if unfiltered:
    plain = replace(recipe, tsss_seconds=None)
    stages["SSS"], _ = maxwell.apply_maxwell(raw, magnetometers, options, plain)
    compare("raw", "SSS")
report("SSS", "interference", "nearby", "brain")

# %% tags=["remove-cell"]
if truth:
    assert share("interference", "SSS") < 0.02 and share("nearby", "SSS") > 0.2
    assert abs(share("brain", "SSS") - 1) < 0.1

# %% [markdown]
# The distant interference is gone: see the slow waves, and the peak of the mains at 50 Hz. The
# particle is not. Its field is too sharp for either set of patterns, so the fit smears it over many
# channels. That is why the typical channel has *gained* a peak at 7 Hz, where the particle
# vibrates.
#
# ## Temporal SSS
#
# That sharpness gives the particle away. It shows up both in the inner signal and in the
# **residual** that neither set of patterns explains, while the brain is almost absent from the
# residual. In each window of ten seconds, **temporal SSS** (tSSS) finds the waveforms that the two
# share, with a correlation above 0.98, and removes them from every channel.

# %%
if unfiltered:
    stages["tSSS"], _ = maxwell.apply_maxwell(raw, magnetometers, options, recipe)
    compare("SSS", "tSSS")
report("tSSS", "nearby", "blinks", "heartbeats", "brain")

# %% tags=["remove-cell"]
if truth:
    assert share("nearby", "tSSS") < 0.02 and share("brain", "tSSS") > 0.85
    assert min(share("blinks", "tSSS"), share("heartbeats", "tSSS")) > 0.5

# %% [markdown]
# The particle has gone, and the brain has hardly suffered. Blinks and heartbeats are mostly still
# there, because they too come from inside the helmet.
#
# (loose-ssp)=
# ## Signal space projection
#
# Each of those two has a fixed pattern, and we know when it happens, from the EOG and ECG. So we
# average the signal around the events. The brain averages away, and the leading singular vector of
# what is left is the artefact's pattern.

# %%
signal = Signal.from_raw(raw, stages["tSSS"].copy())
artefacts, notes = ssp.find_artefacts(signal, raw, seed)
print(*notes, *(f"{kind}: {found.events} events" for kind, found in artefacts.items()), sep="\n")

# %% tags=["hide-input"]
if artefacts:
    maps = {kind.upper(): found.vector for kind, found in artefacts.items()}
    plotting.show(
        plot_topographies(maps, sensor_layout(magnetometers)),
        f"{label}. The artefacts' patterns on the helmet, seen from above with the nose at the "
        "top.",
    )

# %% [markdown]
# A pattern drawn on the sensors like this is a **topography**. With an orthonormal basis $U$ of the
# two, **signal space projection** (SSP) keeps the subspace at right angles to them, which holds the
# brain's signal {cite:p}`uusitalo1997`:
#
# $$
# X_\text{clean} = (I - U U^\top)\, X .
# $$

# %%
projector = ssp.projector(artefacts) if artefacts else np.eye(len(magnetometers))
signal.apply(projector)
stages["SSP"] = signal.data
compare("tSSS", "SSP")
report("SSP", "blinks", "heartbeats", "brain")

# %% tags=["remove-cell"]
if truth:
    assert max(share("blinks", "SSP"), share("heartbeats", "SSP")) < 0.15
    assert 0.7 < share("brain", "SSP") < share("brain", "tSSS")

# %% [markdown]
# Little is left of either artefact. But SSP has a price: brain activity that shares a pattern with
# an artefact goes with it.
#
# ## Bad segments
#
# What remains is rare and has no fixed pattern, like the muscle burst, which is the peak still in
# the spectrum above. We cut the signal into segments, and drop those whose range, from lowest to
# highest value, exceeds a threshold in any channel.
#
# The *autoreject* method learns that threshold by cross-validation {cite:p}`jas2017`. The mean of
# the training segments that pass should resemble the median of the test segments, which outliers
# cannot move.

# %%
length = round(segment_seconds * sfreq)
starts = segments.segment_starts(signal, length)
usable = starts[signal.usable(starts, length)]
kept, threshold = segments.below_threshold(signal.data, usable, length, seed)
print(f"{len(kept)} of {len(starts)} segments are kept.")

# %% tags=["hide-input"]
(axes,) = plotting.panels(1, (5.2, 3))
peaks, is_kept = 1e12 * segments.peak_to_peak(signal.data, starts, length), np.isin(starts, kept)
for name, chosen, shade in [("kept", is_kept, "#999999"), ("dropped", ~is_kept, "#E69F00")]:
    axes.bar(
        starts[chosen] / sfreq,
        peaks[chosen],
        0.95 * length / sfreq,
        align="edge",
        color=shade,
        label=name,
    )
axes.axhline(1e12 * threshold, color="black", linestyle="--", label="threshold")
axes.set(xlabel="Time (s)", ylabel="Range (pT)")
axes.figure.legend(loc="outside upper center", ncols=3)
plotting.show(axes, f"{label}. The largest range of any channel in each segment.")

# %% tags=["remove-cell"]
assert not truth or starts[int(truth.burst_time * sfreq) // length] not in kept
assert not truth or len(kept) > len(starts) / 2

# %% [markdown]
# The segment with the burst is among those dropped.
#
# ## The covariances, and their rank
#
# Last, we filter into the bands, and average $x x^\top$ over the kept segments.

# %%
spans = [(start, start + length) for start in kept]
covariances = signal_covariances(signal, carried(PAPER_BANDS, sfreq), spans)
print(f"The shape is {covariances.shape}, and the ranks are {numerical_rank(covariances)}.")

# %% tags=["hide-input"]
broadband = {name: np.cov(stages[name]) for name in ("raw", "tSSS", "SSP")}
ranks = {name: numerical_rank(matrix) for name, matrix in broadband.items()}
(axes,) = plotting.panels(1, (5.2, 3.4))
plot_spectra(
    axes,
    {
        f"{name}: rank {ranks[name]}": np.linalg.eigvalsh(matrix)
        for name, matrix in broadband.items()
    },
)
plotting.show(
    axes,
    f"{label}. The eigenvalues of the magnetometers' covariance after each step. Those that are "
    "mere rounding error are drawn on a floor.",
)

# %% tags=["remove-cell"]
if truth:
    assert ranks["raw"] == 102 and ranks["tSSS"] == n_inner < 80 and ranks["SSP"] == n_inner - 2
    assert (numerical_rank(covariances) == ranks["SSP"]).all()

# %% [markdown]
# SSS leaves one dimension for each inner pattern, and each SSP vector takes one more. There are
# fewer than 80, because MNE drops the inner patterns that would add more noise than signal. Which
# ones those are depends on where the head sits. So people *can* differ in rank, as the first
# exercise shows, and in the paper they range from 65 to 73. Even people of equal rank have
# different subspaces.
#
# After SSS the gradiometers are combinations of those same patterns, so the magnetometers suffice
# {cite:p}`garces2017`.
#
# ## Recap
#
# - SSS removes distant sources, tSSS nearby ones, SSP blinks and heartbeats, and a threshold the
#   rest.
# - The cleaned covariance has a rank near 70, not 102.
# - EEG has no SSS. By default it gets an average reference and the threshold; see [How recordings
#   are read](../book/recordings.md).
#
# ## Exercises
#
# :::{exercise}
# :label: exercise-preprocessing-position
#
# Move the centre of the expansion down by one and by two centimetres, as if the person had slumped.
# How many inner patterns does SSS keep?
# :::
#
# :::{solution-start} exercise-preprocessing-position
# :class: dropdown
# :::

# %%
counts = []
for drop in (0, 0.01, 0.02) if unfiltered else ():
    centre = np.subtract(options["origin"], [0, 0, drop])
    frame = options["coord_frame"]
    counts.append(mne.preprocessing.compute_maxwell_basis(raw.info, centre, coord_frame=frame)[3])
print(*counts)

# %% [markdown]
# The count changes with the position. The simulated people of this book's example download all sit
# much alike, and so may well have equal ranks.

# %% tags=["remove-cell"]
assert not truth or seed or len(set(counts)) > 1
scratch.cleanup()

# %% [markdown]
# :::{solution-end}
# :::
#
# :::{exercise}
# :label: exercise-preprocessing-rank
#
# Why does the temporal step not lower the rank any further?
# :::
#
# :::{solution} exercise-preprocessing-rank
# :class: dropdown
#
# It multiplies $X$ from the right, removing a few of the thousands of directions in *time*. The
# rank of $X X^\top$ counts directions in *space*, and every inner pattern still has a time course.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, the appendix on preprocessing.
