"""Visits, levels, responses and classes refuse each other by name. The data are simulated."""

from itertools import combinations

import pytest

from fpcovariate import FPCAError, cafpca
from tests.trials import trial

DATA = trial(0, 40).eval("site = id // 4").eval("other = y**2")
NAMES = {
    "visits": "visit()",
    "levels": "curves inside groups",
    "responses": "Several responses",
    "classes": "`n_classes`",
}


@pytest.mark.parametrize("pair", list(combinations(NAMES, 2)), ids="-".join)
def test_a_pair_is_refused(pair):
    left, time = "y" + " + other" * ("responses" in pair), "visit" if "visits" in pair else "s"
    formula = f"{left} ~ {time}(t) | {'site/' * ('levels' in pair)}id"
    with pytest.raises(FPCAError) as caught:
        cafpca(formula, DATA, n_classes=2 if "classes" in pair else None)
    assert all(NAMES[name] in str(caught.value) for name in pair)
