"""What the library noticed on its way. Only `reports.wording` puts a finding into words."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One thing that a reader of the results should know."""

    kind: str  # `reports.wording` has a text for each
    subjects: list[str]  # empty where it concerns the study as a whole
    needs_action: bool
    facts: dict[str, Any]  # the numbers and names in its text, as JSON can hold them

    def about(self, *subjects: str) -> "Finding":
        return replace(self, subjects=list(subjects))


def warning(kind: str, subjects: Iterable[object] = (), /, **facts: Any) -> Finding:
    """A finding that the user should act on."""
    return Finding(kind, list(map(str, subjects)), True, facts)


def note(kind: str, subjects: Iterable[object] = (), /, **facts: Any) -> Finding:
    """A finding that needs no action. Reports fold these away."""
    return Finding(kind, list(map(str, subjects)), False, facts)
