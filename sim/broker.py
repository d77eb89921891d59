"""An MQTT broker inside the process, for the demo."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from amqtt.broker import Broker

from telemetry.address import BrokerAddress

_LOOPBACK = "127.0.0.1"
_CONFIG = {
    "listeners": {"default": {"type": "external"}},  # amqtt would not say which free port it had taken
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


@contextmanager
def embedded_broker() -> Iterator[BrokerAddress]:
    """Listens on a free loopback port, and lets anyone on this machine in."""
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    started: Future[None] = Future()
    stop: Future[None] = Future()
    with socket.create_server((_LOOPBACK, 0)) as listener:
        address = BrokerAddress(_LOOPBACK, listener.getsockname()[1])
        thread = threading.Thread(target=asyncio.run, args=[_serve(listener, started, stop)], daemon=True)
        thread.start()
        try:
            started.result()
            yield address
        finally:
            stop.set_result(None)
            thread.join()


async def _serve(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    try:
        broker = Broker(_CONFIG)
        await broker.start()
        server = await asyncio.start_server(partial(broker.stream_connected, listener_name="default"), sock=listener)
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(None)
    await asyncio.wrap_future(stop)
    server.close()
    await broker.shutdown()
