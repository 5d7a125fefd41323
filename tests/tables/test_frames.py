"""pandas objects, whose labels an array would lose."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fastbms as fb

from ..support import close
from .test_evidence_tables import below, codes, fits, long


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(subject=codes(f)),
        lambda f: long(f).set_index(["subject", "model"]),
        lambda f: f.add_suffix("_bic"),
        lambda f: f.assign(age=codes(f) / 4),
        lambda f: below(f, mean=f.mean()),
        lambda f: f.T,
        long,
    ],
)
def test_group_functions_apply_the_checks_of_a_table(change):
    frame = fits(0)
    with pytest.warns(UserWarning, match="in the DataFrame lme"):
        close(fb.group.rfx(change(frame)).alpha, fb.group.rfx(frame.to_numpy()).alpha)
    with pytest.warns(UserWarning, match="in the DataFrame lme"):
        close(fb.group.ffx(change(frame)).log_evidence, frame.sum().to_numpy())


def test_a_doubtful_frame_gets_a_warning_and_a_clean_one_none():
    frame = fits(0)
    with pytest.warns(UserWarning, match=r"column 'x' .*taken as it is"):
        assert len(fb.group.rfx(frame.assign(x=codes(frame))).names) == 4
    with warnings.catch_warnings(action="error"):
        for clean in (
            frame,
            frame.reset_index(),
            frame.reset_index(drop=True),
            pd.DataFrame(frame.to_numpy()),
        ):
            close(fb.group.rfx(clean).alpha, fb.group.rfx(frame.to_numpy()).alpha, 0)


@pytest.mark.parametrize(
    "call",
    [
        fb.models.posterior_probabilities,
        lambda lme: fb.models.log_bayes_factor(lme, 0, 1),
        lambda lme: fb.models.bayes_factor(lme, 0, 1),
        lambda lme: fb.models.log_family_evidence(lme, np.zeros(len(lme))),
        lambda lme: fb.models.average(lme, lme),
    ],
)
def test_functions_that_want_models_first_warn(call):
    for frame in fits(0), fits(0).reset_index(drop=True), fits(0)[:2]:
        with pytest.warns(UserWarning, match="lme.T"):
            call(frame)
        with warnings.catch_warnings(action="error"):
            close(call(frame.T), call(frame.T.to_numpy()), 0)


def test_paired_samples_are_paired_by_label():
    frame, other = fits(0), fits(3)
    expected = fb.ttest.paired(frame.to_numpy(), other.to_numpy()).t
    close(fb.ttest.paired(frame.rw, other.rw.sort_values()).t, expected[0])
    close(fb.ttest.paired(frame, other.iloc[::-1, ::-1]).t, expected)
    close(fb.ttest.two_sample(frame, other.iloc[:, ::-1]).t, fb.ttest.two_sample(frame, other).t)
    rows = pd.concat([frame, other], ignore_index=True).rw  # halves of a long table share no label
    close(fb.ttest.paired(rows[:10], rows[10:]).t, expected[0])
    for first, second in (frame.rw[1:], other.rw[:-1]), (rows, rows.sort_values()):
        with pytest.raises(ValueError, match="do not pair up"):
            fb.ttest.paired(first, second)


def test_other_functions_warn_of_labels_in_another_order():
    frame = fits(2)
    for call in (
        lambda: fb.glm.cv_lme(frame.rw, frame.wsls[::-1]),
        lambda: fb.correlation.change(frame.rw, frame.wsls[::-1], frame.rw, frame.kalman),
        lambda: fb.group.ffx(frame, prior=pd.Series([1, 2, 3], frame.columns[::-1])),
    ):
        with pytest.warns(UserWarning, match="same labels in different orders"):
            call()
