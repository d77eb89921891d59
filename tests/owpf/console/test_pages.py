"""The files of `owpf report` and `--plot`, opened in Chromium."""

import csv

import pytest
from playwright.sync_api import expect

from controller.loop.actions import Action, Verb
from controller.site import InputError
from storage.store import Store
from tests.support.bench import MONDAY
from tests.support.cli import invoke
from tests.support.histories import Run, float_switch_site

MARKUP = "</script><b>€</b>"
SITE_KEYS = f'currency = "{MARKUP}"\ntimezone = "America/New_York"\n[display]\nunits = "us"\n'


def open_alone(page, path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    expect(page.locator(".ytitle").last).to_have_text("Power (kW)")
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [path.as_uri()]


def test_a_report_stands_alone_in_the_sites_units_and_time(page, tmp_path):
    site, database = float_switch_site(tmp_path, tables=SITE_KEYS), tmp_path / "history.db"
    with Store(str(database)) as store:
        history = Run(site, store).go(2)
        history.controller.desk.submit(Action(Verb.IN_SERVICE, MARKUP, "PU"))
        history.go(2)
    assert invoke("report", site.path, "--database", database, "--output", tmp_path / "week.html").exit_code == 0
    open_alone(page, tmp_path / "week.html")
    expect(page.locator(".ytitle")).to_have_text(
        [f"Cost ({MARKUP})", f"Price ({MARKUP}/MWh)", "Level (ft)", "Power (kW)"]
    )
    expect(page.locator(".tile").first).to_contain_text("4 Jan 2026 19:00")
    expect(page.get_by_role("row", name="back in service")).to_contain_text(MARKUP)
    assert page.locator("b").count() == 0
    tank = page.locator(".chart").nth(2).evaluate("chart => chart.data[0]")
    assert tank["x"][0] == "2026-01-04T19:30:00" and tank["y"][0] == pytest.approx(3 / 0.3048, abs=0.4)

    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    (day,) = csv.DictReader(download.value.path().read_text().splitlines())
    assert (day["first_day"], day["hours"]) == ("2026-01-04", "4")
    assert page.evaluate("""['=1+1', ' @a', 'b"\\n', -2].map(csvCell)""") == ['"\'=1+1"', '"\' @a"', '"b"" "', -2]

    with pytest.raises(InputError, match="the history spans 2026-01-04T19:00 to 2026-01-05T00:00"):
        invoke("report", site.path, "--database", database, "--since", "2027-01-01")


@pytest.mark.parametrize(
    ("command", "lines"), [("plan", ["Plan"]), ("compare", ["Joint", "Decoupled", "Own controls"])]
)
def test_a_plot_draws_each_plan(page, tmp_path, command, lines):
    site = float_switch_site(tmp_path)
    assert invoke(command, site.path, "--start", MONDAY.isoformat(), "--plot", tmp_path / "plot.html").exit_code == 0
    open_alone(page, tmp_path / "plot.html")
    levels = page.locator(".chart").nth(1).evaluate("chart => chart.data")
    assert [(each["name"], each["y"][0], len(each["y"])) for each in levels] == [(name, 3, 7) for name in lines]


@pytest.mark.parametrize(("name", "complaint"), [("site.toml", "ends in .html"), ("absent/a.html", "no folder")])
def test_a_plot_needs_a_fit_name(tmp_path, name, complaint):
    with pytest.raises(InputError, match=f"--plot: .*{complaint}"):
        invoke("plan", float_switch_site(tmp_path).path, "--plot", tmp_path / name)
