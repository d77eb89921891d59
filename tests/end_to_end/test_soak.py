import json
import signal

import psutil
import pytest

from sim.soak.faults import Kind
from tests.support import EXAMPLE, unavailable
from tests.support.services.servers import free_port, wait_for
from tests.support.town import write_town


def figures(run):
    return {name: value for name, value in run.items() if name != "machine"}


def test_the_example_comes_through_every_fault(owpf):
    soak = owpf("soak", EXAMPLE / "near_pv.toml", "--days", 0.5, "--faults", "all", "--seed", 1, "--json")
    assert soak.finish() == 0, soak.stderr
    result = json.loads(soak.stdout)
    assert result["injected"] == dict.fromkeys(Kind, 1)
    assert result["cycles"] >= 20 and result["fallback_cycles"] > 0
    assert (result["missed_cycles"], result["expired_setpoints_applied"], result["failed_checks"]) == (0, 0, {})
    assert "Soaking cohen13/near_pv.toml, seed 1" in soak.stderr


def test_a_failed_check_is_explained_and_exits_1(owpf, tmp_path):
    site = write_town(tmp_path).path
    hangs_for_hours = "daemon.time_limit_seconds=9000"
    soak = owpf("soak", site, "--days", 0.5, "--faults", "all", "--start", "2031-03-30", "--set", hangs_for_hours)
    assert soak.finish() == 1
    assert "no cycle ran" in soak.stdout
    assert "cycles were missed while the controller was up" in soak.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--days", "nan"], "--days is nan; give a number above 0"),
        (["--days", 1, "--seed", "5-2"], "--seed 5-2: write whole numbers"),
        (["--days", 1, "--scheduler", "ftp://"], "--scheduler"),
    ],
)
def test_bad_options_exit_2(owpf, tmp_path, options, message):
    soak = owpf("soak", write_town(tmp_path).path, *options)
    assert soak.finish() == 2
    assert message in soak.stderr


def test_a_batch_resumes_and_a_cluster_that_loses_a_worker_gives_the_same_figures(owpf, tmp_path):
    try:
        from distributed import LocalCluster
    except ImportError:
        unavailable("install the dask extra to test on a cluster")
    batch = ["soak", write_town(tmp_path).path, "--days", 0.25, "--faults", "all", "--seed", "1-3", "--json"]
    kept = tmp_path / "kept"
    stopped = owpf(*batch, "--dir", kept, "--processes", 1)
    stopped.wait_for(lambda: "Run 1 of 3" in stopped.stderr, "the first result")
    assert stopped.stop(signal.SIGTERM) == 1
    assert not list((tmp_path / "tmp").iterdir())
    first = {path: path.stat().st_mtime_ns for path in kept.iterdir()}
    resumed = owpf(*batch, "--dir", kept)
    status, local = resumed.finish(), json.loads(resumed.stdout)
    assert f"{len(first)} of 3 runs are already in" in resumed.stderr
    assert all(path.stat().st_mtime_ns == time for path, time in first.items())
    costs = [run["cost"] for run in local["runs"]]
    assert len(set(costs)) == 3
    assert (local["spread"][0]["cost"]["min"], local["spread"][0]["cost"]["max"]) == (min(costs), max(costs))

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "local_directory": tmp_path}
    with LocalCluster(**options, scheduler_port=free_port(), dashboard_address="127.0.0.1:0") as cluster:
        worker = psutil.Process(cluster.workers[0].pid)
        remote = owpf(*batch, "--scheduler", cluster.scheduler_address)
        wait_for(worker.children, "the worker to begin a run")
        worker.kill()
        assert remote.finish() == status
    spread_out = json.loads(remote.stdout)
    assert [*map(figures, spread_out["runs"])] == [*map(figures, local["runs"])]
    assert spread_out["spread"] == local["spread"]


def test_a_run_whose_process_dies_has_crashed(owpf, tmp_path):
    soak = owpf("soak", write_town(tmp_path).path, "--days", 100, "--json")
    soak.wait_for(
        lambda: [each for each in psutil.Process(soak.process.pid).children() if "owpf.batch" in each.cmdline()],
        "the run",
    )[0].kill()
    assert soak.finish() == 1
    assert json.loads(soak.stdout)["failed_checks"] == {"crash": "its process ended with status -9"}
