"""The filters that a BIDS JSON sidecar states. The standard fixes none of their names or keys."""

import json
import re
from typing import Any

from manifoldreg.recordings.formats.file import Passband

# A low cut is a high-pass, and an anti-aliasing filter is a low-pass.
_HIGH_PASS = re.compile(r"high.?pass|low.?cut|\bhpf?\b", re.IGNORECASE)
_LOW_PASS = re.compile(r"low.?pass|high.?cut|\blpf?\b|alias", re.IGNORECASE)
_BAND_PASS = re.compile(r"band.?pass", re.IGNORECASE)
_CUTOFF = re.compile(r"cut.?off|corner|^freq|^(low|high)(er|.?pass|.?freq\w*)?$", re.IGNORECASE)
_HERTZ = re.compile(r"(\d*\.?\d+(?:e-\d+)?) ?(hz)?", re.IGNORECASE)


def stated_filters(metadata: dict[str, Any]) -> tuple[list[Passband], str | None]:
    """The passbands that can be told, and the text of any other filters, such as a notch.

    Nothing is guessed from that text, but it is compared between subjects.
    """
    passbands = []
    others = []
    for key in ("HardwareFilters", "SoftwareFilters"):
        stated = metadata.get(key) or {}
        if not isinstance(stated, dict):  # free text, or "n/a"
            stated = {key: stated}
        for name, parameters in stated.items():
            if passband := _passband(name, _cutoffs(parameters)):
                passbands.append(passband)
            elif parameters and str(parameters).lower() not in ("n/a", "none"):
                others.append(f"{name} {json.dumps(parameters, sort_keys=True)}")
    return passbands, "; ".join(sorted(others)) or None


def _cutoffs(parameters: Any) -> list[float]:
    """The frequencies in a filter's parameters, in Hz and in rising order."""
    if isinstance(parameters, dict):
        parameters = [value for key, value in parameters.items() if _CUTOFF.search(key)]
    if isinstance(parameters, list):
        return sorted(hertz for value in parameters for hertz in _cutoffs(value))
    number = _HERTZ.fullmatch(str(parameters).strip())
    return [float(number[1])] if number else []


def _passband(name: str, cutoffs: list[float]) -> Passband | None:
    """What a filter of this name lets through, or None if its name and cutoffs do not tell."""
    if len(cutoffs) == 2 and _BAND_PASS.search(name):
        return cutoffs[0], cutoffs[1]
    is_high_pass = bool(_HIGH_PASS.search(name))
    is_low_pass = bool(_LOW_PASS.search(name))
    if len(cutoffs) != 1 or is_high_pass == is_low_pass:  # a name that says both, or neither
        return None
    return (cutoffs[0], None) if is_high_pass else (None, cutoffs[0])
