"""Drop the bands that some of a cohort's recordings do not hold."""

from manifoldreg.cohort.acquisition import acquisition_table, all_runs, outside_filters
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.findings import note, warning


def below_nyquist(cohort: Cohort) -> Cohort:
    """Without the bands that some subject lacks, as their sampling rate is too low."""
    records = cohort.provenance.records
    # A lower rate only takes bands away, so the shortest list has those that everyone has.
    shared = min((record.bands for record in records.values()), key=len)
    dropped = [band for band in cohort.bands if band not in shared]
    if not dropped:
        return cohort
    slow = [subject for subject, record in records.items() if record.bands == shared]
    nyquist = min(run.sfreq for run in all_runs(records)) / 2
    finding = note("above_nyquist", nyquist=nyquist, bands=dropped)
    if len(slow) < len(cohort):  # excluding those few would bring the bands back
        finding = warning("above_nyquist_of_some", slow, **finding.facts)
    return cohort.without_bands(dropped).with_findings(finding)


def within_filters(cohort: Cohort) -> Cohort:
    """Without the bands that lie outside a subject's filters. The paper's recipe keeps all."""
    records = cohort.provenance.records
    recipes = {record.recipe.cleaning for record in records.values()}
    if cohort.sensor != "eeg" or recipes <= {"paper"}:
        return cohort
    outside = outside_filters(cohort.bands, records)
    if not outside:
        return cohort
    table = acquisition_table(records).filter(like="pass filter")
    filters = {name: column.dropna().unique().tolist() for name, column in table.items()}
    if len(outside) == len(cohort.bands):
        return cohort.with_findings(warning("all_outside_filters", filters=filters))
    finding = note("outside_filters", filters=filters, bands=outside)
    return cohort.without_bands(outside).with_findings(finding)
