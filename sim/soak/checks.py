"""What a soak must show to pass."""

from collections.abc import Mapping
from typing import Any

UNSERVED_ROUNDING_M3 = 0.01
SETTLING_DAYS = 7
MEMORY_GROWTH = 0.05


def failed_checks(result: Mapping[str, Any]) -> dict[str, str]:
    """Why each failed, by its name."""
    unserved, own = result["unserved_m3"], result["baseline_unserved_m3"]
    memory = result["machine"]["memory_mb"]
    settled = max(memory[:SETTLING_DAYS])
    checks = {
        "crash": (result["crashes"], "the controller crashed {crashes} times"),
        "missed_cycle": (result["missed_cycles"], "{missed_cycles} cycles were missed while the controller was up"),
        "expired_setpoint": (
            result["expired_setpoints_applied"],
            "devices acted on an expired setpoint {expired_setpoints_applied} times",
        ),
        "unserved_demand": (
            not unserved <= own + UNSERVED_ROUNDING_M3,
            f"{unserved:,.2f} m3 of demand went unserved, and {own:,.2f} under the own controls",
        ),
        "switching_limit": (
            result["switching_limits_broken"] and not result["injected"],  # local controls and trips heed none
            "pumps broke a switching limit {switching_limits_broken} times",
        ),
        "memory": (
            memory[-1] > settled * (1 + MEMORY_GROWTH),
            f"memory grew from at most {settled:.0f} MB in the first week to {memory[-1]:.0f} MB",
        ),
    }
    return {name: reason.format_map(result) for name, (failed, reason) in checks.items() if failed}
