"""A simulated lifespan MEG cohort. The lesson on the age benchmark states its assumptions."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manifoldreg.cleaning.band_edges import PAPER_BANDS, Bands
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.provenance import Provenance
from manifoldreg.errors import InputError, check_choice, check_count, listing
from manifoldreg.geometry.matrices import Array, Indices, Matrix, Stack, principal_axes, symmetrise
from manifoldreg.simulation import head
from manifoldreg.simulation.reuse import reused
from manifoldreg.source.anatomy import template_anatomy
from manifoldreg.source.inverse import restricted_inverse
from manifoldreg.source.regions import builtin_parcellation
from manifoldreg.threads import one_blas_thread

# Right-hemisphere MNI coordinates (mm); each patch is mirrored on the left.
PATCHES = {
    "frontal": (25, 45, 25), "auditory": (52, -22, 8), "visual": (15, -85, 5),
    "motor": (38, -22, 55),
}  # fmt: skip
# Where log power changes with age, and in which direction. The two highest bands do not change.
EFFECTS = {
    "low": ("frontal", -1), "delta": ("frontal", -1), "theta": ("auditory", -1),
    "alpha": ("visual", -1), "beta_low": ("motor", 1), "beta_high": ("motor", 1),
    "gamma_low": ("frontal", 1),
}  # fmt: skip
_RADIUS_MM = 25.0
_SLOPE = 0.15
_GAP_SD = 5.0
_REGION_SD = 0.5
_BAND_SD = 0.3
_NOISE_FT = 3.0
_SECONDS = 520.0
ASSUMPTIONS = {
    "radius of a patch (mm)": _RADIUS_MM,
    "change of log power in a patch, per decade": _SLOPE,
    "SD of brain age around true age (years)": _GAP_SD,
    "SD of a subject's log power, per region and band": _REGION_SD,
    "SD of a subject's log power, per band": _BAND_SD,
    "sensor noise (fT per square root of Hz)": _NOISE_FT,
    "length of a recording (s)": _SECONDS,
}
_DIPOLE_POWER = 0.3e-9**2  # (A m)^2 for each factor e of frequency: a 1/f spectrum
_THREADS = 2
_ARTEFACTS = np.array([[0.0, 0.075, 0.0], [0.0, -0.01, -0.03]])  # behind the eyes; in the neck


@dataclass(frozen=True)
class Lifespan:
    """A simulated MEG cohort, with the head positions that a source model needs."""

    cohort: Cohort  # its table has age, and the true gap between brain age and age
    positions: Stack  # each subject's device-to-head transform
    seed: int

    def lead_field(self, row: int) -> Matrix:
        """The (102, dipoles) fields of the cortex, at the head position of the subject in `row`."""
        return head.magnetometer_gain(self.positions[row], *head.cortex())

    def source_power(self, error_mm: float = 3.0) -> Array:
        """Minimum-norm power (subjects, bands, regions), from a misplaced head.

        Along each axis the misplacement has an SD of `error_mm` mm and half as many degrees.
        """
        rng = np.random.default_rng([self.seed, 2**31])  # a stream that is no subject's
        power = []
        for covariances, position in zip(self.cohort.covariances, self.positions):
            assumed = head.random_move(rng, error_mm, error_mm / 2) @ position
            power.append(reused(_region_power)(covariances, assumed))
        return np.array(power)


@cache
def region_averaging() -> csr_array:
    """The (regions, dipoles) matrix that takes the mean of each region."""
    return builtin_parcellation().averaging(template_anatomy())


@cache
def true_slopes() -> Array:
    """Give the effect of age that `simulate_cohort` plants.

    Returns
    -------
    (bands, regions)
        The change of log power per decade.

    Examples
    --------
    >>> from manifoldreg.simulation import true_slopes
    >>> print(true_slopes().max())
    0.15
    """
    centres = 1000 * region_averaging() @ template_anatomy().dipoles("rr")
    centres[:, 0] = np.abs(centres[:, 0])  # which mirrors the left hemisphere onto the right
    slopes = np.zeros((len(PAPER_BANDS), len(centres)))
    for band, (patch, sign) in EFFECTS.items():
        near = np.linalg.norm(centres - PATCHES[patch], axis=1) < _RADIUS_MM
        slopes[list(PAPER_BANDS).index(band), near] = sign * _SLOPE
    return slopes


def share_in_planted_fields(pattern: Array, band: str) -> float:
    """Measure how much of a sensor map lies in the fields of the sources that follow age.

    Parameters
    ----------
    pattern : (102,)
        A map on the magnetometers of `simulate_cohort`.
    band : str
        One of the seven bands in which the simulation plants an effect.

    Returns
    -------
    float
        The share of the map's squared norm within the directions of `planted_fields`.

    Examples
    --------
    >>> from manifoldreg.simulation import planted_fields, share_in_planted_fields
    >>> round(share_in_planted_fields(planted_fields("alpha")[:, 0], "alpha"), 6)
    1.0
    """
    within = pattern @ planted_fields(band)
    return float(within @ within / np.dot(pattern, pattern))


@cache
def planted_fields(band: str) -> Matrix:
    """Give the principal directions that hold 90% of the power of a band's planted sources.

    Parameters
    ----------
    band : str
        One of the seven bands in which `simulate_cohort` plants an effect.

    Returns
    -------
    (102, n_directions)
        Orthonormal maps, the strongest first, averaged over typical head positions.

    Examples
    --------
    >>> from manifoldreg.simulation import planted_fields
    >>> len(planted_fields("alpha"))
    102
    """
    check_choice("band", band, PAPER_BANDS)
    if band not in EFFECTS:
        raise InputError(
            f"No effect is planted in the {band} band. Choose from: {listing(EFFECTS)}."
        )
    slopes = true_slopes()[list(PAPER_BANDS).index(band)]
    is_planted = slopes @ region_averaging() != 0
    dipoles = [part[is_planted] for part in head.cortex()]
    rng = np.random.default_rng(0)
    fields = [head.magnetometer_gain(head.random_position(rng), *dipoles) for _ in range(20)]
    powers, axes = principal_axes(np.sum([field @ field.T for field in fields], axis=0))
    count = 1 + np.searchsorted(powers.cumsum(), 0.9 * powers.sum())
    return axes[:, :count]


def draw_region_power(brain_age: float, rng: np.random.Generator) -> Array:
    """One subject's (bands, regions) power of each dipole in a region."""
    slopes = true_slopes()
    logs = slopes * (brain_age - 53) / 10  # in decades from the middle of the usual ages
    logs += rng.normal(0, _REGION_SD, slopes.shape)
    logs += rng.normal(0, _BAND_SD, (len(slopes), 1))
    widths = np.log([high / low for low, high in PAPER_BANDS.values()])
    return _DIPOLE_POWER * widths[:, None] * np.exp(logs)


