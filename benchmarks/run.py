"""Time each case beside its baseline, in fresh processes: `make bench CASES="bands recipe"`."""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

import baselines
import cases

RUNS = int(os.environ.get("RUNS", 3))
_SLOW_BASELINE = 180  # seconds; one that takes longer is timed only once

ONCE, TENFOLD = (partial(cases.write_recording, repeats=n) for n in (1, 10))
# name: (what writes the input, the work, whether it has a baseline)
CASES = {
    "command": (cases.write_lifespan, cases.command, True),
    "100-splits": (
        cases.write_lifespan,
        partial(cases.command, more="-p monte_carlo_splits 100"),
        True,
    ),
    "methods": (cases.write_lifespan, cases.methods, True),
    "wasserstein-mean": (cases.write_lifespan, cases.wasserstein_mean, True),
    "geometric": (cases.write_own_subspaces, cases.geometric, True),
    "10000-subjects": (
        partial(cases.write_own_subspaces, subjects=10_000, channels=19),
        cases.quick,
        True,
    ),
    "bad-channels": (ONCE, cases.bad_channels, True),
    "bands": (ONCE, cases.bands, True),
    "recipe": (ONCE, cases.recipe, True),
    "recipe-10x": (TENFOLD, cases.recipe, False),
    "eeg-recipe": (cases.write_eeg, cases.eeg_recipe, True),
    "multiscale": (cases.write_own_subspaces, cases.multiscale, False),
    "256-channels": (partial(cases.write_own_subspaces, channels=256), cases.multiscale, False),
    "6000-subjects": (partial(cases.write_own_subspaces, subjects=6000), cases.multiscale, False),
}


def timed(work: Callable, folder: Path, side: str, judged: bool) -> tuple[Any, float]:
    task, start = work(folder, side), time.perf_counter()
    result, seconds = task(), time.perf_counter() - start
    if not judged:
        return None, seconds
    return result() if callable(result) else result, seconds


def in_fresh_process(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak GB of all processes together, counting shared pages once."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        future, peak = pool.submit(function, *arguments), 0
        while not wait([future], timeout=0.2).done:
            with suppress(psutil.Error):
                memory = [p.memory_info() for p in psutil.Process().children(recursive=True)]
                shared = [getattr(m, "shared", 0) for m in memory]
                peak = max(peak, sum(m.rss for m in memory) - sum(shared) + max(shared))
        for process in psutil.Process().children(recursive=True):
            if "LokyProcess" in " ".join(process.cmdline()):  # joblib's idle workers would linger
                process.kill()
        return future.result(), peak / 1e9


def agreement(ours: Any, theirs: Any) -> str:
    if theirs is None:
        return ""
    if isinstance(ours, cases.Unconverged):
        return (
            f"{agreement(ours.stopped, ours.limit)} from its limit (the baseline: "
            f"{agreement(theirs.stopped, theirs.limit)}); the two limits, "
            f"{agreement(ours.limit, theirs.limit)}"
        )
    if isinstance(ours, set):
        return f"{len(ours ^ theirs)} of {len(ours | theirs)} channels"
    if isinstance(ours, tuple):
        return f"{agreement(ours[0], theirs[0])}; dropped {ours[1]} and {theirs[1]}"
    if ours.ndim == 1:
        return f"{np.abs(ours - theirs).max():.2g} years"
    return f"{100 * baselines.relative_error(ours, theirs):.2g}%"


def compare(work: Callable, folder: Path, has_baseline: bool) -> list[str]:
    """The sides take turns, since a shared machine's speed drifts."""
    results, seconds, memory = {}, {"baseline": [], "ours": []}, {"baseline": 0.0, "ours": 0.0}
    for run in range(RUNS):
        again = has_baseline and max(seconds["baseline"], default=0) < _SLOW_BASELINE
        for side in ["ours", "baseline"] if again else ["ours"]:
            (result, elapsed), peak = in_fresh_process(timed, work, folder, side, run == 0)
            results.setdefault(side, result)
            seconds[side].append(elapsed)
            memory[side] = max(memory[side], peak)
    cells = [
        f"{spread(own)} s, {memory[side]:.1f} GB" if own else "" for side, own in seconds.items()
    ]
    if not has_baseline:
        return [*cells, "", ""]
    ratios = np.median(seconds["baseline"]) / np.array(seconds["ours"])
    is_yardstick = getattr(work, "func", work) in (cases.command, cases.quick)
    ratio = f"{spread(1 / ratios)} times the baseline" if is_yardstick else f"{spread(ratios)}×"
    return [*cells, ratio, agreement(results["ours"], results["baseline"])]


def spread(values: Any) -> str:
    """The median, and the range."""
    limits = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    return f"{np.median(values):.3g}{limits}"


def main(names: list[str]) -> str | None:
    if unknown := set(names) - set(CASES):
        return f"Unknown cases {sorted(unknown)}. Choose from: {', '.join(CASES)}."
    os.environ["MNE_LOGGING_LEVEL"] = "ERROR"
    print("| case | baseline | ours | ratio | largest difference |\n|---|---|---|---|---|")
    for write, sharing in groupby(names or CASES, key=lambda name: CASES[name][0]):
        with TemporaryDirectory() as scratch:
            in_fresh_process(write, Path(scratch))
            for name in sharing:
                _, work, has_baseline = CASES[name]
                row = [name, *compare(work, Path(scratch), has_baseline)]
                print(f"| {' | '.join(row)} |", flush=True)
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
