"""A user's program for fastbms 0.1.0: its public names, flags and defaults.

Run in a copy of ``study/``, it prints its numbers and the signatures that it relies on.
"""

import contextlib
import dataclasses
import inspect
import io
import json
from pathlib import Path

import nibabel as nib
import numpy as np

import fastbms as fb
from fastbms import cvBMS, kernels
from fastbms.cli import main

TOPICS = "ar correlation cvBMS dirichlet glm group kernels mglm models neuro poisson simulate ttest"


def flat(result):
    if dataclasses.is_dataclass(result):
        fields = {name: own for name, own in vars(result).items() if not name.startswith("_")}
        return {n: flat(own) for n, own in fields.items() if np.asarray(own).dtype.kind in "fiub"}
    return np.ravel(np.asarray(result, float)).tolist()


def library():
    wave = np.sin(np.arange(24 * 8.0) ** 1.5).reshape(24, 8)
    Y, X, lme = wave[:, :3], np.column_stack([np.ones(24), wave[:, 3]]), 3 * wave[:6, 4:]
    counts, alpha, out = np.round(5 + 4 * Y), np.array([2.0, 3.5, 1.0]), np.empty(4)
    gamma, wishart = fb.NormalGamma([0, 0], 1, 2, 2), fb.NormalWishart(np.zeros((2, 3)), 1, 1, 5)
    options = {"folds": 3, "cov": fb.AR1(0.3), "nuisance": wave[:, 7], "per_fold": True}
    fit, study = fb.glm.mle(Y, X), fb.simulate.study(subjects=2, voxels=2, scans=16)
    yield from (fb.glm.cv_lme(Y, X), fb.glm.cv_lme(Y, [X, X[:, :1]], **options))
    yield from (fb.glm.cv_accuracy_complexity(Y, X), fit, fit.t_test([0, 1]), fit.f_test(np.eye(2)))
    yield from (fb.glm.posterior(Y, X), fb.glm.lme(Y, X, gamma), fb.glm.flat_evidence(Y, X))
    yield from (fb.glm.unit_information_prior(Y, X), fb.glm.information_criteria(Y, X))
    yield fb.glm.posterior(Y, X, gamma).contrast([0, 1]).interval(0.9)
    yield from (fb.mglm.cv_lme(Y, X), fb.mglm.cv_lme(Y, X, regions=[[0], [1, 2]]))
    yield from (fb.mglm.mle(Y, X), fb.mglm.posterior(Y, X), fb.mglm.lme(Y, X, wishart))
    yield from (fb.poisson.cv_lme(counts), fb.poisson.mle(counts), fb.poisson.posterior(counts))
    yield fb.poisson.lme(counts, fb.Gamma(2, 1))
    yield from (fb.models.log_bayes_factor(lme, 0, 1), fb.models.bayes_factor(lme, 0, 1))
    yield from (fb.models.posterior_probabilities(lme), fb.models.average(wave[:6, :4], lme))
    yield fb.models.log_family_evidence(lme, list("aabbbb"))
    yield from (fb.group.ffx(lme), fb.group.rfx(lme), fb.group.rfx(lme).attribution)
    yield fb.group.rfx(lme, families=[0, 0, 1, 1])
    yield fb.group.rfx(lme, families=[0, 1, 1, 1], alpha0=1)
    yield fb.group.rfx(lme, families=[0, 1, 1, 1], method="gibbs", rng=0)
    yield from (fb.dirichlet.exceedance(alpha), fb.dirichlet.mean(alpha), fb.dirichlet.mode(alpha))
    yield from (fb.dirichlet.posterior(alpha), fb.dirichlet.agglomerate(alpha, [0, 0, 1]))
    yield fb.dirichlet.exceedance_by_sampling(alpha, samples=999, rng=0)
    yield from (fb.ttest.one_sample(Y), fb.ttest.paired(Y, counts, prior="jzs"))
    yield fb.ttest.two_sample(Y, counts[:9], prior=fb.ttest.TPrior())
    yield from (fb.ar.select_order(Y, 3).scores, fb.correlation.change(*wave.T[:4]))
    yield from (study.subject(1), cvBMS.GLM(Y, X).cvLME(), cvBMS.MGLM(Y, X).cvLME())
    yield from (cvBMS.Poiss(counts).cvLME(), cvBMS.MS(lme).PP())
    yield kernels.glm_cv_lme(Y[:, 0], fb.glm.plan(X))
    yield (kernels.rfx_alpha(lme, np.ones(4), out), *out)
    yield fb.reference.glm.cv_lme(Y, X)


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(line.split()) == 0
    return printed.getvalue()


def commands():
    def files(kind, runs=(1, 2)):
        return " ".join(f"inputs/sub-01/run-{run}_{kind}" for run in runs)

    def values(path):
        return nib.load(f"new/{path}.nii.gz").get_fdata()

    first = f"cvlme --bold {files('bold.nii')} --model m {files('full.tsv')} --out new --quiet"
    for flags in (
        "",
        f"--overwrite --nuisance {files('confounds.tsv')} --nuisance-columns dv* --decimal .",
        "--overwrite --high-pass 0.03 --tr 2.5 --noise 0.2 --mask inputs/sub-01/mask.nii",
    ):
        command(f"{first} {flags}")
        yield values("m_cvlme")
    single = f"cvlme --bold {files('bold.nii', [1])} --model m {files('full.tsv', [1])} --out new"
    for flags in "--overwrite", "--overwrite --gap 2 --noise iid":
        command(f"{single} {flags}")
        yield values("m_cvlme")
    group = "group --out new --overwrite"
    for model in "simple", "full":
        group += f" --model {model} "
        group += " ".join(f"results/sub-0{number}/{model}_cvlme.nii.gz" for number in (1, 2, 3))
    for flags in "", "--alpha0 2 --nan-policy omit --method gibbs --seed 4":
        command(f"{group} {flags}")
        yield from (values("full_protected_exceedance"), values("selected_model"))
    Path("fits.csv").write_text(
        "who;a;b;c;d\n7;21,5;20,1;25;24,5\n3;18;19,4;17,5;20\n9;24;22,9;23;27"
    )
    for flags in "", "--values bic", "--values nll --family x a b --family y c d --alpha0 1":
        report = json.loads(command(f"rfx fits.csv --json --id-column who {flags}"))
        yield from (report["protected_exceedance"], report["attribution"], report["subjects"])


def signatures():
    named = {name: getattr(fb, name) for name in fb.__all__ if name[0].isupper()}
    for topic in TOPICS.split():
        module = getattr(fb, topic)
        named |= {f"{topic}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in named.items():
        made_by_us = dataclasses.is_dataclass(value) and any(
            field.name.startswith("_") for field in dataclasses.fields(value)
        )
        parameters = []
        if not (made_by_us or name == "VoxelWarning"):
            parameters = inspect.signature(getattr(value, "py_func", value)).parameters.values()
        yield name, [[own.name, own.kind.name, repr(own.default)] for own in parameters]


def report():
    numbers = [flat(result) for result in (*library(), *commands())]
    return {"numbers": numbers, "signatures": dict(signatures())}


if __name__ == "__main__":
    print(json.dumps(report()))
