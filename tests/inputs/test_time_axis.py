import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate.errors import FPCAError, FPCAWarning
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import KINDS, START, clean, dated, days, zoned

DATA = clean()
LOW, HIGH = DATA.t.min(), DATA.t.max()


def axis(data=DATA, time="t", **options):
    return prepare(f"y ~ s({time}) | id", data, **options)[0].time


@pytest.mark.parametrize(
    "kind",
    ["dates", "dates before 1677", "time zone", "time deltas", "epoch nanoseconds", "offset"],
)
def test_times_come_back_in_their_own_type(kind):
    data = KINDS[kind][1](DATA)
    time = axis(data)
    back = time.from_unit(time.to_unit(data.t))
    assert back.name == "t" and back.dtype.kind == data.t.dtype.kind
    assert list(back) == list(data.t)
    assert time.span == HIGH - LOW
    assert time.unit == ("days" if data.t.dtype.kind in "Mm" else "")
    assert_array_equal(time.slope([0, 0.5]), 1 / time.span)


@pytest.mark.parametrize(
    "zone",
    [
        "Asia/Tokyo",
        "UTC",
        datetime.timezone(-datetime.timedelta(hours=3.5)),
    ],
)
def test_the_time_zone_is_kept(zone):
    data = zoned(DATA, zone)
    assert str(axis(data).from_unit(1)[0]) == str(data.t.max())


def test_one_instant_is_one_time_however_it_is_written():
    time = axis(dated(DATA), domain=("2021-03-01", "2021-06-09"))
    day = START + pd.Timedelta(days=25)
    for written in (day, day.date(), day.to_datetime64(), "2021-03-26", [day], {day}):
        assert_array_equal(time.to_unit(written), [0.25])
    assert_array_equal(axis(zoned(DATA)).to_unit(zoned(DATA, "Asia/Tokyo").t.max()), [1])


def test_times_outside_the_domain_are_not_clipped():
    assert_allclose(axis(domain=(-100, 300.0)).to_unit([-200, 0.5, 700]), [-0.25, 0.25125, 2])


def test_integers_at_both_ends_of_their_range_do_not_wrap_around():
    time = axis(DATA.assign(t=np.where(DATA.t < 50, -(2**63) + 1, 2**63 - 1)))
    assert_allclose(time.to_unit([-(2**63) + 1, 0, 2**63 - 1]), [0, 0.5, 1])


@pytest.mark.parametrize(
    ("inside", "function", "derivative"),
    [
        ("log(t + 1)", np.log1p, lambda t: 1 / (1 + t)),
        ("t / 7", lambda t: t / 7, lambda t: 1 / 7),
        ("-t**3", lambda t: -(t**3.0), lambda t: -3 * t**2),
    ],
)
def test_a_monotone_transform_speaks_in_the_columns_units(inside, function, derivative):
    time = axis(time=inside)
    ends = function(np.array([LOW, HIGH]))
    t = np.array([10.5, 50, HIGH, 250])
    u = time.to_unit(t)
    assert_allclose(u, (function(t) - ends.min()) / np.ptp(ends))
    assert_allclose(time.from_unit(u), t)
    assert time.from_unit(u).name == time.name == "t"
    assert_allclose(time.slope(u), derivative(t) / np.ptp(ends), rtol=1e-4)


def test_a_transform_of_durations_takes_and_gives_durations():
    time = axis(DATA.assign(t=days(DATA)), "sqrt(t)", domain=pd.to_timedelta([0, 400], unit="D"))
    assert time.span == 20
    assert list(time.from_unit([0.5])) == [pd.Timedelta(days=100)]
    assert_allclose(time.slope([1]), 1 / 800, rtol=1e-5)


@pytest.mark.parametrize(
    ("inside", "u"), [("sqrt(t)", 0), ("t**0.9", 0), ("cbrt(t - 50)", 0.5), ("sqrt(100 - t)", 0)]
)
def test_an_infinite_slope_is_not_passed_off_as_a_number(inside, u):
    time = axis(time=inside, domain=(0, 100))
    with pytest.warns(FPCAWarning, match="infinite at `t`"):
        slope = time.slope([u, 0.01, 1])
    assert np.isnan(slope[0]) and np.isfinite(slope[1:]).all()


def test_other_expressions_speak_on_their_own_scale():
    time = axis(dated(DATA).assign(entry=START), "t - entry")
    assert list(time.from_unit([0, 1])) == [LOW, HIGH]
    assert time.name == "t - entry"
    assert axis(time="abs(t - 50)").from_unit(1)[0] == 50


@pytest.mark.parametrize(
    ("data", "inside", "t", "message"),
    [
        (DATA, "t", [1, np.nan], "1 missing value"),
        (DATA, "t", np.inf, "infinite"),
        (DATA, "t", "soon", "must hold numbers"),
        (DATA, "t", START, "given as dates"),
        (DATA, "t", np.ones((2, 2)), "flat list"),
        (DATA, "log1p(t)", -2, "undefined"),
        (dated(DATA), "t", 3, "given as numbers"),
        (dated(DATA), "t", START.tz_localize("UTC"), "has a time zone"),
        (zoned(DATA), "t", START, "tz_localize\\('Europe/Paris'\\)"),
    ],
)
def test_bad_times(data, inside, t, message):
    with pytest.raises(FPCAError, match=message):
        axis(data, inside).to_unit(t)


def test_a_domain_where_the_transform_is_undefined():
    with pytest.raises(FPCAError, match="not finite and monotone"):
        axis(time="log1p(t)", domain=(-1, 100))
