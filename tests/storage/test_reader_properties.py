"""Whatever the bytes, `load` gives a model that works, or an `FPCAError`."""

import copy
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcovariate import FPCAError, load
from tests.storage.editing import follow, places, repack, unpack
from tests.storage.released import EVERY_VERSION, FILES, visits

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

NEW = visits("version2")[:4].assign(age=30.0)
UNPACKED = [unpack(path) for path in EVERY_VERSION]
PLACES = [list(places(document["model"], ("model",))) for document, _ in UNPACKED]
ABSENT = object()
VALUES = st.one_of(
    st.sampled_from([ABSENT, None, True, 0, 1, -1, 2, 10**6, 10**30, 1e-300, 1e300, "nan", [], {}]),
    st.integers(-3, 50),
    st.floats(),
    st.text(max_size=5),
    st.lists(st.integers(-1, 3), max_size=3),
)
CHANGES = [
    lambda a: a * 0,
    lambda a: a * np.nan,
    lambda a: a * 1e200,
    lambda a: a * 1e30,
    lambda a: a + 1,
    lambda a: -1 * a,
    lambda a: a[::-1],
    lambda a: a[:0],
    lambda a: a[1:],
    lambda a: a[..., :-1],
    lambda a: a[None],
    lambda a: a.T,
    lambda a: a > 0,
    lambda a: a.astype(np.float32),
    lambda a: a.astype("U3"),
    lambda a: np.concatenate([a, a]),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "model"


def use(path):
    with suppress(FPCAError):
        fit = load(path)
        assert np.isfinite(fit.transform(NEW)).all(axis=None)
        assert np.isfinite(fit.eigenfunctions()).all(axis=None)
        assert fit.summary().as_text()


@given(st.sampled_from([b"", b"PK\x03\x04"]), st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(path, start, rest):
    path.write_bytes(start + rest)
    with pytest.raises(FPCAError):
        load(path)


@settings(max_examples=40)
@given(st.randoms(use_true_random=True))
def test_changed_bytes_are_refused_or_change_nothing(path, random):
    original = min(FILES, key=lambda file: file.stat().st_size)
    content = bytearray(original.read_bytes())
    start = random.randrange(len(content))
    content[start : start + random.choice([0, 1, 1, 8])] = random.randbytes(
        random.choice([0, 1, 1])
    )
    path.write_bytes(content)
    with suppress(FPCAError):
        assert load(path).mean().equals(load(original).mean())


@given(st.randoms(use_true_random=True), VALUES)
def test_any_value_at_any_place_under_a_valid_checksum(path, random, value):
    which = random.randrange(len(UNPACKED))
    document, (*parents, key) = copy.deepcopy(UNPACKED[which][0]), random.choice(PLACES[which])
    if value is ABSENT:
        del follow(document, parents)[key]
    else:
        follow(document, parents)[key] = value
    use(repack(path, document, UNPACKED[which][1]))


@settings(max_examples=40)
@given(st.randoms(use_true_random=True))
def test_any_array_changed_under_a_valid_checksum(path, random):
    which = random.randrange(len(UNPACKED))
    (document, arrays), change = UNPACKED[which], random.choice(CHANGES)
    place = random.choice([place for place in PLACES[which] if place[-1] == "array"])
    number = follow(document, place)
    with np.errstate(all="ignore"):
        changed = change(arrays[number])
    use(repack(path, document, [*arrays[:number], changed, *arrays[number + 1 :]]))
