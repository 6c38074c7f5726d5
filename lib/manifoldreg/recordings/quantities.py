"""Frequencies and durations as people write them: 40, "40Hz", "40 (Hz)" or "0,04 kHz"."""

import math
import re
from typing import Any

_HERTZ = {"": 1.0, "hz": 1.0, "hertz": 1.0, "khz": 1e3, "mhz": 1e-3, "MHz": 1e6}
_SECONDS = dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0)
_SECONDS |= dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3)
_QUANTITY = re.compile(r"(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?\s*([a-z]*)", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2},\d{3}")  # 1,000 is a thousand to some, and one to others


def is_unit(word: str) -> bool:
    return bool(word) and word.lower() in _HERTZ | _SECONDS


def hertz(value: Any, unit: str = "") -> float | None:
    """In Hz, or None if it cannot be read. `unit` applies if the value names none."""
    return _converted(value, unit, _HERTZ)


def seconds(value: Any, unit: str = "s") -> float | None:
    """In seconds, or None if it cannot be read. `unit` applies if the value names none."""
    return _converted(value, unit, _SECONDS)


def high_pass(value: Any, unit: str = "") -> float | None:
    """A high-pass filter's cutoff in Hz. Amplifiers often state it as a time constant."""
    if time_constant := seconds(value, unit):
        return 1 / (2 * math.pi * time_constant)
    return hertz(value, unit)


def _converted(value: Any, unit: str, factors: dict[str, float]) -> float | None:
    text = re.sub(r"""[()\[\]"']""", " ", str(value)).strip()
    match = _QUANTITY.fullmatch(text)
    if not match or _AMBIGUOUS.fullmatch(match[1]):
        return None
    unit = match[3] or unit
    factor = factors.get(unit) or factors.get(unit.lower())  # case tells only MHz from mHz
    number = float(match[1].replace(",", ".") + (match[2] or ""))
    return factor * number if factor else None
