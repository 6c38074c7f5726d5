"""Run the splits of a benchmark: here or on Dask, with a progress bar, and never twice."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
from tqdm import tqdm

from manifoldreg.cohort.cluster import Cluster, WorkerDied, connect
from manifoldreg.errors import InputError
from manifoldreg.evaluation.compare import run_locally
from manifoldreg.evaluation.fold import Job, Outcome, run_job
from manifoldreg.evaluation.methods import Variant
from manifoldreg.evaluation.task import Task
from manifoldreg.storage import Arrays
from manifoldreg.workflows.results import Results, digest

Outcomes = dict[Variant, Outcome]


@dataclass
class Runner:
    task: Task
    results: Results
    bar: tqdm
    n_jobs: int
    cluster: Cluster | None

    def __call__(self, jobs: list[Job]) -> list[Outcomes]:
        names = [digest(j.train, j.test, j.variants, j.permuted, j.shuffles) for j in jobs]
        done = {}
        for number, name in enumerate(names):
            if (arrays := self.results.load(name)) is not None:
                done[number] = _from_arrays(arrays, jobs[number])
        if not self.bar.disable:
            self.bar.initial += len(done)  # so that they do not count towards the pace
        self.bar.update(len(done))
        waiting = [number for number in range(len(jobs)) if number not in done]
        for place, outcomes in self._finish([jobs[number] for number in waiting]):
            if isinstance(outcomes, WorkerDied):
                raise InputError(
                    "A split killed every Dask worker that tried it. Give them more memory with "
                    "--memory-limit, and run again."
                )
            number = waiting[place]
            self.results.keep(names[number], _to_arrays(outcomes, jobs[number]))
            done[number] = outcomes
            self.bar.update()
        return [done[number] for number in range(len(jobs))]

    def _finish(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        if self.cluster is None:
            return run_locally(self.task, jobs, self.n_jobs)
        return self.cluster.run({n: partial(run_job, job=job) for n, job in enumerate(jobs)})


@contextmanager
def start(
    task: Task, results: Results, total: int, progress: bool, n_jobs: int, scheduler: str | None
) -> Iterator[Runner]:
    form = "{desc} {percentage:3.0f}%|{bar}| {n}/{total} splits, {remaining} left"
    with ExitStack() as stack:
        cluster = None
        if scheduler:
            cluster = stack.enter_context(connect(scheduler))
            cluster.share(results.key or uuid4().hex, task)
        stack.callback(sys.stderr.flush)  # or, in a notebook, what follows overtakes the bar's end
        bar = tqdm(total=total, ncols=79, smoothing=0, bar_format=form, disable=not progress)
        yield Runner(task, results, stack.enter_context(bar), n_jobs, cluster)


def _to_arrays(outcomes: Outcomes, job: Job) -> Arrays:
    return {
        f"{number} {name}": np.asarray(value, float)
        for number, variant in enumerate(job.variants)
        for name, value in vars(outcomes[variant]).items()
    }


def _from_arrays(arrays: Arrays, job: Job) -> Outcomes:
    return {
        variant: Outcome(
            arrays[f"{number} predicted"],
            float(arrays[f"{number} rank"]),
            float(arrays[f"{number} penalty"]),
            arrays[f"{number} gains"],
        )
        for number, variant in enumerate(job.variants)
    }
