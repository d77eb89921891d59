"""`owpf run`."""

from typing import Annotated, Literal

import typer

from owpf.cli.common import SiteArgument, open_site
from owpf.cli.services import BrokerOption, DatabaseOption, find_broker, find_database, log_to_stderr, open_store


def run(
    site_file: SiteArgument,
    broker: BrokerOption = None,
    database: DatabaseOption = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="How to solve. Default: the site's.")] = None,
    role: Annotated[
        Literal["water", "power"] | None,
        typer.Option(help="Run only this network, and agree the pumps' power with the other's daemon."),
    ] = None,
) -> None:
    """Control a site until stopped."""
    from controller.loop.daemon import run_daemon
    from controller.loop.peer.negotiator import Negotiator, check_role
    from controller.loop.publisher import will
    from controller.site.errors import InputError, suggestion
    from controller.solve import METHODS
    from telemetry.mqtt import MqttBus

    if method is not None and method not in METHODS:
        raise InputError(f"--method: there is no method '{method}'; {suggestion(method, METHODS)}")
    if role and method not in (None, "admm"):
        raise InputError(f"--method: two operators plan by admm, not by {method}; leave out --method or --role")
    site = open_site(site_file)
    if role:
        check_role(site, role)
    address = find_broker(broker, site_file, site.config.daemon)
    url = find_database(database, site_file, site.config.daemon)
    log_to_stderr()
    with open_store(url) as store, MqttBus(address, will(site, role)) as bus:
        if role is None:
            run_daemon(site, bus, store, method)
            return
        with MqttBus(address) as peer_bus:
            peer = Negotiator(site, role, peer_bus)
            run_daemon(site, bus, store, "admm", peer.solve, peer)
