"""A damaged, foreign, newer or oversized file gets a clear error, and a failed save no harm."""

import errno
import os
import pickle
import zipfile

import numpy as np
import pytest

from fpcovariate import FPCAError, cafpca, datasets, limits, load
from tests.storage.editing import follow, npy, repack, unpack


@pytest.fixture(scope="module")
def fit():
    data = datasets.simulate(30, seed=1000).data.assign(w=lambda d: 1 + d["t"])
    return cafpca("y ~ s(t) + s(z) | id", data, grid=11, remainder=True, weights="w")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "model")
    return tmp_path / "model"


def refused(path, message):
    with pytest.raises(FPCAError, match=message) as caught:
        load(path)
    assert str(path) in str(caught.value)


class Trap:
    """Unpickling it creates a folder."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_a_file_built_from_the_manuals_description_loads(fit, path):
    assert load(repack(path, *unpack(path))).predict().equals(fit.predict())


def test_paths_that_hold_no_file(tmp_path):
    refused(tmp_path / "absent", "Cannot read")
    refused(tmp_path, "Cannot read")
    with pytest.raises(FPCAError, match="not a file name"):
        load(3)


def test_a_truncated_file(path):
    whole = path.read_bytes()
    for size in (0, 1, 4, 100, len(whole) // 2, len(whole) - 30, len(whole) - 1):
        path.write_bytes(whole[:size])
        refused(path, "truncated or damaged" if size else "is empty")


def test_foreign_files(path):
    for content in (b"id,t,y\n1,2,3\n", b'{"format": "fpcovariate model"}', npy(np.ones(3))):
        path.write_bytes(content)
        refused(path, "not an fpcovariate model")
    for name, content in (("a.npy", "1"), ("model.json", "[]"), ("model.json", '{"format": 1}')):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, content)
        refused(path, "not an fpcovariate model")


def test_no_pickle_is_opened(path, tmp_path):
    (document, arrays), trap = unpack(path), Trap(tmp_path / "sprung")
    refused(repack(path, document, [np.array([trap]), *arrays[1:]]), "plain numbers")
    path.write_bytes(pickle.dumps(trap))
    refused(path, "not an fpcovariate model")
    assert not os.path.exists(trap.folder)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(t) + s(__import__('os').mkdir('sprung')) | id",
        "y ~ s(t) + s(z) | open('sprung', 'w')",
        "np.save('sprung', y) ~ s(t) + s(z) | id",
        "y ~ s(t) + s(z.mean()) | id",
        "y ~ s(t) + s(" + "(" * 50 + "z" + ")" * 50 + ") | id",
        "y ~ s(t) + s(z" + " + 1" * 1000 + ") | id",
    ],
    ids=lambda formula: formula[:30],
)
def test_a_files_formula_gets_the_same_check_as_a_typed_one(formula, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(FPCAError) as typed:
        cafpca(formula, datasets.simulate(10).data)
    document, arrays = unpack(path)
    document["model"]["design"]["formula"] = formula
    with pytest.raises(FPCAError) as stored:
        load(repack(path, document, arrays))
    assert str(typed.value) in str(stored.value)
    assert os.listdir() == ["model"]


def test_a_newer_file_asks_for_an_upgrade(path):
    document, arrays = unpack(path)
    refused(repack(path, {**document, "version": 4, "model": 0}, []), "version 4.*Upgrade")
    document["model"]["estimate"]["warping"] = 1
    refused(repack(path, document, arrays), "'warping' in model.estimate.*upgrade")


def test_a_plausible_edit_fails_the_checksum(path):
    document, arrays = unpack(path)
    number = document["model"]["estimate"]["mean"]["coefficients"]["array"]
    edited = [array + 0.1 if i == number else array for i, array in enumerate(arrays)]
    refused(repack(path, document, edited, checksum=False), "changed after it was saved")
    document["model"]["estimate"]["terms"][-1]["varying_noise"]["variance"] *= 2
    refused(repack(path, document, arrays, checksum=False), "changed after it was saved")


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        ("estimate.mean.time_basis.knots", lambda a: a[::-1], "knots"),
        ("estimate.mean.coefficients", lambda a: a * np.nan, "invalid mean"),
        ("estimate.mean.coefficients", lambda a: a[1:], "shape of mean"),
        ("estimate.components.shared.eigenvalues", lambda a: -a, "eigenvalues"),
        ("data.rows.offsets", lambda a: a * 1000, "offsets"),
        ("estimate.terms.0.factors.loadings.coefficients", lambda a: a[1:], "shape of loadings"),
        ("estimate.terms.1.remainder.ranges", lambda a: -a, "remainder"),
        ("estimate.terms.1.remainder.log_amplitude.coefficients", lambda a: a + 1e3, "remainder"),
        ("estimate.posterior.covariance", lambda a: -a, "covariance of the mean"),
        ("estimate.posterior.coefficients", lambda a: a[1:], "coefficients of the mean"),
        ("estimate.posterior.formula_terms", lambda a: a + 1, "terms of the mean"),
        ("estimate.posterior.covariate_functions", lambda a: a[1:], "expansion"),
        ("estimate.diagnostics.tuning.factors", lambda a: -a, "tuning"),
        ("data.rows.weights", lambda a: a * 0, "weights"),
        ("data.variables.z.values", lambda a: a[1:], "values of 'z'"),
        ("data.order", lambda a: a * 0, "row order"),
        ("data.rows.time", lambda a: npy(a)[:-8], "size of an array"),
    ],
)
def test_parts_that_do_not_fit_are_named(place, change, message, path):
    document, arrays = unpack(path)
    steps = [int(step) if step.isdigit() else step for step in place.split(".")]
    number = follow(document["model"], steps)["array"]
    arrays[number] = change(arrays[number])
    refused(repack(path, document, arrays), message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "kernel"}, "bandwidths"),
        ({"method": "uFPCA"}, "method"),
        ({"family": "t"}, "family"),
    ],
)
def test_an_estimate_that_its_method_could_not_refit(options, message, path):
    document, arrays = unpack(path)
    document["model"]["options"].update(options)
    refused(repack(path, document, arrays), f"invalid {message}")


def test_the_unpacked_size_is_limited_before_anything_is_unpacked(fit, path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 1_000_000)
    assert load(path).nobs == fit.nobs
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("arrays/999.npy", bytes(1_000_000))
    assert path.stat().st_size < 100_000
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    refused(path, "over the limit of 1,000,000")


def test_a_member_that_understates_its_size_is_not_unpacked_in_full(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", bytes(1_000_000))
        archive.getinfo("model.json").file_size = 10
    refused(path, "damaged.*CRC")


def test_a_model_too_large_to_load_is_not_saved(fit, path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 1_000)
    with pytest.raises(FPCAError, match=r"over the limit.*remove_data=True"):
        fit.save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(fit, path, monkeypatch, step, fault):
    def fail(*arguments):
        raise fault

    before = path.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(FPCAError if isinstance(fault, OSError) else KeyboardInterrupt):
        fit.save(path, remove_data=True)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_remove_data_must_be_a_flag(fit, path):
    with pytest.raises(FPCAError, match="True or False"):
        fit.save(path, remove_data="no")
