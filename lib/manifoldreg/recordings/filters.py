"""The filters that a BIDS JSON sidecar states. The standard fixes none of their names or keys."""

import json
import re
from typing import Any, NamedTuple

from manifoldreg.recordings import quantities
from manifoldreg.recordings.formats.file import Passband

# These match `_words`. A low cut is a high-pass, and an anti-aliasing filter is a low-pass.
_HIGH_PASS = re.compile(r"high ?pass|low ?cut|\bhpf?\b|time ?constant")
_LOW_PASS = re.compile(r"low ?pass|high ?cut|\blpf?\b|alias")
_BAND_PASS = re.compile(r"band ?pass")
_BAND_STOP = re.compile(r"notch|stop|reject")
_CUTOFF = re.compile(
    r"cut ?off|corner|time ?constant|^freq|^value$|^(low|high)(er| ?pass| ?cut| ?freq\w*)?$"
)
_NO_CUTOFF = re.compile(r"slope|order|roll|width|attenuation|gain|type|unit|normali[sz]ed")
# Where on its slope a filter is measured, as in "cutoff (-6 dB)".
_LEVEL = re.compile(r"(at )?[-−]?\d+ ?db\b(?!/)|half.(amplitude|power)", re.IGNORECASE)
_RANGE = re.compile(
    r"[\[(]?([\d.]+ ?[a-z]*?|dc)(?<!e) ?(?:-|–|to|, |;| ) ?(\.?\d.*)", re.IGNORECASE
)
_NO_FILTER = ("dc", "off", "none")


class _Cutoff(NamedTuple):
    key: str  # its `_words`
    value: Any
    unit: str  # as given beside the value; empty if none is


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
            if passband := _passband(name, parameters):
                passbands.append(passband)
            elif parameters and str(parameters).lower() not in ("n/a", "none"):
                others.append(f"{name} {json.dumps(parameters, sort_keys=True)}")
    return passbands, "; ".join(sorted(others)) or None


def _passband(name: str, parameters: Any) -> Passband | None:
    """What this filter lets through, or None unless its names and all its cutoffs tell."""
    words = " ".join(_split(name)).lower()
    # Over a list of parameters, brackets in a name hold the kind of filter and not a unit.
    unit = "" if isinstance(parameters, dict) else _unit(name)
    cutoffs = _cutoffs(_Cutoff("", parameters, unit))
    # A time constant beside a cutoff only repeats it.
    in_hertz = [cutoff for cutoff in cutoffs if "constant" not in cutoff.key]
    if _BAND_STOP.search(words) or not cutoffs:
        return None
    if _BAND_PASS.search(words) and len(cutoffs) == 2:
        first, second = (_edge(cutoff, not _LOW_PASS.search(cutoff.key)) for cutoff in cutoffs)
        return None if first is None or second is None else (min(first, second), max(first, second))
    edges = {}  # by whether it is a high-pass
    for cutoff in in_hertz or cutoffs:
        says = words if _HIGH_PASS.search(words) or _LOW_PASS.search(words) else cutoff.key
        is_high_pass = bool(_HIGH_PASS.search(says))
        if is_high_pass == bool(_LOW_PASS.search(says)) or is_high_pass in edges:
            return None  # a name that says both or neither, or two cutoffs for one edge
        edges[is_high_pass] = _edge(cutoff, is_high_pass)
    return None if None in edges.values() else (edges.get(True), edges.get(False))


def _edge(cutoff: _Cutoff, is_high_pass: bool) -> float | None:
    """The cutoff in Hz; None if it cannot be read."""
    if not is_high_pass:
        return quantities.hertz(cutoff.value, cutoff.unit)
    if str(cutoff.value).lower() in _NO_FILTER:
        return 0.0
    return quantities.high_pass(cutoff.value, cutoff.unit)


def _cutoffs(stated: _Cutoff) -> list[_Cutoff]:
    """The single cutoffs in a value that may be a dict of parameters, a list, or a range."""
    key, value, unit = stated
    if isinstance(value, dict):
        units = [str(item) for name, item in value.items() if "unit" in name.lower()]
        unit = units[0] if units else unit
        inner = [
            _Cutoff(f"{key} {_words(name)}", item, _unit(name) or unit)
            for name, item in value.items()
            if _CUTOFF.search(_words(name)) and not _NO_CUTOFF.search(_words(name))
        ]
        return [cutoff for each in inner for cutoff in _cutoffs(each)]
    if isinstance(value, list):
        return [cutoff for item in value for cutoff in _cutoffs(_Cutoff(key, item, unit))]
    text = _LEVEL.sub("", str(value)).strip()
    if text.lower() in ("", "n/a"):
        return []
    if pair := _RANGE.fullmatch(text):  # in "0.1-1 kHz" the unit is that of both
        return [_Cutoff(key, pair[1], _unit(pair[2]) or unit), _Cutoff(key, pair[2], unit)]
    return [_Cutoff(key, text, unit)]


def _split(key: str) -> list[str]:
    """The words of a key, such as "LowCutoff_kHz"."""
    return re.findall(r"[kKmM]?Hz|[A-Z]+(?![a-z])|[A-Z]?[a-z]+?(?=[km]?Hz|[^a-z]|$)", key)


def _words(key: str) -> str:
    """A key in lower case, without its unit or anything in brackets."""
    words = _split(re.sub(r"[(\[].*[)\]]", "", key))
    return " ".join(word for word in words if not quantities.is_unit(word)).lower()


def _unit(key: str) -> str:
    """The unit that a key names. Anything else in brackets counts as a unit that is not known."""
    key = _LEVEL.sub("", key)
    units = list(filter(quantities.is_unit, _split(key)))
    if units and "/" not in key:
        return units[-1]
    if bracketed := re.search(r"[(\[]\s*([^)\]\s].*)[)\]]", key):
        return bracketed[1]
    return "unknown" if "constant" in key.lower() else ""  # a time constant is never in Hz