def draw_dipole_power(brain_age: float, rng: np.random.Generator) -> Array:
    """One subject's (bands, dipoles) source power."""
    return draw_region_power(brain_age, rng) @ (region_averaging() > 0)


def simulate_lifespan(
    n_subjects: int = 200,
    *,
    seed: int = 0,
    ages: tuple[float, float] = (18, 88),
    gap: float = 0.0,
    bands: Sequence[str] | None = None,
) -> Lifespan:
    """Simulate the cohort of `simulate_cohort`, and keep each subject's head position.

    Parameters
    ----------
    n_subjects, seed, ages, gap, bands : as in `simulate_cohort`
        The number of subjects, the random seed, the range of ages, the mean brain-age gap and the
        bands to keep.

    Returns
    -------
    Lifespan
        With the attributes cohort and positions. Its method ``source_power(error_mm)`` gives the
        minimum-norm power (subjects, bands, regions) after a coregistration error of that SD.
        Its method ``lead_field(row)`` gives one subject's true lead field (102, dipoles).

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_lifespan
    >>> simulate_lifespan(2).source_power(error_mm=5).shape
    (2, 9, 448)
    """
    check_count("n_subjects", n_subjects)
    kept = _chosen_bands(bands)
    layers = [list(PAPER_BANDS).index(name) for name in kept]
    covariances = np.empty((n_subjects, len(kept), 102, 102))
    positions = np.empty((n_subjects, 4, 4))
    table = {"age": np.empty(n_subjects), "true_gap": np.empty(n_subjects)}

    def fill_in(number: int) -> None:
        # Each subject has a stream of their own, so neither threads nor n_subjects change a draw.
        rng = np.random.default_rng([seed, number])
        table["age"][number] = rng.uniform(*ages)
        table["true_gap"][number] = rng.normal(gap, _GAP_SD)
        positions[number] = head.random_position(rng)
        power = draw_region_power(table["age"][number] + table["true_gap"][number], rng)
        # All nine bands are drawn, so that those kept do not depend on the choice.
        covariances[number] = reused(_draw_covariances)(power, positions[number], rng)[layers]

    with one_blas_thread(), ThreadPoolExecutor(_THREADS) as pool:
        fill_in(0)  # alone, as it sets up the anatomy that all share
        list(pool.map(fill_in, range(1, n_subjects)))
    subjects = [f"sim-{seed}-{number:03d}" for number in range(n_subjects)]
    cohort = Cohort(
        covariances,
        subjects,
        list(head.magnetometer_info().ch_names),
        dict(kept),
        pd.DataFrame(table, index=pd.Index(subjects, name="subject")),
        sensor="mag",
        provenance=Provenance("Simulated"),
        units={"age": "years", "true_gap": "years"},
        regions=builtin_parcellation().centres(),
    )
    return Lifespan(cohort, positions, seed)


