"""A cohort in memory."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort.acquisition import Edges, acquisition_table, outside_filters
from manifoldreg.cohort.folder import Records, Settings, reader_of
from manifoldreg.cohort.quality import distances_from_cohort, find_flags, impossible_amplitude
from manifoldreg.cohort.subjects import Codes, find_copies, find_namesakes, find_subjects
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Stack, average_referenced, stored_ranks
from manifoldreg.recordings.channels import channel_key
from manifoldreg.summary import Illustrated, Note, count_subjects, counted
from manifoldreg.tables.columns import has_column, stray_values, typed_column
from manifoldreg.tables.identifiers import subject_of
from manifoldreg.tables.matching import in_order_of
from manifoldreg.threads import one_blas_thread

EXCLUDED = "excluded"  # the cause for those in the setting exclude; their reason follows a colon


@dataclass(frozen=True, repr=False)
class Cohort(Illustrated):
    """Covariances with their participants table, from `build_cohort` or `make_cohort`.

    Attributes
    ----------
    covariances : (n_subjects, n_bands, n_channels, n_channels)
    subjects : list of str
    ch_names : list of str
    bands : dict
        Each band's name and its edges in Hz; the edges are None where they are unknown.
    participants : DataFrame
        One row for each subject, in the same order.
    sensor : "mag", "grad", "eeg" or None
    missing : dict
        The subjects who are not here, each with the cause.
    notes : list of str
        What a reader of results should know about this cohort.
    source_power : (n_subjects, n_bands, n_regions) or None
        NaN for subjects who have none. `regions` names the last axis.
    units : dict
        The unit of each column of the table that has one, by its name in lower case.
    """

    report_name = "cohort"

    covariances: Stack
    subjects: list[str]
    ch_names: list[str]
    bands: Edges
    participants: pd.DataFrame
    sensor: str | None = None
    average_reference: bool = False
    label: str = "Measured"  # how captions describe the data
    missing: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    records: Records = field(default_factory=dict)  # empty, unless it came from recordings
    source_power: Array | None = None
    regions: dict[str, list[float]] = field(default_factory=dict)  # direction on the hemisphere
    settings: Settings = field(default_factory=dict)  # that it was built with
    last_run: list[str] = field(default_factory=list)  # what the call that returned it did
    with_all_bands: "Cohort | None" = None  # before `within_filters`, for models that need more
    units: dict[str, str] = field(default_factory=dict)  # of the table's columns, by `folded` name
    layout: dict[str, Any] = field(default_factory=dict)  # a `Layout`, if it came from recordings
    same_subjects: bool | None = None  # as `merge_cohorts` was told
    missing_rows: pd.DataFrame | None = None  # the table's rows of those who are `missing`

    def __post_init__(self) -> None:
        table = in_order_of(self.subjects, self.participants, "participants")
        object.__setattr__(self, "participants", table)  # as the class is frozen

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        _, bands, channels, _ = self.covariances.shape
        sample = count_subjects(self.subject_numbers)
        return f"Cohort of {sample}, {counted(bands, 'band')}, {channels} channels"

    @cached_property
    def copies(self) -> Codes:
        """For each row, the first row that holds the same recording. Most often it is itself."""
        return find_copies(self.covariances)

    @cached_property
    def subject_numbers(self) -> Codes:
        """The number of each row's subject."""
        return find_subjects(self.subjects, self.copies, self.same_subjects)

    @cached_property
    def namesakes(self) -> pd.Series:
        """The identifier of each row that may be a subject of another merged cohort, or NaN."""
        if self.same_subjects is None and has_column(self.participants, "site"):
            return find_namesakes(self.subjects)
        return pd.Series([None] * len(self))

    @property
    def persons(self) -> list[str]:
        """The name of each row without its session."""
        return [subject_of(name) for name in self.subjects]

    def covariances_of(self, bands: list[str], ch_names: list[str], average: bool) -> Stack:
        """The covariances in these bands and channels, re-referenced to their `average` if asked.

        Channels are matched in any spelling. All bands and channels must be there.
        """
        keys = list(map(channel_key, self.ch_names))
        channels = [keys.index(channel_key(name)) for name in ch_names]
        layers = [list(self.bands).index(band) for band in bands]
        chosen = self.covariances.take(layers, axis=1)
        if channels != list(range(len(keys))):  # which usually saves two large copies
            chosen = chosen.take(channels, axis=2).take(channels, axis=3)
        # The average of fewer channels is another reference.
        is_referenced = self.average_reference and len(channels) == len(keys)
        return average_referenced(chosen) if average and not is_referenced else chosen

    def keep(self, mask: NDArray[np.bool_] | pd.Series, cause: str) -> "Cohort":
        """Select subjects.

        Parameters
        ----------
        mask : array or Series of bool
            Whether to keep each subject. A Series is matched by its index.
        cause : str
            Why the other subjects are left out. They join ``missing`` with this cause.

        Returns
        -------
        Cohort

        Examples
        --------
        >>> cohort = mr.simulate_cohort(3)
        >>> cohort.keep(np.array([True, False, True]), "moved too much").missing
        {'sim-0-001': 'moved too much'}
        """
        mask = np.asarray(in_order_of(self.subjects, mask, "mask"))
        if mask.dtype != bool:
            raise InputError(f"mask holds {mask.dtype} values. Pass True or False for each row.")
        if mask.all():
            return self
        if not mask.any():
            raise InputError(f"Nobody is left: every subject has {cause}. Check the inputs.")
        return replace(
            self,
            covariances=self.covariances[mask],
            subjects=list(compress(self.subjects, mask)),
            participants=self.participants[mask],
            missing_rows=pd.concat([self.missing_rows, self.participants[~mask]]),
            source_power=None if self.source_power is None else self.source_power[mask],
            missing=self.missing | dict.fromkeys(compress(self.subjects, ~mask), cause),
        )

    def with_target(self, name: str) -> tuple["Cohort", pd.Series]:
        """Select the subjects who have a value in a column.

        Parameters
        ----------
        name : str
            The column of the participants table.

        Returns
        -------
        (Cohort, Series)
            Those subjects, and their numbers or classes.

        Examples
        --------
        >>> cohort, age = mr.simulate_cohort(3).with_target("age")
        >>> len(cohort), len(age)
        (3, 3)
        """
        values = typed_column(self.participants, name)
        kept = self.keep(values.notna().to_numpy(), f"no {values.name}")
        values = values.dropna()
        if not pd.api.types.is_numeric_dtype(values):
            return kept, values
        for value in stray_values(values.to_numpy()):
            who = listing(values.index[values == value])
            note = (
                f"{values.name} is {value:g} for {who}, far from all the rest. If that stands for "
                "a missing value, write n/a."
            )
            if note not in kept.notes:  # the same target may be asked for twice
                kept = kept.with_note(note)
        return kept, values

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the cohort as it is now to a folder, which `load_cohort` opens.

        The folder is for analysis. To add subjects or source power later, pass a folder to
        `build_cohort` instead.

        Parameters
        ----------
        path : path
            The folder to write.
        overwrite : bool
            Whether to replace another cohort that was saved there.

        Examples
        --------
        >>> mr.simulate_cohort(3).save("saved")
        >>> mr.load_cohort("saved")
        Cohort of 3 subjects, 9 bands, 102 channels
        """
        from manifoldreg.cohort.saved import save_cohort  # which imports this module

        save_cohort(self, Path(path).expanduser(), overwrite)

    @cached_property
    def ranks(self) -> NDArray[np.intp]:
        """Each subject's lowest rank over the bands."""
        with one_blas_thread():
            return stored_ranks(self.covariances).min(axis=1)

    @cached_property
    def distances(self) -> Array:
        """Each subject's distance from the cohort, as a multiple of the median distance."""
        with one_blas_thread():
            return distances_from_cohort(self.covariances, self.ranks)

    def preprocessing(self) -> Settings | None:
        """All that `preprocess_like` needs, as JSON; None if the cohort is not from one recipe."""
        if not self.layout:
            return None
        # New recordings may come from another machine, so they bring their own site files.
        recipe = replace(Preprocessing.of(self.settings), calibration=None, cross_talk=None)
        return {
            "settings": vars(recipe),
            "channels": self.settings["channels"],
            "layout": self.layout,
            "pattern": self.settings.get("pattern"),
            "sessions": self.settings.get("sessions"),
        }

    @property
    def reader(self) -> int | None:
        """The newest `READER` that cleaned any of the recordings; None for arrays."""
        return max(map(reader_of, self.records.values()), default=None)

    def own_records(self) -> Records:
        """The rows' records. `records` also has those of the subjects whom `keep` left out."""
        return {subject: self.records[subject] for subject in self.subjects if self.records}

    def acquisition(self) -> pd.DataFrame:
        """Each subject's sampling rate, filters, reference, epoch length, recipe and the like."""
        return acquisition_table(self.own_records())

    def lost_recordings(self) -> list[str]:
        """For each file that could not be used, although its subject is here: why, in words."""
        return [
            f"{subject} lacks the recording {file}, which could not be used: {cause}"
            for subject, record in self.own_records().items()
            for file, cause in record.get("lost", {}).items()
        ]

    def durations(self) -> pd.DataFrame:
        """The seconds and epochs that each subject's recordings had, and those that were kept."""
        runs = self._runs(["seconds", "segments", "kept", "segment_seconds", "blink_seconds"])
        cut_out = runs["blink_seconds"].astype(float).fillna(0)
        table = runs[["seconds", "segments", "kept"]].copy()
        table["seconds_kept"] = runs["kept"] * runs["segment_seconds"] - cut_out
        return table.groupby("subject", sort=False).sum()

    def blink_rates(self) -> Array:
        """Each subject's blinks a minute; NaN where they were not looked for."""
        runs = self._runs(["seconds", "blink_rate"]).dropna()
        # Longer runs count for more.
        runs["blinks"] = runs["blink_rate"] * runs["seconds"]
        totals = runs.groupby("subject").sum().reindex(self.subjects)
        return (totals["blinks"] / totals["seconds"]).to_numpy(float)

    def cleaning_warnings(self) -> list[str]:
        """What the preprocessing could not do, once for all the subjects that it concerns."""
        warnings = self._runs(["warnings"])["warnings"].explode().dropna()
        texts = []
        for warning, rows in warnings.groupby(warnings, sort=False):
            names = rows.index.unique()
            who = "all subjects" if len(names) == len(self) else listing(names, 6)
            texts.append(f"{warning} This concerns {who}.")
        return texts

    def _runs(self, fields: list[str]) -> pd.DataFrame:
        """A row for each recording, indexed by its subject. A field that it lacks is NaN."""
        runs = [
            run | {"subject": subject}
            for subject, record in self.own_records().items()
            for run in record["runs"]
        ]
        return pd.DataFrame(runs, columns=["subject", *fields]).set_index("subject")

    def share_kept(self) -> Array:
        """The share of each subject's recorded time that was used; NaN if that is unknown."""
        table = self.durations().reindex(self.subjects)
        return (table["seconds_kept"] / table["seconds"]).to_numpy(float)

    def quality(self) -> pd.DataFrame:
        """Give the quality table, with a flag where a recording deserves a look.

        Returns
        -------
        DataFrame
            A row for each subject. For recordings, it also has the seconds and epochs that were
            recorded and kept, the blinks a minute, and notes on the preprocessing.

        Examples
        --------
        >>> list(mr.simulate_cohort(3).quality().columns)
        ['rank', 'distance', 'flag']
        """
        table = self.durations().reindex(pd.Index(self.subjects, name="subject"))
        table = table.assign(
            blinks_per_minute=self.blink_rates(),
            rank=self.ranks,
            distance=self.distances,
            flag=self.flags,
        )
        if self.records:
            table["notes"] = ["; ".join(record["notes"]) for record in self.own_records().values()]
        return table.dropna(axis="columns", how="all")

    def band_power(self) -> Array:
        """(subjects, bands): the mean power of a channel."""
        return np.einsum("sbcc->sb", self.covariances) / len(self.ch_names)

    @cached_property
    def flags(self) -> list[str]:
        """For each row, what is odd about its rank, power or length; empty if nothing is."""
        power = self.band_power()
        flags = find_flags(power, list(self.bands), self.ranks, self.distances, self.share_kept())
        for_everyone = impossible_amplitude(power, self.sensor)
        return ["; ".join(reasons + for_everyone) for reasons in flags]

    def within_filters(self) -> "Cohort":
        """Without the bands that lie outside a subject's filters. The paper's recipe keeps all."""
        recipes = {record["settings"]["cleaning"] for record in self.records.values()}
        if self.sensor != "eeg" or recipes <= {"paper"}:
            return self
        outside = outside_filters(self.bands, self.records)
        if not outside:
            return self
        filters = self.acquisition().filter(like="pass filter")
        stated = "; ".join(
            f"{name}: {listing(filters[name].dropna().unique())}" for name in filters
        )
        if len(outside) == len(self.bands):
            return self.with_note(
                f"Every band reaches outside the recordings' filters ({stated}). Set bands."
            )
        note = Note(
            f"Dropped, because they lie outside the recordings' filters ({stated}): "
            f"{listing(outside)}."
        )
        return replace(self.without_bands(outside), with_all_bands=self).with_note(note)

    def without_bands(self, dropped: list[str]) -> "Cohort":
        is_kept = [name not in dropped for name in self.bands]
        return replace(
            self,
            covariances=self.covariances.compress(is_kept, axis=1),
            bands=dict(compress(self.bands.items(), is_kept)),
            source_power=None if self.source_power is None else self.source_power[:, is_kept],
        )

    def with_note(self, note: str) -> "Cohort":
        return replace(self, notes=[*self.notes, note])
