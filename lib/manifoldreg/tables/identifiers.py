"""The names of subjects and sessions. A session is named like sub-01_ses-a."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def folded(text: object) -> str:
    """What the spellings of one label share: no case, and no extra spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).casefold().split())


def is_among(name: str | None, names: Iterable[str]) -> bool:
    """Whether the `names` hold this one, in any spelling."""
    return folded(name) in map(folded, names)


def subject_key(subject: object) -> str:
    """What the spellings of one identifier share: it is `folded`, and has no "sub-"."""
    return folded(subject).removeprefix("sub-")


def session_name(subject: str, session: str) -> str:
    """The name of a session's row, like sub-01_ses-a."""
    return f"{subject}_ses-{re.sub('(?i)^ses-', '', session)}"


def subject_of(name: object) -> str:
    """The name of a row without its session."""
    return re.sub(r"_ses-[^_]+$", "", str(name))


def without_site(name: object) -> str:
    """The name of a row without what `merge_cohorts` puts in front, as in paris/sub-01."""
    return str(name).split("/", 1)[-1]


def unmatched(these: Sequence[str], those: Sequence[str]) -> list[str]:
    """The identifiers in `these` that `those` lacks, in any spelling."""
    keys = {subject_key(subject) for subject in those}
    return [subject for subject in these if subject_key(subject) not in keys]
