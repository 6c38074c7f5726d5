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
# through the paper's recipe. By default the person is simulated, so we know what is brain and what
# is not, and can check that each step removes its artefact and spares the rest. The chapter runs in
# under a minute.

# %% tags=["parameters"]
recording: str | None = None  # a Neuromag FIF file; none simulates one
log: str | None = None  # its MaxFilter log; without one, bad channels are searched for
calibration: str | None = None  # the site's fine calibration, sss_cal.dat
cross_talk: str | None = None  # the site's cross-talk matrix, ct_sparse.fif
origin: list[float] | None = None  # of SSS, in metres; none fits it to the head shape
tsss_seconds: float = 10.0  # window of temporal SSS
segment_seconds: float = 30.0  # length of the segments that are kept or dropped
seed: int = 0  # of the simulation and of the threshold search

# %%
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.signal import welch

from manifoldreg import InputError, plotting
from manifoldreg.cleaning import maxwell, segments, ssp
from manifoldreg.cleaning.bands import PAPER_BANDS, carried, signal_covariances
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cleaning.signal import Signal
from manifoldreg.geometry.matrices import numerical_rank
from manifoldreg.plotting.head import plot_topographies, sensor_layout
from manifoldreg.recordings.reading import open_recording
from manifoldreg.simulation.neuromag import simulate_recording
from manifoldreg.simulation.site import write_site_files

plotting.use_style()
mne.set_log_level("error")

# %% [markdown]
# ## The raw signal
#
# A Neuromag system has 102 magnetometers and 204 gradiometers. The simulated person's cortex is
# joined by distant interference, a magnetic particle near one sensor, blinks, heartbeats, one burst
# of muscle activity, three bad channels, and a jump in a fourth.

# %%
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
sfreq, stages = raw.info["sfreq"], {"raw": raw.get_data(magnetometers)}
print(f"{raw.duration:.0f} s at {sfreq:g} Hz, with {len(magnetometers)} magnetometers.")


# %% tags=["hide-input"]
def compare(before: str, after: str, channel: int, caption: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 3))
    for name, shade in {before: "#999999", after: "#000000"}.items():
        excerpt = stages[name][channel, : int(8 * sfreq)]
        left.plot(
            raw.times[: len(excerpt)], 1e12 * (excerpt - excerpt.mean()), color=shade, linewidth=0.7
        )
        frequencies, density = welch(stages[name], sfreq, nperseg=min(int(4 * sfreq), raw.n_times))
        shown = (frequencies > 0) & (frequencies <= 120)
        right.loglog(
            frequencies[shown], 1e15 * np.sqrt(density.mean(axis=0))[shown], color=shade, label=name
        )
    left.set(xlabel="Time (s)", ylabel=f"{magnetometers[channel]} (pT)")
    right.set(xlabel="Frequency (Hz)", ylabel=r"Spectrum (fT/$\sqrt{\mathrm{Hz}}$)")
    right.legend()
    plotting.show(figure, f"{label}. {caption}")


def most_changed(before: str, after: str) -> int:
    change = (stages[before] - stages[after]).std(axis=1)
    return int(np.argmax(change * ~np.isin(magnetometers, raw.info["bads"])))


# %% [markdown]
# Two measures will judge each step. What remains of an artefact is the size of its known waveform
# in the signal, relative to what was put in. What is kept of the brain is the same measure for the
# brain's signal.


# %%
def share(part: str, stage: str) -> float:
    added = truth.part(part)
    added = added - added.mean(axis=1, keepdims=True)
    if part == "brain":  # many sources: regress on their sum
        others = sum(truth.part(name) for name in ("blinks", "heartbeats", "burst"))
        expected = projector @ others if stage == "SSP" else others
        return np.vdot(stages[stage] - expected, added) / np.vdot(added, added)
    waveforms = truth.parts[part][1]
    unmix = np.linalg.pinv(waveforms - waveforms.mean(axis=1, keepdims=True))
    return np.linalg.norm(stages[stage] @ unmix) / np.linalg.norm(added @ unmix)


# %% [markdown]
# ## Coil types and bad channels
#
# Older files name the wrong size of magnetometer coil, so we correct that first. Then the bad
# channels must be known, as the next step would spread their noise to all the others. They come
# from the MaxFilter log. Without one, MNE looks for channels that are flat, or that the field of
# the others cannot explain.

# %%
unfiltered = not maxwell.is_filtered(raw.info)
mne.channels.fix_mag_coil_types(raw.info)
if unfiltered:
    options, unmarked = maxwell.maxwell_options(raw.info, recipe), raw.info.copy()
    source = maxwell.mark_bad_channels(raw, Path(log) if log else None, options)
    print(f"Bad channels ({source}): {', '.join(raw.info['bads']) or 'none'}")
else:
    print("The file is already Maxwell-filtered, so the two SSS steps are skipped.")
if truth:
    excerpt = mne.io.RawArray(raw.get_data(tmax=10), unmarked)
    maxwell.mark_bad_channels(excerpt, None, options)
    print(f"A search of the first seconds finds: {', '.join(excerpt.info['bads'])}")
    assert raw.info["bads"] == truth.bads and set(truth.bads) <= set(excerpt.info["bads"])

