import signal
from datetime import UTC, datetime, timedelta
from queue import SimpleQueue

import pytest

from controller.loop import daemon
from storage.history import History
from telemetry.memory import MemoryBroker
from telemetry.messages import Reading, Status
from telemetry.topics import Topics
from tests.support.rig import LEVEL, FakeSolver, example_site


def broker_with_a_level(site):
    broker = MemoryBroker()
    reading = Reading(time=datetime.now(UTC), value=10)
    broker.connect().publish(Topics(site.name).telemetry(LEVEL), reading.encode(), retain=True)
    return broker


def test_sigterm_abandons_a_solve_and_stops_cleanly(site, store):
    broker, solver, handler = broker_with_a_level(site), FakeSolver(), signal.getsignal(signal.SIGTERM)
    solver.meanwhile = lambda: signal.raise_signal(signal.SIGTERM)
    daemon.run_daemon(site, broker.connect(), store, solver=solver)
    topics, history = Topics(site.name), History(store, site.name)
    assert (len(solver.problems), history.cycles(), len(history.readings(LEVEL))) == (1, [], 1)
    assert topics.plan not in broker.retained
    assert Status.decode(broker.retained[topics.status]).online is False
    assert signal.getsignal(signal.SIGTERM) is handler


def test_sigterm_lets_a_steps_setpoints_all_go_out(site, store, monkeypatch):
    broker = broker_with_a_level(site)
    route = broker.route

    def signal_at_each_setpoint(message, retain):
        if "/setpoint/" in message.topic:
            signal.raise_signal(signal.SIGTERM)
        route(message, retain)

    monkeypatch.setattr(broker, "route", signal_at_each_setpoint)
    daemon.run_daemon(site, broker.connect(), store, "decoupled", FakeSolver())
    assert sum("/setpoint/" in topic for topic in broker.retained) == 11
    assert [(each.status, each.method) for each in History(store, site.name).cycles()] == [("ok", "decoupled")]


def test_an_unforeseen_error_still_takes_the_status_offline(site, store, monkeypatch):
    broker = broker_with_a_level(site)
    monkeypatch.setattr(daemon.Controller, "poll", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        daemon.run_daemon(site, broker.connect(), store)
    assert Status.decode(broker.retained[Topics(site.name).status]).online is False


def test_the_scheduler_rings_on_the_sites_boundaries_and_however_late(tmp_path):
    changes = [("America/Chicago", "Asia/Kathmandu"), ("step_minutes = 30", "step_minutes = 60")]
    site, rings = example_site(tmp_path, replace=changes), SimpleQueue()
    scheduler = daemon._schedule_boundaries(site, rings)
    try:
        (job,) = scheduler.get_jobs()
        due = job.next_run_time
        job.modify(next_run_time=datetime.now(UTC) - timedelta(seconds=30))
        rings.get(timeout=60)
    finally:
        scheduler.shutdown()
    assert (due.minute, due.second, due.microsecond) == (15, 0, 0)  # the zone is 5:45 ahead
