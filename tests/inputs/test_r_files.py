"""R's labels and missing values, and the objects that lie beside a data frame."""

import gzip

import pytest

from fpcovariate import FPCAError, read_table
from tests.inputs.reading import WRITTEN_BY_R, cells, read

pytestmark = pytest.mark.filterwarnings("error")

CLASSES = WRITTEN_BY_R / "classes.rds"
SEXES = ["female", "male", None]
HAVEN = {
    "numbers integers letters code range letter_code": SEXES,
    "tagged": SEXES,
    "bare_code bare_range titled": [54, 61, None],
    "bare_text bare_text_range": ["a", "b", None],
}
OTHERS = {
    "classless flagged foreign_spss foreign_stata ordered na_level": SEXES,
    "counted": [1, 2, 3],
    "sorted": [54, 61, 70],
    "id_text": [1, 2, None],
    "long_text": [1234567890123456, 1234567890123457, None],
    "long": [9007199254740993, 1, None],
    "latin1": ["Genève", "b", None],
}


@pytest.mark.parametrize("file", ["classes.rds", "classes-version2.rds"])
@pytest.mark.parametrize("names", HAVEN | OTHERS)
def test_labels_and_missing_values(file, names):
    for name in names.split():
        assert read(WRITTEN_BY_R / file, name) == (HAVEN | OTHERS)[names], name


@pytest.mark.parametrize("names", HAVEN)
def test_havens_columns_in_parquet(names):
    if names == "tagged":
        pytest.importorskip("rdata", "1.0", "older releases read no NA in R's text format")
    for name in names.split():
        assert read(WRITTEN_BY_R / "labels.parquet", name) == HAVEN[names], name


def test_a_smooth_takes_the_codes_without_those_declared_missing():
    assert cells(read_table(CLASSES, "y ~ s(t) + s(code) | id").code) == [2, 1, None]


@pytest.mark.parametrize("name", ["id_text", "long_text", "bare_text", "letter_code", "na_level"])
def test_a_missing_id_is_no_subject(name):
    ids = read_table(CLASSES, f"y ~ s(t) | {name}")[name]
    assert list(ids.isna()) == [False, False, True] and ids.nunique() == 2


def test_an_ordered_factor_stays_ordered():
    table = read_table(CLASSES, "y ~ s(t) + ordered + na_level | id")
    assert list(table.ordered.cat.categories) == ["male", "female"]
    assert table.ordered.cat.ordered and not table.na_level.cat.ordered


@pytest.mark.parametrize(
    "name", ["period", "interval", "complex", "raw", "list", "matrix", "frame"]
)
def test_a_column_that_is_not_read_is_named_with_a_remedy(name):
    with pytest.raises(FPCAError, match=rf"`{name}` (a plain column|is R's .*as.duration)"):
        read(CLASSES, name)


def test_other_objects_do_not_block_a_data_frame():
    assert read(WRITTEN_BY_R / "workspace.rda", "t") == [0, 1, 0]


@pytest.mark.parametrize("file", ["classes.rds", "visits.rds"])
def test_a_file_cut_short_is_refused(tmp_path, file):
    data = gzip.decompress((WRITTEN_BY_R / file).read_bytes())
    for end in (30, len(data) // 2, len(data) - 4):
        (tmp_path / "data").write_bytes(data[:end])
        with pytest.raises(FPCAError, match="cannot be read as an R file"):
            read(tmp_path / "data", "t")
