"""From a document of format version 1 to one of version 2 that gives the same answers."""

from copy import deepcopy
from typing import Any

from fpcovariate.engines.registry import COMPARATORS
from fpcovariate.storage.codec import ARRAY
from fpcovariate.storage.labels import Get


def upgrade(stored: Any, get: Get) -> Any:
    """Spell out what version 1 took for granted: Gaussian components and noise, cut to K."""
    model = deepcopy(stored)
    options = model["options"]
    options["family"] = "gaussian"
    if options["engine"] == "likelihood" and options["method"] not in COMPARATORS:
        options.update(remainder=False, noise="constant")
    refits = model["bands"]["jackknife"]["refits"] if "bands" in model else []
    for estimate in (model["estimate"], *refits):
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
            ARRAY.read(model["data"].pop(name), get, f"model.data.{name}")
    return model
