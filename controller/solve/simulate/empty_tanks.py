"""Keeps account of the water in a tank that runs empty, where EPANET by itself does not."""

import numpy as np

from controller.site.water.epanet import Epanet
from controller.site.water.network import Tank, WaterNetwork

_NEAR_M = 0.1
_EMPTY_M = 1e-10
_WET_M = 1e-6  # enough for the engine to open a tank's outlets
_RISE_M, _SHORTEST_SECONDS = 0.05, 120  # the level that it gains meanwhile is false, and would change the flows
_FLOWING = 1e-6  # m³/s


class EmptyTanks:
    """For pressure-driven runs, whose volume unserved must be true.

    EPANET stops at the nearest second to when a tank empties. If that is early, the tank is not yet empty, and supplies
    a whole further hydraulic step from nothing. Once it is empty, its outlets stay shut for a whole step as it refills.
    A real one passes on what reaches it. So with a net inflow q₀ while they are shut and q₁ < 0 while they are open,
    they are shut for the share q₁/(q₁ − q₀) of the time, as in Filippov's solution, and it ends each step empty.
    """

    def __init__(self, network: WaterNetwork, engine: Epanet) -> None:
        self._network, self._engine = network, engine
        self._nodes = [tank.node for tank in network.tanks]
        self._bottoms = np.array([tank.min_level for tank in network.tanks]) + network.elevation[self._nodes]

    def solve(self, elapsed: int, seconds: int) -> tuple[bool, int]:
        """Whether the network balanced, and for how many of the next `seconds` that state may be held."""
        balanced, low = self._engine.solve_patiently(), self._low()
        while spent := [tank for tank, depth, flow in low if _EMPTY_M < depth < -flow / tank.area(tank.min_level)]:
            balanced = self._solve_with(spent, -np.inf)
            low = [
                (tank, 0.0 if any(tank is each for each in spent) else depth, self._inflow(tank))
                for tank, depth, _ in low
            ]
        refilling = [(tank, flow) for tank, depth, flow in low if depth <= _EMPTY_M and flow > _FLOWING]
        if not refilling:
            return balanced, seconds
        balanced = self._solve_with([tank for tank, _ in refilling], _WET_M)
        draining = [(tank, shut, flow) for tank, shut in refilling if (flow := self._inflow(tank)) < 0]
        if not draining:
            return balanced, seconds
        period = self._network.pattern_step
        seconds = min(seconds, period - (elapsed + self._network.pattern_start) % period)
        share = min(flow / (flow - shut) for _, shut, flow in draining)
        rising = min(_RISE_M * float(tank.area(tank.min_level)) / shut for tank, shut, _ in draining)
        shut_seconds = min(share * seconds, max(rising, _SHORTEST_SECONDS))
        return self._solve_with([tank for tank, *_ in draining], -np.inf), max(round(shut_seconds), 1)

    def _solve_with(self, tanks: list[Tank], depth: float) -> bool:
        for tank in tanks:
            self._engine.set_level(tank.node, tank.min_level + depth)
        return self._engine.solve()

    def _inflow(self, tank: Tank) -> float:
        return float(self._engine.outflows([tank.node])[0])

    def _low(self) -> list[tuple[Tank, float, float]]:
        """Each tank that is nearly empty, with the depth left and its net inflow."""
        depths = zip(self._network.tanks, (self._engine.heads(self._nodes) - self._bottoms).tolist(), strict=True)
        return [(tank, depth, self._inflow(tank)) for tank, depth in depths if depth < _NEAR_M]
