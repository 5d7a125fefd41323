"""nilearn's objects and FEAT's folders get a message, and what it says to pass works."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._studyfile.models import table_folder

from ..support import close


@pytest.fixture(scope="module")
def fitted():
    """Simulated runs, with nilearn's model and masker."""
    rng = np.random.default_rng(0)
    runs = [nib.Nifti1Image(rng.normal(100, 1, (4, 4, 4, 60)), np.eye(4)) for _ in range(2)]
    mask = nib.Nifti1Image((np.arange(64).reshape(4, 4, 4) < 40).astype("u1"), np.eye(4))
    events = pd.DataFrame({"onset": [10, 50, 90], "duration": 10, "trial_type": "task"})
    masker = NiftiMasker(mask).fit()
    return runs, FirstLevelModel(t_r=2, mask_img=masker).fit(runs, [events] * 2), masker


@pytest.mark.slow
def test_nilearn_s_objects(fitted, tmp_path):
    runs, model, masker = fitted
    designs = {"task": model.design_matrices_}
    regions = NiftiLabelsMasker(masker.mask_img_)
    for models, options, remedy in [
        (model, {}, r"\.design_matrices_"),
        ({"task": model}, {}, r"model 'task'.*\.design_matrices_"),
        ({"task": [FirstLevelModel()] * 2}, {}, r"fitted \.design_matrices_"),
        (designs, {"mask": masker}, r"the mask.*NiftiMasker.*\.mask_img_"),
        (designs, {"mask": model}, r"\.masker_\.mask_img_"),
        (designs, {"atlas": regions}, r"\.labels_img"),
        (designs, {"atlas": masker}, "labels its regions"),
        (designs, {"nuisance": model}, "table of confounds"),
    ]:
        with pytest.raises(TypeError, match=remedy):
            fb.neuro.cv_lme_maps(runs, models, tmp_path, **options)
    maps = fb.neuro.cv_lme_maps(runs, designs, tmp_path, mask=model.masker_.mask_img_)
    assert np.isfinite(nib.load(maps.files[0]).get_fdata()).sum() == 40
    subject = fb.neuro.Subject(runs, {"task": model})
    assert "design_matrices_" in fb.neuro.run_cohort({"a": subject}, tmp_path / "all").failed["a"]


def test_the_functions_of_arrays(fitted):
    runs, model, masker = fitted
    Y, X = masker.transform(runs[0]), model.design_matrices_[0]
    for given in model, [model, model], {"a": model}, [X, model]:
        with pytest.raises(TypeError, match=r"FirstLevelModel.*\.design_matrices_"):
            fb.glm.cv_lme(Y, given)
    with pytest.raises(TypeError, match=r"\.transform\(image\)"):
        fb.glm.cv_lme(masker, X)
    lme = np.zeros((8, 2, 40))
    with pytest.raises(TypeError, match=r"\.mask_img_\.get_fdata\(\) > 0"):
        fb.group.cluster_test(lme, mask=masker)
    close(fb.group.cluster_test(lme, mask=masker.mask_img_.get_fdata() > 0).z, lme[0])


def test_a_feat_folder(data_folder, tmp_path, capsys):
    feat = data_folder / "fsl_feat/1stlevel_realdata.feat"
    names = {"bold": "filtered_func_data.nii.gz", "model": "design.mat", "mask": "mask.nii.gz"}

    def status(**changed):
        paths = {role: str(changed.get(role, feat / name)) for role, name in names.items()}
        files = ["--bold", paths["bold"], "--model", "m", paths["model"], "--mask", paths["mask"]]
        return main(["cvlme", *files, "--splits", "3", "--gap", "0", "--out", str(tmp_path)])

    for role, name in names.items():
        assert status(**{role: feat}) == 1
        assert f"is a FEAT folder; pass its {name}" in capsys.readouterr().err
    assert status(model=feat / "design.fsf") == 1 and "design.mat" in capsys.readouterr().err
    assert status() == 0
    with pytest.raises(ValueError, match="FEAT folder"):
        fb.glm.cv_lme(np.ones(45), feat)
    with pytest.raises(ValueError, match="with cvlme first"):
        fb.neuro.group_maps({"a": [feat] * 2, "b": [feat] * 2}, tmp_path / "group")
    with pytest.raises(ValueError, match=r"FEAT folder.*fastbms cvlme"):
        table_folder(feat.parent, feat.name, "design", "design")
