"""Guess from their names which of the channels that a file calls EEG are on the scalp."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from manifoldreg.recordings.channels import channel_key, is_pair, is_standard, reference_suffix

EARS = {"a1", "a2", "m1", "m2"}
VERTEX = {"vref", "vertex reference"}  # EGI's names for its reference, at Cz
_OTHER_TYPES = {
    "eog": r"eog|^[lr]oc\b|^[lr]uc\b",
    "ecg": r"e[ck]g",
    "misc": r"emg|exg|status|trig|stim|event|mark|photic|resp|s[ap]?o2|pulse|temp|gsr|^acc|^dc\d|"
    r"^ref|^gnd|^aux|annot|^ibi$|^bursts$|^suppr|^erg\d|plet|chin|snore|flow|thor|chest|abd|"
    r"^[lr]?.?leg|^pos|nasal|press|^h\.?r\.?$|heart|light|sound|gyro|batt|counter|^[-.]*(-\d+)?$",
}
_FULL_CAP = 16  # electrodes


def auxiliary_types(names: Sequence[str], trusted: bool = False) -> dict[str, str]:
    """The real type of each of these that is not on the scalp.

    `trusted` says that someone has already sorted the channels, so unknown names are kept.
    """
    types: dict[str, str] = {}
    for name in names:
        for kind, words in _OTHER_TYPES.items():
            if re.search(words, channel_key(name)):
                types.setdefault(name, kind)
    rest = [name for name in names if name not in types]
    scalp = _on_scalp(rest, trusted)
    return types | {name: "misc" for name in rest if name not in scalp}


def _on_scalp(names: list[str], trusted: bool) -> list[str]:
    """The names that are scalp electrodes. With `trusted`, unknown names count too."""
    keys = {name: channel_key(name) for name in names}
    single = [name for name in names if is_standard(name) and keys[name] not in EARS]
    pairs = [name for name in names if is_pair(name)]
    named = max(single, pairs, key=len)  # a file may hold a few derivations beside its electrodes
    # BioSemi numbers its scalp A1, A2, ... and EGI E1, E2, ..., so there A1 is no ear.
    net = [name for name, key in keys.items() if re.fullmatch(r"[a-h]\d+", key) or key in VERTEX]
    # C3 and F3 are also standard names, so only the other letters show such a net.
    if sum(keys[name][0] in "abde" for name in net) >= _FULL_CAP:
        return names if trusted else net + single
    # Without standard names to go by, or with a few among numbered ones, all are kept.
    others = set(names) - set(named)
    if len(named) < 2 or (len(named) < _FULL_CAP and _is_numbered_cap(others)):
        return names
    if trusted:
        return [name for name in names if keys[name] not in EARS]
    return named


def _is_numbered_cap(names: set[str]) -> bool:
    """A cap counts from 1. TUH's extras count on from the cap's end, and X is for spare inputs."""
    keys = [key for key in map(channel_key, names) if not re.match(r"x\d|\$", key)]
    numbers = [int(digits[0]) for key in keys if (digits := re.search(r"\d+", key))]
    return len(numbers) >= _FULL_CAP and min(numbers) <= 1


def spare_copies(names: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """Where several of `names` are one electrode, those not to use, if that can be told."""
    places = defaultdict(list)
    for name in names:
        places[channel_key(name)].append(name)
    references = Counter(map(reference_suffix, names))
    spare = []
    for key, copies in places.items():
        # The user's own spelling decides, or else the reference that most channels have.
        exact = [name for name in copies if name in chosen]
        commonest = max(references[reference_suffix(name)] for name in copies)
        usual = [name for name in copies if references[reference_suffix(name)] == commonest]
        unwanted = chosen and key not in map(channel_key, chosen)
        if is_pair(key) or unwanted:  # a montage may show one derivation twice
            usual = usual[:1]
        kept = exact or usual
        if len(kept) == 1:
            spare += [name for name in copies if name not in kept]
    return spare
