import json

import pytest

from controller.site import InputError, load_site
from controller.solve import solve
from storage.store import Store
from tests.support import EXAMPLE
from tests.support.cli import invoke
from tests.support.rig import Rig
from tests.support.town import write_town

SITE = EXAMPLE / "site.toml"


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OWPF_DATABASE", raising=False)
    with Store("history.db") as opened:
        yield opened


def test_operate_reaches_the_controller_and_is_audited(store):
    with pytest.raises(InputError, match="no daemon has run cohen13 on it"):
        invoke("operate", SITE, "pause")
    rig = Rig(load_site(SITE), store)
    rig.first_cycle()
    assert invoke("operate", SITE).stdout == "No orders are in force\n"
    ordered = invoke("operate", SITE, "out-of-service", "P2", "--by", "night shift")
    assert ordered.stdout == "Pump P2 is out of service\n"
    rig.controller.poll()
    assert rig.retained("setpoint/pump/P2")["speed"] == 0
    with pytest.raises(InputError, match="--until: 'soon' is not a time"):
        invoke("operate", SITE, "hold", "pump/P1/speed", "--value", "0", "--until", "soon")
    (audited,) = json.loads(invoke("history", "actions", "--format", "json").stdout)
    assert (audited["author"], audited["action"], audited["subject"]) == ("night shift", "out-of-service", "P2")


def test_replay_agrees_with_cold_and_warm_cycles_and_notices_a_difference(store):
    rig = Rig(load_site(SITE), store, solver=solve)
    cold, warm = rig.first_cycle(), rig.next_cycle(9.8)
    assert invoke("replay", SITE, cold.id).stdout.startswith(f"Cycle {cold.id} agrees")
    result = json.loads(invoke("replay", SITE, "--json").stdout)
    assert (result["cycle"], result["agrees"], result["plan"]["iterations"]) == (
        warm.id,
        True,
        warm.attempt.plan.iterations,
    )

    details = rig.history.details(warm.id)
    details.plan["series"]["pump/P1/speed"][3] += 0.25
    store.write([details])
    changed = invoke("replay", SITE)
    assert (changed.exit_code, changed.stdout.splitlines()[-1]) == (1, "  pump/P1/speed differs by up to 0.25")
    with pytest.raises(InputError, match="has no cycle 'nope'"):
        invoke("replay", SITE, "nope")


def test_replay_agrees_where_a_pump_switches_under_a_limit_on_starts(store, tmp_path):
    path = write_town(tmp_path, "pumps.PU.max_starts_per_day = 2", step_minutes=30).path
    path.write_text(path.read_text().replace('"variable"', '"fixed"'))
    site = load_site(path)
    rig, cycles = Rig(site, store, solver=solve), []
    for level in (3.0, 2.8, 2.5):
        rig.measure("tank/T/level_m", level)
        cycles.append(rig.controller.begin_step())
        rig.wait(30)
    assert set(cycles[-1].attempt.plan.series["pump/PU/speed"]) == {0, 1}
    assert cycles[-1].attempt.warm_started
    assert [invoke("replay", site.path, each.id).exit_code for each in cycles] == [0, 0, 0]
