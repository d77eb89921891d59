"""Prints each setpoint that a device should obey. A gateway to a PLC can begin from this.

python follow_setpoints.py SITE [HOST [PORT]]
"""

import json
import sys
from datetime import UTC, datetime
from queue import Empty, SimpleQueue
from urllib.parse import quote, unquote

import paho.mqtt.client as mqtt

HEADER = ("cycle", "epoch", "valid_from", "valid_until", "fallback")


def follow(site: str, host: str = "localhost", port: str = "1883") -> None:
    prefix, arrived = f"owpf/{quote(site, safe='')}/setpoint/", SimpleQueue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(f"{prefix}#", qos=1)  # again after each reconnection
    client.on_message = lambda _client, _data, message: arrived.put(message)
    client.connect_async(host, int(port))
    client.loop_start()

    setpoints, applied, highest_epoch = {}, {}, 0
    while True:
        try:
            message = arrived.get(timeout=0.5)
            setpoint = json.loads(message.payload)
            start, end = (datetime.fromisoformat(setpoint[key]).timestamp() for key in ("valid_from", "valid_until"))
            if setpoint["epoch"] >= highest_epoch:  # a lower one is from a controller that has been replaced
                highest_epoch = setpoint["epoch"]
                command = {key: value for key, value in setpoint.items() if key not in HEADER}
                setpoints[unquote(message.topic.removeprefix(prefix))] = start, end, command
        except Empty:
            pass
        except (ValueError, KeyError, TypeError):
            print(f"Ignored a malformed message on {message.topic}", file=sys.stderr)

        # A retained setpoint may have expired long ago, and any will expire if the controller falls silent.
        now = datetime.now(UTC).timestamp()
        for device, (start, end, command) in setpoints.items():
            wanted = json.dumps(command) if start <= now < end else "local control"
            if applied.get(device) != wanted:
                applied[device] = wanted
                print(device, wanted, flush=True)


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    follow(*sys.argv[1:])