def _chosen_bands(names: Sequence[str] | None) -> Bands:
    """The edges of these bands, or of all the paper's."""
    if names is None:
        return dict(PAPER_BANDS)
    if isinstance(names, str) or len(names) == 0:
        raise InputError(f"bands={names!r}: pass a list of names, such as ['alpha'].")
    for name in names:
        check_choice("band", name, PAPER_BANDS)
    return {name: PAPER_BANDS[name] for name in names}


def _draw_covariances(power: Array, position: Matrix, rng: np.random.Generator) -> Stack:
    """(bands, 102, 102), from the `power` (bands, regions) of a head at this `position`."""
    gain = head.magnetometer_gain(position, *head.cortex())
    # In place of SSS, keep the 67 to 75 field patterns that this head makes most easily ...
    patterns = np.linalg.eigh(gain @ gain.T).eigenvectors
    basis = patterns[:, -rng.integers(67, 76) :]
    # ... and in place of SSP, remove the fields of a blink and of a heartbeat.
    moments = rng.normal(np.eye(2, 3), 0.2)  # roughly to the right, and to the nose
    artefacts = basis.T @ head.magnetometer_gain(position, _ARTEFACTS, moments)
    basis = basis @ np.linalg.svd(artefacts).U[:, 2:]
    rank = basis.shape[1]

    # A region's dipoles share their power, so their covariance is summed once for all bands.
    brains = np.zeros((len(power), rank, rank))
    for regions, products in _region_products(gain.T @ basis):
        brains += (power[:, regions] @ products).reshape(brains.shape)
    covariances = []
    for (low, high), brain in zip(PAPER_BANDS.values(), brains):
        noise = (_NOISE_FT * 1e-15) ** 2 * (high - low)
        truth = brain + noise * np.eye(rank)
        # Bartlett's factor of a Wishart matrix: the estimate from this many independent samples.
        samples = round(2 * (high - low) * _SECONDS)
        draw = np.tril(rng.standard_normal((rank, rank)), -1)
        squares = rng.chisquare(samples - np.arange(rank))
        draw += np.diag(np.sqrt(squares))
        root = basis @ np.linalg.cholesky(truth) @ draw
        covariances.append(root @ root.T / samples)
    return symmetrise(np.array(covariances))


def _region_power(covariances: Stack, position: Matrix) -> Matrix:
    """(bands, regions): the mean of `dipole_power` in each region, without each dipole's own."""
    gain = head.magnetometer_gain(position, *head.cortex())
    filters, reduced = restricted_inverse(covariances, gain)
    sums = np.empty((len(covariances), len(_region_sizes())))
    for regions, products in _region_products(filters):
        # A dipole's power is w^T C w, which is the sum of the entries of C times those of w w^T.
        sums[:, regions] = reduced.reshape(len(reduced), -1) @ products.T
    return sums / _region_sizes()


def _region_sizes() -> Indices:
    """The number of dipoles in each region."""
    return np.diff(region_averaging().indptr)


def _region_products(vectors: Matrix) -> Iterator[tuple[Indices, Matrix]]:
    """Each region's sum of the outer products of its `vectors` (dipoles, R).

    Regions of one size come together: their numbers, and their sums as (regions, R * R).
    """
    members = region_averaging()  # whose rows list each region's dipoles
    for size in np.unique(_region_sizes()):
        regions = np.flatnonzero(_region_sizes() == size)
        dipoles = members.indices[members.indptr[regions, None] + np.arange(size)]
        of_regions = vectors[dipoles]
        products = np.ascontiguousarray(of_regions.mT) @ of_regions
        yield regions, products.reshape(len(regions), -1)
