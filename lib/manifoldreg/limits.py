"""Sizes beyond which input is refused before it is read. All are far above real use."""

from manifoldreg.errors import InputError

TABLE_BYTES = 50 * 2**20
TABLE_ROWS = 200_000
TABLE_COLUMNS = 5_000
TABLE_CELLS = 10_000_000
CHANNELS = 2_048
ARRAY_BYTES = 16 * 2**30
MANIFEST_BYTES = 256 * 2**20


def check_limit(what: str, size: int, limit: int, unit: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what} has {size:,} {unit}, above the limit of {limit:,}. {remedy}")


def check_signal(name: str, channels: int, samples: int) -> None:
    check_limit(name, channels, CHANNELS, "channels", "Drop some.")
    check_limit(name, 8 * channels * samples, ARRAY_BYTES, "bytes of signal", "Cut it into runs.")