# %% [markdown]
# On the simulation the search finds every bad channel. It may add those next to the particle, whose
# field the others cannot explain either.

# %% [markdown]
# ## Signal space separation
#
# No current flows where the sensors are, so the field there is the gradient of a potential that
# satisfies Laplace's equation. In spherical coordinates about the centre of the head,
#
# $$
# V = \sum_{l, m} \alpha_{lm} \frac{Y_{lm}(\theta, \phi)}{r^{l+1}}
# + \sum_{l, m} \beta_{lm}\, r^l\, Y_{lm}(\theta, \phi).
# $$
#
# The first sum fades with distance and comes from inside the helmet. The second grows, and comes
# from outside. Each term gives one pattern on the sensors. Up to $l = 8$ there are 80 inner
# patterns, the columns of $S_\text{in}$, and up to $l = 3$ there are 15 outer ones. Signal space
# separation (SSS) fits both sets at once and rebuilds the inner part:
#
# $$
# X_\text{clean} = S_\text{in}\, \big(S^+\big)_\text{in}\, X, \qquad
# S = [S_\text{in},\, S_\text{out}],
# $$
#
# where $(S^+)_\text{in}$ is the first rows of the pseudo-inverse. Bad channels are left out of the
# fit, and rebuilt with the rest. Inner patterns that would add more noise than signal are dropped,
# which is why ranks differ between people.
#
# (loose-sss)=
# The paper writes $S_\text{in}^\top S_\text{in} X$, whose shapes do not even match. Nor would the
# transpose do in the other order, because the patterns are not orthonormal. Below, a purely inner
# field goes through both.

# %%
if unfiltered:
    no_cross_talk = {name: value for name, value in options.items() if name != "cross_talk"}
    basis, inverse, _, n_inner = mne.preprocessing.compute_maxwell_basis(raw.info, **no_cross_talk)
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, meg=True, exclude=[])]
    inner = basis[~np.isin(names, raw.info["bads"]), :n_inner]
    normalised = inner / np.linalg.norm(inner, axis=0)
    field = normalised.sum(axis=1)
    rebuilt = {
        "pseudo-inverse": inner @ inverse[:n_inner] @ field,
        "transpose": normalised @ normalised.T @ field,
    }
    errors = {
        name: np.linalg.norm(v - field) / np.linalg.norm(field) for name, v in rebuilt.items()
    }
    print(
        f"{n_inner} inner patterns. Relative error:",
        ", ".join(f"{k} {v:.1e}" for k, v in errors.items()),
    )
    assert errors["pseudo-inverse"] < 1e-9 and errors["transpose"] > 0.1

# %%
stages["SSS"] = stages["raw"]
if unfiltered:
    plain = replace(recipe, tsss_seconds=None)
    stages["SSS"], _ = maxwell.apply_maxwell(raw, magnetometers, options, plain)
    compare(
        "raw", "SSS", len(magnetometers) // 2, "One channel and the spectrum, before and after SSS."
    )
if truth:
    print(f"Remains of the distant interference: {share('interference', 'SSS'):.1%}.")
    print(f"Remains of the nearby artefact: {share('nearby', 'SSS'):.0%}.")
    print(f"Brain signal kept: {share('brain', 'SSS'):.0%}.")
    assert share("interference", "SSS") < 0.02 and share("nearby", "SSS") > 0.2
    assert abs(share("brain", "SSS") - 1) < 0.1

# %% [markdown]
# Distant sources, such as the mains, are gone. A source very near the sensors is not: its field is
# too sharp for either set of patterns, and leaks into the inner one.
#
# ## Temporal SSS
#
# That sharpness gives it away. Such a source shows up both in the inner signal and in the
# *residual* that neither set explains, while the brain is almost absent from the residual. In each
# window, temporal SSS (tSSS) finds the waveforms that the two share, with a correlation above 0.98,
# and projects them out in time.

# %%
stages["tSSS"] = stages["raw"]
if unfiltered:
    stages["tSSS"], _ = maxwell.apply_maxwell(raw, magnetometers, options, recipe)
    compare(
        "SSS",
        "tSSS",
        most_changed("SSS", "tSSS"),
        "The channel that tSSS changes most, and the spectrum.",
    )
if truth:
    print(f"Remains of the nearby artefact: {share('nearby', 'tSSS'):.1%}.")
    print(f"Brain signal kept: {share('brain', 'tSSS'):.0%}.")
    assert share("nearby", "tSSS") < 0.02 and share("brain", "tSSS") > 0.85

# %% [markdown]
# (loose-ssp)=
# ## Signal space projection
#
# Blinks and heartbeats come from the person, so SSS keeps much of them. But each has a fixed
# pattern. We find the events in the EOG and ECG channels, average the signal around them, and take
# the leading singular vector of each average. With an orthonormal basis $U$ of those vectors,
# signal space projection (SSP) is
#
# $$
# X_\text{clean} = (I - U U^\top)\, X .
# $$
#
# The paper describes a projection *onto* a subspace, $U U^\top X$. With $U$ learned from the
# artefacts, that would keep them and discard the brain.

