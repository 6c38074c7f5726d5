"""Chapters that users copied from a release must run on this library."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.released
CHAPTERS = sorted(Path(__file__).parent.glob("*/chapters/*.py"))
# Smaller than their defaults, for time. Every line still runs, their assertions included.
SMALLER = {
    "benchmark": {"n_subjects": 90, "cv": 3, "monte_carlo_splits": 2,
                  "reference": "arithmetic", "results": "out"},
    "patterns": {"n_subjects": 100},
    "predict": {"n_subjects": 100},
    "simulations": {"n_values": 3},
}  # fmt: skip


@pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_copied_chapter_still_runs(tmp_path, chapter, request):
    values = SMALLER.get(chapter.stem, {})
    if chapter.stem == "real_eeg":
        values = {"data": request.getfixturevalue("data") / "ds004504"}
    pairs = [str(part) for pair in values.items() for part in ("-p", *pair)]
    command = [sys.executable, "-m", "manifoldreg", "run", str(chapter), *pairs]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
