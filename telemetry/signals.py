"""Signal names. One name serves the series file, the topic, the plan and the database."""

from dataclasses import dataclass

GRID = "grid"

QUANTITIES: dict[str, tuple[str, ...]] = {
    "tank": ("level_m",),
    "junction": ("demand_lps", "pressure_m"),
    "zone": ("demand_lps",),
    "source": ("flow_lps",),
    "pump": ("speed", "flow_lps", "power_kw"),
    "valve": ("open", "setting", "flow_lps"),
    "pv": ("available_kw", "p_kw", "p_limit_kw", "q_kvar"),
    "battery": ("energy_kwh", "p_kw", "q_kvar"),
    "ev": ("energy_kwh", "p_kw", "q_kvar"),
    GRID: (
        "price_per_mwh",
        "load_multiplier",
        "substation_setpoint_kw",
        "substation_kw",
        "min_voltage_pu",
        "max_voltage_pu",
    ),
}


@dataclass(frozen=True, slots=True)
class Signal:
    """`kind/id/quantity`, or `grid/quantity` with an empty id. `str(signal)` is its name."""

    kind: str
    id: str
    quantity: str

    @classmethod
    def parse(cls, name: str) -> "Signal":
        """Read a name, or raise ValueError. An id may hold slashes, so only the first and last one divide."""
        kind, _, rest = name.partition("/")
        element, slash, quantity = rest.rpartition("/")
        if kind not in QUANTITIES:
            raise ValueError(f"{name!r} is not a signal: it must begin with one of {', '.join(QUANTITIES)}")
        if kind == GRID and slash:
            raise ValueError(f"{name!r} is not a signal: write grid/QUANTITY")
        if kind != GRID and not element:
            raise ValueError(f"{name!r} is not a signal: write {kind}/ID/QUANTITY")
        if quantity not in QUANTITIES[kind]:
            raise ValueError(f"{name!r} is not a signal: it must end with one of {', '.join(QUANTITIES[kind])}")
        return cls(kind, element, quantity)

    def __str__(self) -> str:
        return f"{GRID}/{self.quantity}" if self.kind == GRID else f"{self.kind}/{self.id}/{self.quantity}"