# %%
signal = Signal.from_raw(raw, stages["tSSS"].copy())
artefacts, notes = ssp.find_artefacts(signal, raw, seed)
print(
    *notes,
    *(f"{kind.upper()}: {found.events} events" for kind, found in artefacts.items()),
    sep="\n",
)
projector = ssp.projector(artefacts) if artefacts else np.eye(len(magnetometers))
signal.apply(projector)
stages["SSP"] = signal.data
if artefacts:
    maps = {kind.upper(): found.vector for kind, found in artefacts.items()}
    plotting.show(
        plot_topographies(maps, sensor_layout(magnetometers)),
        f"{label}. The artefacts' patterns, nose at the top.",
    )
    compare(
        "tSSS",
        "SSP",
        most_changed("tSSS", "SSP"),
        "The channel that SSP changes most, and the spectrum.",
    )

# %%
if truth:
    for part in ("blinks", "heartbeats"):
        before, after = share(part, "tSSS"), share(part, "SSP")
        print(f"Remains of the {part}: {before:.0%} before, {after:.0%} after.")
        assert after < 0.15 and before > 0.5
    brain = truth.part("brain")
    onto = np.vdot(brain - projector @ brain, brain) / np.vdot(brain, brain)
    print(
        f"Brain signal kept: {share('brain', 'SSP'):.0%}. Projecting onto U would keep {onto:.0%}."
    )
    assert share("brain", "SSP") > 0.7 and onto < 0.25

# %% [markdown]
# SSP has a price: brain activity that shares a pattern with an artefact goes with it.
#
# ## Bad segments
#
# What remains is rare and has no fixed pattern, like the simulated muscle burst: it is the tall
# peak still in the spectrum above. We cut the signal into segments, and drop those whose
# peak-to-peak amplitude exceeds a threshold in any channel. autoreject learns the threshold by
# cross-validation: the mean of the training segments that pass should resemble the median of the
# test segments.

# %%
length = round(recipe.segment_seconds * sfreq)
starts = segments.segment_starts(signal, length)
usable = starts[signal.usable(starts, length)]
kept, threshold = segments.below_threshold(signal.data, usable, length, seed)
print(f"{len(kept)} of {len(starts)} segments are kept.")
if truth:
    assert starts[int(truth.burst_time * sfreq) // length] not in kept
    assert len(kept) > len(starts) / 2

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(6, 2.8))
peaks = 1e12 * segments.peak_to_peak(signal.data, starts, length)
for name, chosen, shade in [
    ("kept", np.isin(starts, kept), "#999999"),
    ("dropped", ~np.isin(starts, kept), "#882255"),
]:
    axes.bar(
        starts[chosen] / sfreq,
        peaks[chosen],
        0.95 * length / sfreq,
        align="edge",
        color=shade,
        label=name,
    )
axes.axhline(1e12 * threshold, color="black", linestyle="--", label="threshold")
axes.set(xlabel="Time (s)", ylabel="Peak to peak (pT)")
figure.legend(loc="outside right center")
plotting.show(figure, f"{label}. The largest amplitude in each segment.")

# %% [markdown]
# ## The covariances, and their rank
#
# Last, we filter into the paper's bands and average $x x^\top$ over the kept segments. We add no
# shrinkage, which would hide the rank.

# %%
bands = carried(PAPER_BANDS, sfreq)
covariances = signal_covariances(signal, bands, [(start, start + length) for start in kept])
broadband = {name: np.cov(stages[name]) for name in ("raw", "tSSS", "SSP")}
ranks = {name: numerical_rank(matrix) for name, matrix in broadband.items()}
print(f"The covariances have shape {covariances.shape}.")
if truth:
    assert ranks["raw"] == 102 and ranks["tSSS"] == n_inner and ranks["SSP"] == n_inner - 2
    assert (numerical_rank(covariances) == ranks["SSP"]).all()
scratch.cleanup()

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(6, 3.3))
for name, matrix in broadband.items():
    values = 1e30 * np.abs(np.linalg.eigvalsh(matrix))[::-1]
    axes.semilogy(np.arange(len(values)) + 1, values, ".-", label=f"{name}: rank {ranks[name]}")
axes.set(xlabel="Eigenvalue number", ylabel="Eigenvalue (fT²)")
axes.legend()
plotting.show(figure, f"{label}. The spectrum of the magnetometers' covariance after each step.")

# %% [markdown]
# SSS leaves as many dimensions as it kept inner patterns, and each SSP vector takes one more. After
# SSS the gradiometers are combinations of those same patterns, so the magnetometers suffice
# {cite:p}`garces2017`.
#
# ## Recap
#
# - SSS removes distant sources, tSSS nearby ones, SSP blinks and heartbeats, and a threshold the
#   rest.
# - The cleaned covariance has a rank near 70, not 102, and that rank differs between people.
# - The [next chapter](covariances.ipynb) runs these same functions on a whole cohort.
#
# ## Exercise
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
# - {cite:t}`taulu2005`: SSS. {cite:t}`uusitalo1997`: SSP. {cite:t}`jas2017`: autoreject.
