import json
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from telemetry.messages import SETPOINT_MODELS, Forecast, MessageError, PvSetpoint, Reading, ValveSetpoint

NOON = datetime(2026, 7, 13, 12, tzinfo=UTC)
HEADER = {"cycle": "c", "epoch": 1, "valid_from": "2026-07-13T12:00:00Z", "valid_until": "2026-07-13T13:00:00Z"}


def test_a_reading_is_brought_to_utc_and_may_carry_more_fields():
    reading = Reading.decode(b'{"time": "2026-07-13T07:00:00-05:00", "value": 9, "unit": "m"}')
    assert json.loads(reading.encode()) == {"time": "2026-07-13T12:00:00Z", "value": 9.0, "quality": "good"}


@pytest.mark.parametrize("value", ["NaN", "Infinity", "1e999", "9" * 400, "true", '"9.7"', "null", "[1]"])
def test_a_value_must_be_a_finite_number(value):
    with pytest.raises(MessageError, match=r"^value: "):
        Reading.decode(f'{{"time": "2026-07-13T12:00:00Z", "value": {value}}}'.encode())


@pytest.mark.parametrize(
    "time", ["2026-07-13T12:00:00", "2026-07-13", 1783944000, "1783944000", "0001-01-01T00:00+14:00", "noon", None]
)
def test_a_time_must_be_iso_with_an_offset(time):
    with pytest.raises(MessageError, match=r"^time: "):
        Reading.decode(json.dumps({"time": time, "value": 1}).encode())


@pytest.mark.parametrize("payload", [b"", b"9.7", b"\xff\xfe", b"[" * 100_000, b" " * 2_000_000], ids=len)
def test_other_payloads_are_refused(payload):
    with pytest.raises(MessageError):
        Reading.decode(payload)


@pytest.mark.parametrize("change", [{"values": []}, {"values": [1, None]}, {"step_minutes": 0}, {"step_minutes": 1e9}])
def test_a_forecast_needs_values_and_a_step(change):
    with pytest.raises(MessageError, match=next(iter(change))):
        Forecast.decode(json.dumps({"start": NOON.isoformat(), "step_minutes": 30, "values": [1]} | change).encode())


def test_a_setpoints_quantities_are_its_own_fields_with_null_kept():
    setpoint = PvSetpoint.decode(json.dumps(HEADER | {"p_limit_kw": None, "q_kvar": -3}).encode())
    assert setpoint.quantities() == {"p_limit_kw": None, "q_kvar": -3.0}


def test_a_setpoint_cannot_end_before_it_begins():
    with pytest.raises(MessageError, match="valid_until must be after"):
        ValveSetpoint.decode(json.dumps(HEADER | {"open": True, "valid_until": HEADER["valid_from"]}).encode())


def test_a_valve_is_open_by_true_or_one():
    for spelling in (True, 1):
        assert ValveSetpoint.decode(json.dumps(HEADER | {"open": spelling}).encode()).open is True
    with pytest.raises(MessageError, match="open"):
        ValveSetpoint.decode(json.dumps(HEADER | {"open": 0.5}).encode())


@given(
    time=st.datetimes(NOON.replace(year=1971, tzinfo=None), NOON.replace(year=2199, tzinfo=None)),
    offset_minutes=st.integers(-14 * 60, 14 * 60),
    value=st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_offset_names_the_same_instant(time, offset_minutes, value):
    local = time.replace(tzinfo=timezone(timedelta(minutes=offset_minutes)))
    reading = Reading.decode(json.dumps({"time": local.isoformat(), "value": value}).encode())
    assert (reading.time, reading.time.tzinfo, reading.value) == (local, UTC, value)
    assert Reading.decode(reading.encode()) == reading


FIELDS = ["time", "value", "start", "step_minutes", "values", "speed", "open", "p_kw", "q_kvar", *HEADER]
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just(NOON.isoformat())


@given(st.dictionaries(st.sampled_from(FIELDS), SCALARS | st.lists(SCALARS)))
def test_any_json_is_either_read_or_refused_on_one_line(fields):
    for model in (Reading, Forecast, *SETPOINT_MODELS.values()):
        try:
            message = model.decode(json.dumps(fields).encode())
        except MessageError as error:
            assert "\n" not in str(error)
        else:
            assert model.decode(message.encode()) == message
