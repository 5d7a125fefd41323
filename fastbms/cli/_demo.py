"""``fastbms demo``: analyse a simulated study, and time each stage.

It works on arrays, and needs no extra. With ``--bids``, it writes and runs a study of images.
"""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import glm, group, simulate
from .._arrays.messages import printable
from ._warmup import counted


def _run_bids(options: Namespace) -> None:
    from .. import neuro
    from ._images import conclude_study

    study = neuro.simulate_study(options.bids, subjects=options.subjects or 24, edition=2)
    print(f"Simulated a BIDS study; running: fastbms study {printable(str(study))}", flush=True)
    conclude_study(neuro.run_study(study, jobs="auto", progress=not options.quiet), quiet=False)


def run_demo(options: Namespace) -> None:
    if options.bids:
        _run_bids(options)
        return
    subjects = options.subjects or 22
    seconds: dict[str, float] = {}

    def timed(stage: str, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments, **keywords)
        seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - began
        return result

    study = simulate.study(subjects=subjects, voxels=options.voxels, models=options.models)
    print(
        f"Simulated study: {subjects} subjects, {options.voxels:,} voxels, "
        f"{options.models} models, {len(study.folds)} scans each",
        flush=True,
    )
    lme = np.empty((subjects, options.models, options.voxels))
    # The first calls load or compile the kernels, which should not count as analysis.
    first = timed("loading kernels", glm.cv_lme, study.subject(0), study.designs, folds=study.folds)
    few = first[:, :4096]
    timed("loading kernels", group.rfx, np.broadcast_to(few, (subjects, *few.shape)))
    for index in counted("subject", subjects, quiet=options.quiet):
        Y = timed("simulating data", study.subject, index)
        lme[index] = timed("cvLME", glm.cv_lme, Y, study.designs, folds=study.folds)
        del Y  # or two subjects would be in memory at once
    winner = timed("group selection", group.rfx, lme).exceedance.argmax(axis=0)

    print("\nTime of each stage")
    for stage, spent in seconds.items():
        print(f"  {stage:<18}{spent:7.2f} s")
    print("Voxels won")
    for model, count in enumerate(np.bincount(winner, minlength=options.models)):
        print(f"  model {model:<12}{count:7,}")
    print(f"True model found in {np.mean(winner == study.true_model):.1%} of voxels")
