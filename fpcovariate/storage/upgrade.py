"""From a document of an earlier format version to one of today's that gives the same answers."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import COMPARATORS
from fpcovariate.model.families import FAMILIES
from fpcovariate.storage.archive import Archive, require
from fpcovariate.storage.codec import ARRAY, WHOLE, sequence
from fpcovariate.storage.estimate import BASIS, BLOCK, COMPONENTS


class Upgraded:
    """An archive's `content` in today's format, with the arrays that it then refers to."""

    def __init__(self, archive: Archive) -> None:
        self.content, self._archive = deepcopy(archive.content), archive
        self._added: dict[object, Array] = {}
        # The entries that `old_errors.py` reads, which today's format lacks.
        self.old_errors: dict[str, Any] = {}
        for step in _STEPS[archive.version - 1 :]:
            step(self.content, self)

    def put(self, values: Array) -> Any:
        """Add an array, under a key that no file can hold."""
        self._added[key := object()] = values
        return key

    def get(self, key: Any) -> Array:
        return self._added.pop(key) if type(key) is object else self._archive.array(key)


def _estimates(model: Any) -> Iterator[Any]:
    yield model["estimate"]
    if "reference" in model:
        yield model["reference"]
    if "bands" in model:
        yield from model["bands"]["jackknife"]["refits"]


def _to_version_2(model: Any, arrays: Upgraded) -> None:
    """Spell out what version 1 took for granted: Gaussian components and noise, cut to K."""
    options = model["options"]
    options["family"] = "gaussian"
    model["design"]["response"].update(
        family="gaussian", trials=None, weights=None, weight_scale=1.0, labels=None, extremes=None
    )
    if options["engine"] == "likelihood" and options["method"] not in COMPARATORS:
        options.update(remainder=False, noise="constant")
    for estimate in _estimates(model):
        estimate.update(
            family={"name": "gaussian", "link": "identity"}, noise_floor=0.0, truncated=True
        )
        estimate["diagnostics"].update(notes=[], freedom={})
        if "varying" in estimate["components"]:
            estimate["components"]["varying"]["tail"] = 0.0
    if "data" in model:
        model["data"]["variables"] = {}
        # These follow from the rest. They are read all the same, because the checksum covers them.
        for name in ("scores", "fitted"):
            ARRAY.read(model["data"].pop(name), arrays.get, f"model.data.{name}")


def _to_version_3(model: Any, arrays: Upgraded) -> None:
    for estimate in _estimates(model):
        _as_terms(estimate, arrays)
        if "posterior" in estimate:
            _without_repeats(estimate["posterior"], arrays)
    model["marginal_predictions"] = model["options"]["scheduled"] = False
    model["design"]["time"]["levels"], model["facts"]["classes_tried"] = None, []
    if "overview" in model:
        model["overview"]["dispersion"] = 1.0
    arrays.old_errors.update({key: model.pop(key) for key in {"bands", "mean_errors"} & set(model)})


def _as_terms(estimate: Any, arrays: Upgraded) -> None:
    """Version 2 had an entry for each source of variation, and a rule for how K cut them."""
    rule = estimate.pop("noise_rule")
    require(rule in ("profile", "model", "fixed"), "noise rule")
    spectrum = COMPONENTS.read(estimate["components"], arrays.get, "model.estimate.components")
    count = WHOLE.read(estimate["n_components"], arrays.get, "number of components")
    estimate["components"] = COMPONENTS.write(spectrum, arrays.put)
    if "factors" in estimate:
        terms = [{"factors": {"loadings": estimate.pop("factors")}}]
    else:
        pairs = COMPONENTS.write(spectrum if rule == "fixed" else spectrum.first(count), arrays.put)
        terms = [{"eigenpairs": {"components": pairs}}]
    if "remainder" in estimate:
        terms.append({"remainder": estimate.pop("remainder")})
    noise = {"variance": estimate.pop("noise")}
    floor, least = estimate.pop("noise_floor"), estimate.pop("model_noise", 0.0)
    if "log_noise" in estimate:
        noise.update(log_variance=estimate.pop("log_noise"), floor=floor)
        terms.append({"varying_noise": noise})
    elif rule != "fixed":
        terms.append({"residual": noise | {"least": least}})
    elif not FAMILIES[estimate["family"]["name"]].discrete:
        terms.append({"noise": noise})
    estimate["terms"] = terms


def _without_repeats(posterior: Any, arrays: Upgraded) -> None:
    """Version 2 nested these entries, and gave the mean's B-splines a second time."""
    expansion = posterior.pop("expansion")
    time, features = expansion["time"], expansion["features"]
    # They are read all the same, because the checksum covers them.
    BASIS.read(time["basis"], arrays.get, "expansion of the mean")
    sequence(BLOCK).read(features["blocks"], arrays.get, "expansion of the mean")
    posterior.update(
        time_functions=time["to_spline"],
        time_penalty=time["roughness"],
        covariate_functions=features["mixing"],
        covariate_penalty=features["roughness"],
        formula_terms=features["owner"],
        constant_within_subject=features["steady"],
        constant_over_time=0,
        time_functions_used=expansion["depths"],
    )


# Each changes a document in place, from version 1 onwards.
_STEPS = (_to_version_2, _to_version_3)
