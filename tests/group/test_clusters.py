"""The cluster test: against its twin, SciPy and nilearn, and on studies where nothing happens."""

import itertools
import pickle

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, sparse, special, stats

import fastbms as fb
from docs.examples import cluster_errors, pitfalls
from fastbms._clusters import null
from fastbms.reference import _clusters as twin

from ..support import close, same_fields

GRID = 5, 6, 7
FEW = {"permutations": 60, "threshold": 1.2}


def evidence(rng, n=14, k=4, grid=GRID):
    lme = 12 * ndimage.gaussian_filter(rng.normal(size=(n, k, *grid)), (0, 0, *[0.8] * len(grid)))
    lme[:, 0] += 1.5
    return lme - 300


def same_result(first, second):
    close(first.z, second.z, 0)
    close(first.p, second.p, 0)


@pytest.mark.parametrize("n", [5, 14, 24])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nan_policy": "omit"},
        {"families": ["b", "a", "b"]},
        {"values": "bic"},
        {"adjacency": False},
        {"adjacency": sparse.random(210, 210, 0.02, random_state=0)},
        {"adjacency": np.eye(6, k=2)},
    ],
    ids=["lattice", "omit", "families", "bic", "regions", "graph", "sensors"],
)
def test_matches_twin(rng, n, options):
    lme = evidence(rng, n)
    lme[:, :, 0, 0], lme[0, 1, 2], lme[1, 3, 3], lme[2, 1:3, 4] = np.nan, np.nan, np.nan, -np.inf
    lme[3, 0, 1, :2] += 2000  # beside which the others' odds would underflow
    if "values" in options:
        lme *= -2
    for baseline in None, lme[:, 3]:
        given = options | FEW | {"baseline": baseline}
        result = fb.group.cluster_test(lme[:, :3], **given)
        same_fields(result, fb.reference.group.cluster_test(lme[:, :3], **given), 1e-12)
        assert np.nanmin(result.p) < 1 or n == 5


def test_the_twin_follows_the_definition(rng):
    """By SciPy's labels, one pair and one permutation at a time."""
    lme, structure = evidence(rng, k=3), ndimage.generate_binary_structure(3, 2)
    lme[:, 0, :2] += 3
    lme[:, 1, 3:, :4] += 4
    leads = {
        (a, b): 2 * special.softmax(lme[:, [a, b]], axis=1)[:, 0] - 1
        for a, b in itertools.permutations(range(3), 2)
    }

    def masses(z):
        labels, count = ndimage.label(z > 1.2, structure)
        return np.append(0, ndimage.sum_labels(z - 1.2, labels, range(1, count + 1)))[labels]

    def combined(statistic, pick):
        return [pick([statistic(leads[a, b]) for b in range(3) if b != a], axis=0) for a in (0, 1)]

    z = combined(lambda T: T.sum(axis=0) / np.sqrt((T**2).sum(axis=0) + 1), np.min)
    largest = []
    for signs in twin.random_signs(0, 60, 14):
        flipped = combined(lambda T, s=signs: np.tensordot(s, stats.zscore(T), 1) / 14**0.5, np.max)
        largest.append(max(masses(row).max() for row in flipped))
    p = [(1 + (masses(row)[..., None] <= largest).sum(axis=-1)) / 61 for row in z]
    result = fb.reference.group.cluster_test(lme[:, :2], baseline=lme[:, 2], **FEW)
    close(result.z, z)
    close(result.p, p)
    assert len(np.unique(p)) > 2


def test_results_depend_on_the_seed_alone(rng, monkeypatch):
    lme = evidence(rng, grid=(12, 12, 12))
    options = {"baseline": lme[:, 3], "permutations": 700, "threshold": 1.8}
    expected, threads = fb.group.cluster_test(lme[:, :3], **options), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        same_result(fb.group.cluster_test(lme[:, :3], **options), expected)
    finally:
        numba.set_num_threads(threads)
    monkeypatch.setattr(null, "_DRAWN", 1)
    monkeypatch.setattr(null, "_LARGEST_BATCH", 7)
    same_result(fb.group.cluster_test(lme[:, :3], **options), expected)
    assert (fb.group.cluster_test(lme[:, :3], rng=1, **options).p != expected.p).any()


def test_far_more_hits_than_expected_overflow_no_list(rng, monkeypatch):
    monkeypatch.setattr(null, "_passing_share", lambda *_: 0.0)
    lme, options = evidence(rng, 16, 3, (50, 50)), {"permutations": 90, "threshold": 1.2}
    lme[:, 0, :10, :10] += 5
    lme[:, 1, 25:, 25:] += 5
    expected = fb.reference.group.cluster_test(lme, **options)
    same_fields(fb.group.cluster_test(lme, **options), expected)
    assert len(np.unique(expected.p)) > 2


def test_layouts_masks_and_types_agree(rng):
    lme, mask = evidence(rng).astype(np.float32), rng.random(GRID) < 0.7
    whole = fb.group.cluster_test(np.where(mask, lme, np.nan).astype(float), **FEW)
    hidden = np.ma.array(lme, mask=np.broadcast_to(~mask, lme.shape))
    for given in hidden, np.asfortranarray(hidden.filled(np.nan)):
        same_result(fb.group.cluster_test(given, **FEW), whole)
    masked = fb.group.cluster_test(lme[..., mask], mask=mask, **FEW)
    close(masked.p, whole.p[:, mask], 0)
    same_fields(masked, fb.reference.group.cluster_test(lme[..., mask], mask=mask, **FEW))
    turned = fb.group.cluster_test(hidden.transpose(0, 1, 4, 2, 3)[:, ::-1], **FEW)
    close(turned.p, whole.p.transpose(0, 3, 1, 2)[::-1])
    same_result(pickle.loads(pickle.dumps(whole)), whole)


