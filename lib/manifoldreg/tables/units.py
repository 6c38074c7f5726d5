"""The units of a table's columns, from the JSON file that BIDS keeps beside the table."""

import json
from pathlib import Path

from manifoldreg import limits
from manifoldreg.findings import Finding, warning
from manifoldreg.tables.identifiers import folded

_OF_TIME = ("day", "week", "month", "year")


def read_units(table: Path) -> tuple[dict[str, str], list[Finding]]:
    """Each column's unit by its `folded` name, and findings. A unit is never guessed."""
    path = table.with_suffix(".json")
    if not path.is_file():
        return {}, []
    limits.check_limit(str(path), path.stat().st_size, limits.MANIFEST_BYTES, "bytes", "Check it.")
    try:
        columns = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, RecursionError):  # the table is of use without its units
        return {}, [warning("invalid_units", file=path.name)]
    units = {}
    for name, facts in columns.items():
        unit = facts.get("Units") if isinstance(facts, dict) else None
        if isinstance(unit, str) and folded(unit) not in ("", "n/a"):
            # "Year" and "years" must count as one unit, but case matters in others, such as mV.
            singular = folded(unit).removesuffix("s")
            units[folded(name)] = f"{singular}s" if singular in _OF_TIME else unit.strip()
    return units, []
