from pathlib import Path

import pytest

from controller.site import InputError
from tests.support.bench import WATER, write_site
from tests.support.rig import example_site

FLAT = "[tariff]\nprice_per_mwh = 100\n"
PERIOD = FLAT + "periods = [{{ price_per_mwh = 1, {} }}]"
METER = '[meters.works]\npumps = ["PU"]\n'


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("[tariff]\nperiods = [{ price_per_mwh = 1 }]", ["tariff", "add price_per_mwh"]),
        (FLAT + 'periods = [{ start = "07:00" }]', ["tariff.periods", "price_per_mwh", "required"]),
        (PERIOD.format('start = "7pm"'), ["start", 'like "06:30"']),
        (PERIOD.format("start = 07:00:00"), ["start", "quot"]),
        (PERIOD.format('days = ["monday"]'), ["days", "'mon'"]),
        (PERIOD.format("months = [13]"), ["months", "12"]),
        (PERIOD.format('day = ["mon"]'), ["day", "'days'"]),
        (FLAT + "demand_charge_per_kw = -1", ["tariff.demand_charge_per_kw", "0"]),
        (FLAT + 'demand_periods = [{ start = "07:00" }]', ["tariff", "add demand_charge_per_kw"]),
        (METER + "min_billed_kw = 50", ["meters.works", "add demand_charge_per_kw"]),
        (METER + "price_per_kwh = 0.1", ["meters.works.price_per_kwh", "'price_per_mwh'"]),
        (METER + "export_price_per_mwh = nan", ["meters.works.export_price_per_mwh", "finite"]),
        (METER.replace("PU", "PU1"), ["meters.works.pumps", "no 'PU1'", "'PU'"]),
        (METER + 'pv = ["roof"]', ["meters.works.pv", "no 'roof'"]),
        (METER + METER.replace("works", "yard"), ["meters.yard.pumps", "also behind works"]),
        (METER.replace("works", "site"), ["meters.site", "choose another"]),
        ('[power.pv]\nroof = { bus = "end", kw = 5 }', ["power.pv.roof.bus", "no feeder file"]),
        ("[power.lines]\nonly = { max_amps = 5 }", ["power.lines.only", "no line"]),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, tables, words):
    with pytest.raises(InputError) as caught:
        write_site(tmp_path, WATER + tables)
    (problem,) = caught.value.problems
    assert all(word in problem for word in words), problem


def test_the_sites_demand_charge_falls_on_the_pumps_behind_no_meter(tmp_path):
    charged = FLAT + 'demand_charge_per_kw = 5\ndemand_periods = [{ start = "07:00" }]\n'
    site = write_site(tmp_path, WATER + charged + METER, "[PUMPS]\nP2 well outlet HEAD curve\n")
    assert {name: (meter.pumps, meter.demand_charge_per_kw) for name, meter in site.meters.items()} == {
        "works": (["PU"], 0),
        "site": (["P2"], 5),
    }


def test_the_manuals_example_loads(tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "bill.md").read_text(encoding="utf-8")
    site = example_site(tmp_path, manual.split("```toml\n")[1].split("```")[0])
    assert site.meters["works"].inverters == ["pv/pv611"]
