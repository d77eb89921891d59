import re
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.support.bench import POWER, WATER, write_site
from tests.support.histories import VARIABLE

ROW = re.compile(r"^\w{3} \d\d:\d\d  (\w+)", re.MULTILINE)


def query(database, statement):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(statement).fetchall()


def test_the_example_runs_twice_in_one_folder(owpf, tmp_path):
    for hours in (1.5, 1):
        demo = owpf("demo", "--hours", hours, "--dir", "new/folder")
        assert demo.finish() == 0
    folder = tmp_path / "work" / "new" / "folder"
    assert query(folder / "history.db", "SELECT warm_started FROM cycles ORDER BY id") == [(0,), (1,)]
    assert query(folder / "history.1.db", "SELECT count(*) FROM cycles") == [(3,)]
    assert ROW.findall(demo.stdout) == ["ok", "ok"]
    assert "2 cycles in 1 simulated hours: 0 missed, 0 fallback" in demo.stdout
    assert max(map(len, demo.stdout.splitlines())) <= 80
    assert "Ignored" not in demo.stderr

    # Both ways through the broker: the first cycle's speed is what the pump reported ten minutes later.
    sent = query(
        folder / "history.db", "SELECT value FROM setpoints WHERE signal = 'pump/P2/speed' ORDER BY valid_from"
    )
    read = query(folder / "history.db", "SELECT value FROM readings WHERE signal = 'pump/P2/speed' ORDER BY time")
    assert len(read) == 6 and read[1] == pytest.approx(sent[0], abs=1e-4)


@pytest.mark.parametrize(
    ("number", "tables"), [(signal.SIGINT, WATER + VARIABLE), (signal.SIGTERM, POWER)], ids=["water", "power"]
)
def test_a_site_with_old_series_runs_until_stopped_and_leaves_nothing(owpf, tmp_path, number, tables):
    write_site(tmp_path, tables, series={"grid/price_per_mwh": [10, 20, 30]})
    demo = owpf("demo", "--site", tmp_path / "site.toml")
    demo.wait_for(lambda: len(ROW.findall(demo.stdout)) >= 2, "two cycles")
    assert demo.stop(number) == 0
    assert "from 2026-01-05 00:00" in demo.stdout and "0 missed" in demo.stdout
    assert [*(tmp_path / "work").iterdir(), *(tmp_path / "tmp").iterdir()] == []


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(["--hours", "nan"], "--hours"), (["--site", "absent.toml"], "absent.toml"), (["--dir", "../a_file"], "--dir")],
)
def test_bad_input_exits_2(owpf, tmp_path, arguments, complaint):
    (tmp_path / "a_file").touch()
    demo = owpf("demo", *arguments)
    assert demo.finish() == 2
    assert demo.stderr.startswith(f"error: {complaint}")
