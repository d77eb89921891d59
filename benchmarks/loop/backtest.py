"""Back-tests C-Town over a week of each season of a recorded year, or runs its worn copy for three days."""

import argparse
import json
import resource
import tempfile
from datetime import date, datetime, timedelta
from pathlib import Path

from benchmarks.harness import PUBLIC_START, UNWORN, print_table, reference
from controller.site import load_site
from sim.closed_loop import ClosedLoop
from storage.store import Store
from tests.support.cli import invoke

WEEKS = "2014-03-03", "2014-06-02", "2014-09-01", "2014-12-01"


def week(site: Path, database: Path, monday: str) -> list[object]:
    until, began = date.fromisoformat(monday) + timedelta(days=7), _cpu_seconds()
    result = json.loads(
        invoke("backtest", site, "--database", database, "--since", monday, "--until", until, "--json").stdout
    )
    tuned = result["runs"]["tuned_switches"]["costs"]["bill"]
    return [
        monday,
        f"{result['operated_kwh']:,.0f}",
        f"{result['operated_cost']:,.0f}",
        f"{result['saving_share']:.1%}",
        f"{result['saving_over_tuned_switches'] / tuned:.1%}",
        f"{result['unserved_m3']:.1f}",
        f"{(_cpu_seconds() - began) / 60:.1f}",
    ]


def worn(site_file: Path, plant: Path, model: Path | None) -> list[object]:
    overrides = {"plant.network": str(plant), **UNWORN}
    site = load_site(site_file, overrides | ({"water.network": str(model.resolve())} if model else {}))
    start = datetime.fromisoformat(PUBLIC_START)
    with Store("sqlite://") as store:
        loop = ClosedLoop(site, store, start)
        list(loop.run(start + timedelta(days=3)))
    saving = loop.saving
    return [
        model or "unfitted",
        f"{saving.saving / saving.baseline.bill:.1%}",
        f"{loop.plant.meter.totals.unserved_m3:.1f}",
    ]


def _cpu_seconds() -> float:
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mondays", nargs="*", default=WEEKS)
    parser.add_argument("--worn", action="store_true", help="run the worn copy in place of the weeks")
    parser.add_argument("--model", type=Path, help="with --worn, a fitted network file to plan with")
    options = parser.parse_args()
    if options.worn:
        if (site := reference("sites/c_town.toml")) and (plant := reference("histories/aged_c_town/true.inp")):
            print_table("A worn C-Town", ("model", "saving", "unserved m³"), [worn(site, plant, options.model)])
    elif (site := reference("histories/c_town.toml")) and (history := reference("histories/c_town_year.csv")):
        with tempfile.TemporaryDirectory() as folder:
            invoke("import", site, history, "--database", (database := Path(folder, "history.db")))
            headings = (
                "week",
                "operated kWh",
                "operated cost",
                "saving",
                "over tuned switches",
                "unserved m³",
                "CPU min",
            )
            print_table("Back-tests of C-Town", headings, (week(site, database, each) for each in options.mondays))


if __name__ == "__main__":
    main()
