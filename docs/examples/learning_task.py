"""Write a simulated learning task as a BIDS dataset: ``python learning_task.py FOLDER``."""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.datasets import load_mni152_template
from nilearn.glm.first_level import compute_regressor
from scipy import ndimage, signal

SUBJECTS, RUNS, SCANS, TR = 16, 2, 160, 2.0
SPACE = "space-MNI152NLin2009cAsym"
# Each region's centre in mm. All respond to choices and outcomes, but each in its own way.
REGIONS = {
    "striatum": (0, 8, -4),
    "insula": (44, 12, 8),
    "cingulate": (0, 24, 40),
    "occipital": (0, -80, 8),
}
RADIUS = 18
TRUE_RATE, RATES = 0.4, np.arange(1, 20) / 20


def play(rng):
    """An agent learns which of two options pays. Return its events, choices and errors."""
    values, rows, options, errors = np.full(2, 0.5), [], [], []
    for trial, onset in enumerate(np.arange(4, TR * SCANS - 24, 13.0)):
        option = int(rng.random() < 1 / (1 + np.exp(4 * (values[0] - values[1]))))
        reward = int(rng.random() < (0.75 if option == trial // 8 % 2 else 0.25))
        options.append(option)
        errors.append(reward - values[option])
        values[option] += TRUE_RATE * errors[-1]
        start, time = onset + rng.uniform(0, 2), rng.uniform(0.4, 3)
        rows.append([start, 3, "choice", time, start + rng.uniform(4, 8), reward])
    columns = ["onset", "duration", "trial_type", "response_time", "feedback_onset", "reward"]
    return pd.DataFrame(rows, columns=columns).round(2), options, np.round(errors, 4)


def errors_by_rate(options, rewards):
    """The prediction errors that these choices would have brought under each learning rate."""
    values, errors = np.full((2, len(RATES)), 0.5), []
    for option, reward in zip(options, rewards, strict=True):
        errors.append(reward - values[option])
        values[option] += RATES * errors[-1]
    return pd.DataFrame(errors, columns=[f"pe_alpha-{rate:g}" for rate in RATES]).round(4)


def responses(events, errors):
    """Each region's signal. A size of 1 is the response to a second of activity."""

    def convolved(onsets, durations, sizes):
        condition = np.broadcast_arrays(onsets, durations, sizes)
        return compute_regressor(np.array(condition), "spm", TR * np.arange(SCANS))[0][:, 0]

    def instants(onsets, sizes):
        return convolved(onsets, 0, sizes * 50 / TR)

    choices, outcomes = instants(events.onset, 1), instants(events.feedback_onset, 1)
    surprises = np.abs(errors) - np.abs(errors).mean()
    return {
        "striatum": choices + outcomes + instants(events.feedback_onset, 1.5 * errors),
        "insula": choices + outcomes + instants(events.feedback_onset, 4 * surprises),
        "cingulate": convolved(events.onset, events.response_time, 1.2) + outcomes,
        "occipital": instants(events.onset + 1.5, 2) + instants(events.feedback_onset + 1.5, 2),
    }


def save(path, contents):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(contents, pd.DataFrame):
        contents.to_csv(path, sep="\t", index=False)
    else:
        nib.save(contents, path)


def main(folder):
    folder, rng, head = Path(folder), np.random.default_rng(0), load_mni152_template(8)
    folder.mkdir()
    brain = head.get_fdata() > 0.2 * head.get_fdata().max()
    places = nib.affines.apply_affine(head.affine, np.moveaxis(np.indices(brain.shape), 0, -1))
    labels = np.zeros(brain.shape, np.int16)
    for label, centre in enumerate(REGIONS.values(), 1):
        labels[brain & (np.linalg.norm(places - centre, axis=-1) < RADIUS)] = label
    save(folder / "truth.nii.gz", nib.Nifti1Image(labels, head.affine))
    save(folder / "truth.tsv", pd.DataFrame({"index": range(1, 5), "name": list(REGIONS)}))
    for subject, run in np.ndindex(SUBJECTS, RUNS):
        name = f"sub-{subject + 1:02}/func/sub-{subject + 1:02}_task-learn_run-{run + 1}"
        events, options, errors = play(rng)
        save(folder / f"raw/{name}_events.tsv", events)
        fits = pd.DataFrame({"onset": events.onset, "pe": errors})
        save(folder / f"fits/{name}_events.tsv", fits)
        grid = errors_by_rate(options, events.reward)
        save(folder / f"rates/{name}_events.tsv", events[["onset"]].join(grid))
        noise = ndimage.gaussian_filter(rng.normal(size=(*brain.shape, SCANS)), 0.5, axes=(0, 1, 2))
        series = signal.lfilter([1], [1, -0.3], noise / noise.std())
        for label, response in enumerate(responses(events, errors).values(), 1):
            series[labels == label] += 6 * response
        series = brain[..., None] * (1000 * head.get_fdata()[..., None] + 10 * series)
        bold = nib.Nifti1Image(series.round().astype(np.int16), head.affine)
        bold.header.set_zooms((8, 8, 8, TR))
        stem = f"raw/derivatives/fmriprep/{name}_{SPACE}"
        save(folder / f"{stem}_desc-preproc_bold.nii", bold)
        mask = nib.Nifti1Image(brain.astype(np.uint8), head.affine)
        save(folder / f"{stem}_desc-brain_mask.nii", mask)
    (folder / "raw/task-learn_bold.json").write_text(json.dumps({"RepetitionTime": TR}))


if __name__ == "__main__":
    main(sys.argv[1])
