import numpy as np
import pytest

from fastbms import cvBMS

from .support import close, regression, toeplitz


@pytest.mark.parametrize("name", ["GLM", "MGLM"])
@pytest.mark.parametrize("index", [0, 1])
def test_known_linear_models(known, name, index):
    case = known[name.lower()][index]
    V = None if case["rho"] is None else toeplitz(case["rho"], 26)
    model = getattr(cvBMS, name)(np.array(known["Y"]), np.array(known["X"]), V)
    assert (model.n, model.v, model.p, model.iid) == (26, 3, 3, V is None)
    close(model.P @ model.V, np.eye(26))
    close(model.OLS(), known["glm"][index]["OLS"])
    close(model.WLS(), known["glm"][index]["WLS"])
    after = model.Bayes(*case["prior"])
    for actual, expected in zip(model.MLE() + after, case["MLE"] + case["Bayes"], strict=True):
        close(actual, expected)
    close(model.LME(*case["prior"][1:], *after[1:]), case["LME"])
    for S, expected in case["cvLME"].items():
        close(model.cvLME(int(S)), expected)


def test_known_poisson(known):
    case = known["poisson"]
    model = cvBMS.Poiss(np.array(case["Y"]), np.array(case["x"]))
    close(model.MLE(), case["MLE"])
    after = model.Bayes(*case["prior"])
    for actual, expected in zip(after, case["Bayes"], strict=True):
        close(actual, expected)
    close(model.LME(*case["prior"], *after), case["LME"])
    for S, expected in case["cvLME"].items():
        close(model.cvLME(int(S)), expected)


def test_model_space():
    space = cvBMS.MS(np.log([[1, 4], [2, 4], [5, 2]]))
    assert (space.M, space.N) == (3, 2)
    close(space.BF(), [0.5, 1])
    close(space.LBF(3, 1), np.log([5, 0.5]))
    close(space.PP()[:, 0], [1 / 8, 2 / 8, 5 / 8])
    close(space.PP(np.array([[0.5], [0.5], [0]]))[:, 0], [1 / 3, 2 / 3, 0])
    close(space.LFE(np.array([2, 1, 2])), np.log([[2, 4], [3, 3]]))
    with pytest.raises(ValueError, match="count from 1"):
        space.LBF(0, 1)
    with pytest.raises(ValueError, match="without gaps"):
        space.LFE([0, 1, 1])


@pytest.mark.parametrize("name", ["GLM", "MGLM"])
def test_redundant_columns_with_covariance_across_folds(rng, name):
    (Y, X), V, model = regression(rng, v=3), toeplitz(0.5, 60), getattr(cvBMS, name)
    close(model(Y, np.column_stack([X, X[:, 1]]), V).cvLME(4), model(Y, X, V).cvLME(4))
