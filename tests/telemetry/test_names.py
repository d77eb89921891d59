import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from telemetry.signals import Signal
from telemetry.topics import Topics


def test_an_id_keeps_its_slashes():
    assert Signal.parse("tank/north/2/level_m") == Signal("tank", "north/2", "level_m")


def test_a_grid_signal_has_no_id():
    assert Signal.parse("grid/price_per_mwh") == Signal("grid", "", "price_per_mwh")
    assert str(Signal("grid", "", "price_per_mwh")) == "grid/price_per_mwh"


@pytest.mark.parametrize(
    "name", ["", "tank", "tank/level_m", "tank//level_m", "tank/1/speed", "silo/1/level_m", "grid/1/substation_kw"]
)
def test_other_names_are_refused(name):
    with pytest.raises(ValueError, match="is not a signal"):
        Signal.parse(name)


def test_topics_are_spelled_as_documented():
    topics = Topics("town")
    assert topics.telemetry("tank/a/b #+%é/level_m") == "owpf/town/telemetry/tank/a%2Fb%20%23%2B%25%C3%A9/level_m"
    assert topics.forecast("grid/price_per_mwh") == "owpf/town/forecast/grid/price_per_mwh"
    assert topics.setpoint("pump", "P/1") == "owpf/town/setpoint/pump/P%2F1"
    assert (topics.plan, topics.status) == ("owpf/town/plan", "owpf/town/status")
    assert Topics("town", role="water").status == "owpf/town/water/status"


@given(site=st.text(min_size=1), element=st.text(min_size=1))
def test_any_id_survives_its_topic(site, element):
    topics, signal = Topics(site), f"tank/{element}/level_m"
    topic = topics.telemetry(signal)
    assert topic.count("/") == 5
    assert not set(topic) & set("#+\0")
    assert topics.split(topic) == ("telemetry", signal)


def test_another_sites_topic_is_refused():
    with pytest.raises(ValueError, match="not under owpf/town/"):
        Topics("town").split("owpf/township/status")


def test_signal_names_load_no_library():
    code = "import sys, telemetry.signals; print('paho' in sys.modules or 'pydantic' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
