"""The names of the methods that can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass

from manifoldreg.errors import InputError, check_choice
from manifoldreg.models.embeddings import ALL_EMBEDDINGS
from manifoldreg.models.projections import PROJECTIONS

METHODS = ["chance", "source", *(f"{p}+{e}" for p in PROJECTIONS for e in ALL_EMBEDDINGS)]
METHODS.remove("identity+multiscale")
DEFAULT_METHODS = [
    "chance",
    "identity+logdiag",
    "unsupervised+logdiag",
    "supervised+logdiag",
    "identity+wasserstein",
    "unsupervised+geometric",
    "supervised+geometric",
]
RECOMMENDED = "unsupervised+multiscale"
LOG_POWER = "identity+logdiag"


@dataclass(frozen=True)
class Variant:
    """A method, and the ranks among which each training set chooses."""

    method: str
    ranks: tuple[int | None, ...] = (None,)


def check_methods(methods: Sequence[str] | None, has_source: bool) -> list[str]:
    if methods is None:
        return [*DEFAULT_METHODS, "source"] if has_source else list(DEFAULT_METHODS)
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in names or [""]:
        check_choice("method", name, METHODS)
    if "source" in names and not has_source:
        raise InputError(
            "The method 'source' needs source power. Run source_power on this cohort, or leave "
            "the method out."
        )
    return names
