import pytest
from pytest import approx

from controller.site import load_site
from sim.plant.water import BURST_PRESSURE_M, HydraulicFaults
from tests.support import EXAMPLE
from tests.support.bench import WATER, Bench, write_site
from tests.support.rig import NOON


@pytest.mark.parametrize("controlled", ["true", "false"])
def test_a_tripped_pump_obeys_nothing_and_then_returns_to_its_controls(tmp_path, controlled):
    site = write_site(
        tmp_path, f"{WATER}pumps.PU.controlled = {controlled}", "[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 5"
    )
    bench = Bench(site)
    bench.command("pump/PU", {"speed": 1}, minutes=5)
    bench.plant.water.suffer(HydraulicFaults(tripped=(site.water.pumps[0].link,)))
    bench.run(10)
    assert bench.totals.pump_kwh == 0
    bench.plant.water.suffer(HydraulicFaults())
    assert bench.read()["pump/PU/speed"] == 1


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_a_burst_loses_water_by_its_pressure_until_it_is_mended(tmp_path, units):
    write_site(tmp_path, WATER)
    network = tmp_path / "water.inp"
    network.write_text(network.read_text().replace("LPS", units))
    site = load_site(tmp_path / "site.toml")
    bench, junction = Bench(site), site.water.node_index["valve_in"]
    water = bench.plant.water
    water.suffer(HydraulicFaults(bursts=((junction, 0.004),)))
    bench.run(1)
    lost = 0.004 * (water.state.pressures[junction] / BURST_PRESSURE_M) ** 0.5
    assert water.state.outflows[junction] == approx(lost, rel=1e-3)
    for later in (HydraulicFaults(), HydraulicFaults(demand_factor=1.1)):
        water.suffer(later)
        bench.run(1)
        assert water.state.outflows[junction] == approx(0, abs=1e-9)


def test_a_surge_multiplies_demand(tmp_path):
    bench = Bench(write_site(tmp_path, WATER))
    bench.plant.water.suffer(HydraulicFaults(demand_factor=1.5))
    assert bench.read()["junction/town/demand_lps"] == approx(15, rel=1e-3)


def test_a_valve_that_no_water_reaches_does_not_freeze_the_plant():
    """P1 feeds the PRV V1 alone. As it trips, P2 takes over."""
    site = load_site(EXAMPLE / "site.toml")
    bench = Bench(site, NOON)
    commands = {"pump/P1": {"speed": 0.65}, "pump/P2": {"speed": 0}, "valve/V1": {"open": True, "setting": 20}}
    for device, fields in (commands | {"valve/fill": {"open": False}, "valve/V2": {"open": False}}).items():
        bench.command(device, fields)
    bench.run(5)
    bench.plant.water.suffer(HydraulicFaults(tripped=(site.water.link_index["P1"],)))
    bench.read()
    bench.command("pump/P2", {"speed": 0.69})
    bench.command("pump/P3", {"speed": 0.46})
    bench.command("valve/V1", {"open": True, "setting": 32})
    bench.command("valve/V2", {"open": True, "setting": 49})
    bench.run(5)
    assert (bench.totals.minutes_unconverged, bench.totals.unserved_m3) == (0, 0)
