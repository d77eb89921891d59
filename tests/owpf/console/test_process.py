"""The console in its own process, with a real socket between."""

import httpx
import psutil

from controller.loop.desk import Desk
from owpf.console.process import Console
from storage.database import database_url
from tests.support.bench import MONDAY, WATER, write_site
from tests.support.servers import wait_for

TOKEN = "0123456789abcdef"


def consoles():
    running = [child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE]
    return [child for child in running if "owpf.console.server" in child.cmdline()]


def test_a_console_that_dies_is_replaced_and_none_outlives_the_daemon(tmp_path, monkeypatch):
    monkeypatch.setattr("owpf.console.process.RESTART_SECONDS", 0.1)
    site = write_site(tmp_path, WATER)
    monkeypatch.setenv("OWPF_CONSOLE_TOKEN", TOKEN)
    desk = Desk(site, lambda: MONDAY)
    with Console("127.0.0.1:0") as console:
        console.serve(site, "joint", database_url(str(tmp_path / "history.db")), desk)
        (first,) = wait_for(consoles, "the console")
        first.kill()
        with httpx.Client(base_url=console.url, timeout=120, trust_env=False) as http:
            http.headers["Authorization"] = f"Bearer {TOKEN}"
            assert http.get("/healthz").status_code == 200
            refusal = http.post("/api/actions", json={"action": "release", "author": "night shift"})
            assert refusal.status_code == 400 and "is not held" in refusal.text
            assert http.post("/api/actions", json={"action": "pause", "author": "night shift"}).status_code == 201
            assert desk.view().orders.paused and http.get("/api/status").json()["paused"]
    assert consoles() == []
