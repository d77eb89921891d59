"""The descriptions of the HTTP API and of the topics. `python -m owpf.console.specs docs` writes both."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from owpf.console.app import routes
from telemetry.messages import SETPOINT_MODELS, Consensus, Forecast, Reading, Status

_PARAMETERS = {
    "site": "The site's name, percent-encoded.",
    "signal": "A signal such as tank/10/level_m, its id percent-encoded. It spans two or three levels of the topic.",
    "id": "The device's id, percent-encoded.",
    "role": "water or power.",
    "daemon": "The standby's id.",
}
_NUMBERS = {"type": "array", "items": {"type": "number"}}
_TIME = {"type": "string", "format": "date-time"}
# A plan is published from a plain document, so it has no model to generate this from.
_PLAN = {
    "type": "object",
    "description": "As `owpf plan --json` prints it. Each series has one value a step.",
    "required": ["start", "step_minutes", "status", "method", "violations", "cost", "series"],
    "properties": {
        "start": _TIME,
        "end": _TIME,
        "step_minutes": {"type": "integer"},
        "status": {"enum": ["ok", "limits_broken"]},
        "method": {"type": "string"},
        "iterations": {"type": "integer"},
        "solve_seconds": {"type": "number"},
        "violations": {"type": "array", "items": {"type": "object"}},
        "binding": {"type": "array", "items": {"type": "object"}},
        "cost": {"type": "object", "additionalProperties": {"type": "number"}},
        "series": {"type": "object", "additionalProperties": _NUMBERS},
    },
}
# By name: the topic under owpf/SITE/, the payload, whether the daemon sends it, and what it is.
_CHANNELS: dict[str, tuple[str, str, str, str]] = {
    "telemetry": ("telemetry/{signal}", "Reading", "receive", "One reading."),
    "forecast": ("forecast/{signal}", "Forecast", "receive", "Values over time."),
    **{
        f"{kind}_setpoint": (f"setpoint/{kind}/{{id}}", model.__name__, "send", "A device's command for this step.")
        for kind, model in SETPOINT_MODELS.items()
    },
    "plan": ("plan", "Plan", "send", "The plan in force."),
    "status": ("status", "Status", "send", "The daemon's state, and its will."),
    "role_plan": ("{role}/plan", "Plan", "send", "With --role, that operator's plan."),
    "role_status": ("{role}/status", "Status", "send", "With --role, that operator's state."),
    "consensus": ("{role}/consensus", "Consensus", "send", "With --role, what that operator tells the other."),
    "standby": ("standby/{daemon}", "Status", "send", "A standby's state."),
    "shadow_plan": ("shadow/plan", "Plan", "send", "With --shadow, the plan that it would follow."),
    "shadow_status": ("shadow/status", "Status", "send", "With --shadow, its state. Any role comes after shadow/."),
}


def openapi() -> dict[str, Any]:
    return routes().openapi()


def asyncapi() -> dict[str, Any]:
    models: list[type[BaseModel]] = [Reading, Forecast, *dict.fromkeys(SETPOINT_MODELS.values()), Status, Consensus]
    _, schemas = models_json_schema(
        [(each, "validation") for each in models], ref_template="#/components/schemas/{model}"
    )
    channels, operations = {}, {}
    for name, (topic, payload, action, meaning) in _CHANNELS.items():
        address = f"owpf/{{site}}/{topic}"
        channels[name] = {
            "address": address,
            "description": meaning,
            "parameters": {key: {"description": text} for key, text in _PARAMETERS.items() if f"{{{key}}}" in address},
            "messages": {payload: {"payload": {"$ref": f"#/components/schemas/{payload}"}}},
        }
        channel = {"$ref": f"#/channels/{name}"}
        operations[f"{action}_{name}"] = {"action": action, "channel": channel, "bindings": {"mqtt": {"qos": 1}}}
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "owpf topics", "version": "1", "description": "MQTT 3.1.1, as the daemon sees it."},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas["$defs"] | {"Plan": _PLAN}},
    }


if __name__ == "__main__":
    for describe in (openapi, asyncapi):
        Path(sys.argv[1], f"{describe.__name__}.json").write_text(json.dumps(describe(), indent=1) + "\n", "utf-8")