def test_clusters_and_winners():
    lme = np.zeros((12, 3, 6, 6, 6))
    lme[:, 1, [0, 1, 2], [0, 1, 2], [0, 0, 1]] = 8, 9, 9  # an edge joins, and a corner does not
    lme[:, 2, 4, 4, :3] = 9
    lme[0, 0, 5, 5, 5], lme[1, :, 5, 5, 4] = np.inf, -np.inf
    families = {"none": [0], "one": [1], "two": [2]}
    result = fb.group.cluster_test(lme, families=families, permutations=99, nan_policy="omit")
    found = [(c.model, c.size, c.peak, c.p) for c in result.clusters]
    expected = [("two", 3, (4, 4, 0)), ("one", 2, (1, 1, 0)), ("one", 1, (2, 2, 1))]
    assert found == [(*cluster, 0.01) for cluster in expected] and result.names == [*families]
    close(result.clusters[0].mass, (result.z[2][result.clusters[0].voxels] - 2.3).sum())
    assert np.bincount(result.winner().ravel() + 1).tolist() == [210, 0, 3, 3]
    assert (result.winner(0.005) == -1).all() and np.isnan(result.p[:, 5, 5, 4:]).all()
    assert result.beats_baseline is None and "model='two', size=3" in repr(result)


def test_a_baseline_is_a_rival_that_cannot_win(rng):
    lme, baseline = rng.normal(size=(12, 1, 3)), np.array([[-9.0, 9, 9]] * 12)
    result = fb.group.cluster_test(lme, baseline=baseline, adjacency=False)
    assert result.winner().tolist() == [0, -1, -1]
    assert result.beats_baseline.tolist() == [True, False, False]


def test_a_table_keeps_its_names(rng):
    frame = pd.DataFrame(rng.normal([0, 9], size=(12, 2)) - 100, columns=["delta", "kalman"])
    result = fb.group.cluster_test(frame)
    assert fb.group.cluster_test(frame.to_numpy()[..., None, None]).winner().tolist() == [[1]]
    assert result.winner() == 1 and result.clusters[0].model == "kalman"


def test_it_says_when_nothing_can_be_found():
    assert fb.group.cluster_test([[0, -99]] * 7).winner() == 0
    with pytest.warns(UserWarning, match=r"too few subjects \(6\).* takes 7 who"):
        assert fb.group.cluster_test([[0, -99]] * 6).winner() == -1
    with pytest.warns(UserWarning, match="takes 11 who"):
        assert not fb.group.cluster_test([[0, -99]] * 10, threshold=3.1).clusters
    with pytest.warns(UserWarning, match="nothing was tested"):
        assert fb.group.cluster_test([[0, -99]] * 9 + [[0, np.nan]]).winner() == -1
    with pytest.warns(UserWarning, match="18 permutations are too few"):
        assert fb.group.cluster_test([[0, -99]] * 9, permutations=18).winner() == -1


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((8, 13, 4), {}, "at most 12 models; there are 13. Compare families"),
        ((8, 1, 4), {}, "at least 2 models"),
        ((8, 2, 4), {"baseline": np.zeros((8, 1, 4))}, r"baseline must .* \(8, 4\)"),
        ((8, 2, 4), {"baseline": np.full((8, 4), np.nan), "nan_policy": "raise"}, "baseline has"),
        ((8, 2, 4), {"rng": -1}, "rng must be at least 0"),
        ((8, 2, 4), {"threshold": 0}, "threshold must be positive"),
        ((8, 2, 4), {"permutations": 10**6 + 1}, "at most 1,000,000"),
        ((8, 2, 4), {"adjacency": True}, "square matrix, None or False"),
        ((8, 2, 4), {"adjacency": np.ones((4, 3))}, "triangles"),
        ((8, 2, 4), {"adjacency": -np.ones((4, 4))}, "positive where"),
        ((8, 2, 4, 4), {"adjacency": np.ones((4, 4))}, "whose length no other has"),
        ((8, 2, 4), {"mask": np.ones((2, 3), bool)}, "mask has 6 voxels"),
        ((8, 2, 4), {"mask": np.full(4, 0.5)}, "True and False"),
        ((8, 2, 4), {"mask": np.ones(4), "adjacency": False}, "one of them"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fb.group.cluster_test(np.zeros(shape), **options)


@pytest.mark.slow
def test_few_studies_have_a_false_cluster():
    """A quick part of the manual's table. At a true 7 %, 9 of 40 would be a rare chance."""
    shares = cluster_errors.false_shares(40, (12, 22), (8, 8, 6), 99)
    assert shares.pop("the same without the baseline")[1] > 0.9
    assert shares.pop("empty voxels, nested models and the baseline").max() == 0
    assert np.max([*shares.values()]) < 9 / 40 and 0.005 < np.mean([*shares.values()]) < 0.07


@pytest.mark.slow
def test_the_guide_s_pitfalls():
    equal, empty, weak, tested, spurious, mended = (
        row[-1] for row in pitfalls.shares(60, 3).values()
    )
    assert min(equal, empty, tested, spurious) > 0.6 and weak > 0.5 and mended < 0.05
