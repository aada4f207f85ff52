"""A model saved by a release opens whole in every later one. Never rewrite these files."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpcovariate import MultivariateResults, load
from tests.storage.editing import follow, places, unpack
from tests.storage.released import EVERY_VERSION, FILES, OLDER, answers, visits

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
# How far the log of a standard error may move. A jackknife of 20 refits is itself uncertain by
# 16%, so three such errors are allowed. Version 2 kept the same covariance that is used today.
REWORKED = {("version1", "bands"): 0.48, ("version2", "contrasts"): 0.002}
# The entries that are worked out again, or from which today's errors are.
UPGRADED = [
    ("bands",),
    ("mean_errors",),
    ("data", "scores"),
    ("data", "fitted"),
    ("options", "noise"),
]


# Entries of an estimate that its terms now hold. The choice of terms replaced its `noise_rule`.
IN_TERMS = {"factors", "remainder", "log_noise", "noise", "model_noise", "noise_floor"}
# Where the entries of the posterior's expansion now stand.
MOVED = {
    ("time", "basis"): ("mean", "time_basis"),
    ("time", "to_spline"): ("posterior", "time_functions"),
    ("time", "roughness"): ("posterior", "time_penalty"),
    ("features", "blocks"): ("mean", "blocks"),
    ("features", "mixing"): ("posterior", "covariate_functions"),
    ("features", "roughness"): ("posterior", "covariate_penalty"),
    ("features", "owner"): ("posterior", "formula_terms"),
    ("features", "steady"): ("posterior", "constant_within_subject"),
    ("depths",): ("posterior", "time_functions_used"),
}


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


released = pytest.mark.parametrize("path", EVERY_VERSION, ids=name_of)


def test_the_files_cover_both_engines_and_both_forms():
    models = [unpack(path)[0]["model"] for path in FILES]
    assert len({(model["options"]["engine"], "data" in model) for model in models}) == 4


def test_the_second_version_covers_every_family_and_kind_of_term():
    documents = [unpack(path)[0] for path in OLDER if path not in FILES]
    assert {document["version"] for document in documents} == {2}
    models = [document["model"] for document in documents]
    families = {model["estimate"]["family"]["name"] for model in models}
    assert families == {"gaussian", "t", "poisson", "negativebinomial", "binomial"}
    assert {"remainder", "log_noise"} <= {key for model in models for key in model["estimate"]}
    rows = {key for model in models if "data" in model for key in model["data"]["rows"]}
    assert {"visit_covariates", "shift", "weights", "trials"} <= rows


@released
def test_the_answers_are_those_of_the_release(path):
    kept, fit = json.loads(path.with_suffix(".json").read_text()), load(path)
    fit = fit["y"] if isinstance(fit, MultivariateResults) else fit
    assert [fit.formula, fit.method, fit.engine] == kept["model"]
    assert kept["model"][1] in fit.summary().as_text()
    found = answers(fit, "scores" in kept["answers"], path.parent.name)
    for name, expected in kept["answers"].items():
        values, expected = np.asarray(found[name]), np.reshape(expected, np.shape(found[name]))
        if (path.parent.name, name) in REWORKED:
            # Today's code works out the errors from what the file kept. The estimates stand.
            ratios = values[:, 1] / expected[:, 1]
            assert np.abs(np.log(ratios)).max() < REWORKED[path.parent.name, name]
            values, expected = values[:, 0], expected[:, 0]
        # Far above rounding differences between libraries, far below any change of meaning.
        slack = 1e-7 * np.abs(expected).max()
        assert_allclose(values, expected, rtol=1e-6, atol=slack, err_msg=name)


@pytest.mark.parametrize("path", OLDER, ids=name_of)
def test_nothing_is_lost_on_the_way_in(path, tmp_path):
    load(path).save(tmp_path / "again")
    (old, old_arrays), (new, new_arrays) = unpack(path), unpack(tmp_path / "again")

    def content(document, arrays, place):
        value = follow(document["model"], place)
        return arrays[value].tobytes() if place[-1] == "array" else value

    for place in places(old["model"]):
        # How labels are spelled depends on the pandas at hand.
        if {"ids", "index"} & set(place) or {place[:1], place[:2]} & {*UPGRADED}:
            continue
        if isinstance(before := content(old, old_arrays, place), dict | list):
            continue
        depth = int(place[0] in ("estimate", "reference"))
        entry = place[depth] if depth else None
        if entry in IN_TERMS:
            terms = (*place[:depth], "terms")
            held = [
                content(new, new_arrays, own) for own in places(follow(new["model"], terms), terms)
            ]
            # A model without noise had a variance of one, and one without a floor had zero.
            assert before in held or (entry, before) in {("noise", 1), ("noise_floor", 0)}, place
        elif entry == "posterior" and place[depth + 1] == "expansion":
            own = place[depth + 2 :]
            start = next(start for start in MOVED if own[: len(start)] == start)
            moved = (*place[:depth], *MOVED[start], *own[len(start) :])
            assert before == content(new, new_arrays, moved), place
        elif entry != "noise_rule":
            assert before == content(new, new_arrays, place), place


@pytest.mark.parametrize(
    "path", [path for path in OLDER if "without-data" not in path.stem], ids=name_of
)
def test_a_model_with_data_can_still_be_refitted(path):
    fit = load(path)
    assert (
        fit.bootstrap(3).summary_frame().filter(regex="eigenvalue PC1|sigma2", axis=0).se > 0
    ).all()
    assert fit.scores.index[0] in ("s000", ("a", "s000"))
    assert fit.predict(visits(path.parent.name)).notna().all()
