"""What each operator works out from the pump powers that the two exchange: the multipliers, ρ and the residuals."""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from telemetry import signals

PumpPowers = Mapping[str, np.ndarray]  # kW in each step, by pump

_FIRST_PRICE = 0.025  # a kWh; only a guess, since a real price is not for the other operator to know
_RELAXATION = 1.5
_PRIMAL_TOLERANCE, _DUAL_TOLERANCE = 0.01, 0.012
_BALANCED = 0.2, 2.0  # the primal residual over the dual one
_MOST_CHANGE = 10.0
_COLD_ROUNDS, _WARM_ROUNDS = 20, 4  # before the dual presses for an end
_MOST_PRESSURE = 1000
_RHO = "consensus/rho_per_mwh_and_mw"


class DualState:
    """Each operator keeps one, and they stay equal. Arrays have a row a step and a column for each shared pump."""

    def __init__(self, offer: PumpPowers, pumps: Sequence[str], carried: Mapping[str, np.ndarray]) -> None:
        """`carried` is an earlier dual's `point`, on the present steps, or is empty."""
        self.pumps = sorted(pumps)
        self.offered_kw = self.table(offer)
        self.primal_residual = self.dual_residual = np.inf
        self.agreed = False
        self._pressure = 1.0
        if _RHO in carried and all(_multiplier(name) in carried for name in pumps):
            self.multipliers = np.column_stack([carried[_multiplier(name)] for name in self.pumps]) / 1e3
            self.rho = float(carried[_RHO][0]) / 1e6
            self._rounds_left = _WARM_ROUNDS
        else:
            self.multipliers = np.zeros_like(self.offered_kw)
            self.rho = _FIRST_PRICE / max(float(np.sqrt(np.mean(self.offered_kw**2))), 1.0)
            self._rounds_left = _COLD_ROUNDS

    def table(self, powers: PumpPowers) -> np.ndarray:
        return np.column_stack([powers[name] for name in self.pumps])

    def aim(self, answer: PumpPowers) -> np.ndarray:
        """Where the water operator is drawn to: somewhat beyond the answer, which is ADMM's over-relaxation."""
        relaxation = _RELAXATION if self._rounds_left > 0 else 1.0
        return np.asarray(self.offered_kw + relaxation * (self.table(answer) - self.offered_kw))

    def close_round(self, answer: PumpPowers, offer: PumpPowers) -> None:
        """Step S2, from the power operator's answer and the water operator's new offer."""
        norm, offered_kw = np.linalg.norm, self.table(offer)
        self.multipliers = self.multipliers + self.rho * (offered_kw - self.aim(answer))
        size = max(float(norm(offered_kw)), 1.0)
        self.primal_residual = float(norm(offered_kw - self.table(answer)) / size)
        # Where the feeder does not mind what the pumps do, the multipliers vanish and cannot be the measure.
        measure = max(float(norm(self.multipliers)) / self.rho, size / 20)
        self.dual_residual = float(norm(offered_kw - self.offered_kw) / measure)
        self.offered_kw = offered_kw
        self.agreed = self.primal_residual < _PRIMAL_TOLERANCE and self.dual_residual < _DUAL_TOLERANCE * self._pressure
        self._rounds_left -= 1
        if self.agreed:
            return
        if self._rounds_left > 0:
            self._balance_rho()
        else:
            self._press()

    def would_agree(self, answer: PumpPowers, offer: PumpPowers) -> bool:
        trial = copy(self)
        trial.close_round(answer, offer)
        return trial.agreed

    def point(self) -> dict[str, np.ndarray]:
        """In units that survive a restriction point's rounding."""
        values = {_multiplier(name): 1e3 * each for name, each in zip(self.pumps, self.multipliers.T, strict=True)}
        return values | {_RHO: np.full(len(self.multipliers), 1e6 * self.rho / self._pressure)}

    def _balance_rho(self) -> None:
        """A higher ρ closes the gap between the two, and a lower one lets them move towards the optimum."""
        ratio = (self.primal_residual + 1e-9) / (self.dual_residual + 1e-9)
        factor = np.clip(np.sqrt(ratio / np.clip(ratio, *_BALANCED)), 1 / _MOST_CHANGE, _MOST_CHANGE)
        self.rho = float(np.clip(self.rho * factor, 1e-10, 1e10))

    def _press(self) -> None:
        """Neither problem is convex, and rounds can cycle between two local optima until ρ outweighs the difference."""
        if self._pressure < _MOST_PRESSURE:
            self.rho, self._pressure = 2 * self.rho, 2 * self._pressure


def _multiplier(pump: str) -> str:
    return signals.name("consensus", pump, "multiplier_per_mwh")
