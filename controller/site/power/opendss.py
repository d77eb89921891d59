"""The one adapter to the OpenDSS engine."""

import re
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.site.errors import InputError, SolveError
from controller.site.power.dss_script import Script
from controller.site.power.timing import Timing, elements, hour_of

_CONTROLS_OFF, _STATIC_CONTROLS = -1, 0
_TOO_MANY_CONTROL_ITERATIONS = 485
_ITERATIONS, _TOLERANCE = 100, 1e-8
_PATIENT_ITERATIONS, _PATIENT_TOLERANCE = 2000, 1e-5  # a generator that holds its voltage converges slowly
_FIXED, _EXEMPT = 1, 2  # a load's status
_STATEFUL_CONTROLS = (
    *("capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "upfccontrol"),
    *("swtcontrol", "fuse", "relay", "recloser", "storage"),
)

# The engine does not give back a context's memory, so finished ones are used again.
_idle_contexts: list[Any] = []


class PowerFlowError(SolveError):
    """The feeder has no solution for these injections, or none was found."""


@dataclass(frozen=True)
class Terminal:
    """Where a device connects. It draws equally on each branch."""

    bus: str
    phases: tuple[int, ...]
    branches: tuple[tuple[int, int], ...]  # pairs of the bus's nodes; 0 is ground
    branch_volts: float
    is_delta: bool = False


class OpenDss:
    """A feeder open in the engine, with a constant-power device at each terminal."""

    def __init__(
        self,
        script: Script,
        terminals: Sequence[Terminal] = (),
        replaced: Sequence[str] = (),
        timing: Timing | None = None,
    ) -> None:
        from dss import DSS, DSSException

        self._error, self._path = DSSException, script.path
        self._script, self._terminals, self._replaced, self._timing = script, terminals, replaced, timing or Timing()
        try:
            self._context = _idle_contexts.pop()
        except IndexError:
            self._context = DSS.NewContext()
        self.close = weakref.finalize(self, _idle_contexts.append, self._context)
        for permission in ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms"):
            setattr(self._context, permission, False)
        self.circuit = circuit = self._context.ActiveCircuit
        self._build()
        self._regulated = sorted({(c.Transformer, c.TapWinding) for c in circuit.RegControls})
        self._switched = sorted({control.Capacitor for control in circuit.CapControls})
        if circuit.Solution.ControlMode < 0:
            self._regulated, self._switched = [], []
        self.initial_positions = self.positions
        self._has_other_state = (
            any(elements(circuit, *_STATEFUL_CONTROLS))
            or any(control.IsReversible for control in circuit.RegControls)
            or any(generator.Model == 3 for generator in circuit.Generators)
        )

    def _build(self) -> None:
        script, solution = self._script, self.circuit.Solution
        self._context.ClearAll()
        self._context.DataPath = str(script.path.parent.resolve())
        self.run("set defaultbasefrequency=60")
        for statement in script.statements:
            try:
                self.run(statement.text)
            except self._error as error:
                if not statement.text.startswith("solve"):  # the file's own loading need not converge
                    raise InputError(f"{statement.origin}: OpenDSS says: {engine_says(error)}; correct it") from None
        if not self._context.NumCircuits:
            raise InputError(f"{script.path}: defines no circuit; give the master file, which has 'New Circuit'")
        self.run("makebuslist")
        self.run(f"set tolerance={_TOLERANCE} maxiterations={_ITERATIONS}")
        solution.MaxControlIterations = max(solution.MaxControlIterations, 60)
        self._own_multiplier = solution.LoadMult
        for element in self._replaced:
            self.run(f'disable "{element}"')
        self.run("new growthshape.owpf_none npts=1 year=[1] mult=[1]")
        self._devices = [self._add_device(number, terminal) for number, terminal in enumerate(self._terminals)]
        self._drawn = [0j] * len(self._devices)
        self._shaped: list[int] | None = None
        self._load_factors = np.full(len(self._timing.loads), 1 + 1j)
        self._is_used = self.hunts = False
        if solution.ControlMode > _STATIC_CONTROLS:  # a step is longer than any control's delay
            solution.ControlMode = _STATIC_CONTROLS

    def restart(self) -> None:
        """Puts all that the feeder's own controls have moved back to where the file has it."""
        if self._is_used and self._has_other_state:
            self._build()
        else:
            self.positions = self.initial_positions

    @property
    def is_stateless(self) -> bool:
        """Whether no control or clock has a state that `forget` would leave behind."""
        return not (self.initial_positions or self._has_other_state or self._shaped is not None)

    def forget(self) -> None:
        """From here on a stateless feeder's power flows do not depend on earlier ones, even in their last digit."""
        self._draw([0j] * len(self._devices), 1.0)
        self.run("buildy")
        self.run("init")

    def set_clock(self, wall: float, follows_load_shapes: bool = True) -> None:
        """From here on the feeder is as its file has it at this time, in seconds on the site's own clock."""
        timing, loads = self._timing, self.circuit.Loads
        if self._shaped is None:
            self._shaped = self._take_over_shapes()
        if timing.clocked:
            self.circuit.Solution.dblHour = hour_of(wall, timing.is_yearly)
        if timing.loads:
            factors = timing.load_factors(wall) if follows_load_shapes else np.full(len(timing.loads), 1 + 1j)
            for k in np.flatnonzero(factors != self._load_factors).tolist():
                loads.idx = self._shaped[k]
                loads.kW = timing.loads[k].kva.real * factors[k].real
                loads.kvar = timing.loads[k].kva.imag * factors[k].imag
            self._load_factors = factors

    def shift_source(self, pu: float) -> None:
        """Adds to the voltage of every source."""
        for source in self.circuit.Vsources:
            source.pu += pu

    def run(self, command: str) -> None:
        self._context.Text.Command = command

    def solve(self, drawn_kva: Sequence[complex] | np.ndarray = (), load_multiplier: float = 1.0) -> None:
        """One power flow, in which the feeder's own controls act. It sets `hunts` if they never settle."""
        self._draw(drawn_kva, load_multiplier)
        self._is_used, self.hunts = True, False
        if self._converges():
            return
        solution = self.circuit.Solution
        solution.MaxIterations, solution.Tolerance = _PATIENT_ITERATIONS, _PATIENT_TOLERANCE
        try:
            if not self._converges():
                raise PowerFlowError(f"{self._path}: the power flow does not converge in OpenDSS")
        finally:
            solution.MaxIterations, solution.Tolerance = _ITERATIONS, _TOLERANCE

    def _draw(self, drawn_kva: Sequence[complex] | np.ndarray, load_multiplier: float) -> None:
        loads = self.circuit.Loads
        for number, power in enumerate(drawn_kva):
            if power != self._drawn[number]:
                loads.idx, self._drawn[number] = self._devices[number], power
                loads.kW = power.real
                loads.kvar = power.imag
        self.circuit.Solution.LoadMult = self._own_multiplier * load_multiplier

    def hunt_once(self) -> list[str]:
        """After a solve that `hunts`: takes the controls' next move, and names what it moved."""
        before, solution = self.positions, self.circuit.Solution
        solution.SampleControlDevices()
        solution.DoControlActions()
        with self.controls_held():
            self._converges()
        names = [*(f"transformer.{name}" for name, _ in self._regulated), *(f"capacitor.{c}" for c in self._switched)]
        return [name for name, old, new in zip(names, before, self.positions, strict=True) if old != new]

    def _converges(self) -> bool:
        solution = self.circuit.Solution
        try:
            solution.SolveSnap()
        except self._error as error:
            self.run("")  # or the engine would refuse the next solve
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise PowerFlowError(f"{self._path}: OpenDSS says: {engine_says(error)}") from None
            self.hunts = True  # which leaves a valid power flow
        if solution.Converged and np.isfinite(self.voltages()).all():
            return True
        self.run("init")  # or the next solve would start from this one's voltages
        return False

    @contextmanager
    def controls_held(self) -> Iterator[None]:
        """Meanwhile the taps and capacitors stay where they are."""
        solution = self.circuit.Solution
        mode, solution.ControlMode = solution.ControlMode, _CONTROLS_OFF
        try:
            yield
        finally:
            solution.ControlMode = mode

    def node_names(self) -> list[str]:
        """Like `632.1`, in the order of `voltages`."""
        return [name.lower() for name in self.circuit.YNodeOrder]

    def node_places(self, names: Iterable[str]) -> np.ndarray:
        """Where `voltages` has each of these nodes. Adding or disabling an element can renumber them."""
        places = {name: place for place, name in enumerate(self.node_names())}
        return np.array([places[name] for name in names], dtype=int)

    def voltages(self) -> np.ndarray:
        return as_complex(self.circuit.YNodeVarray)

    def substation_kw(self) -> float:
        return -float(self.circuit.TotalPower[0])

    def losses_kw(self) -> float:
        return float(self.circuit.Losses[0]) / 1000

    def amps(self, element: str) -> float:
        """The highest phase current at an element's first terminal."""
        self.circuit.SetActiveElement(element)
        active = self.circuit.ActiveCktElement
        return float(np.abs(as_complex(active.Currents)[: active.NumPhases]).max())

    def unregulated_kva(self, element: str, has_volt_watt: bool) -> complex:
        """What a generator injects; for PV on a volt-watt curve, the kW are those that the sun would give."""
        self.circuit.SetActiveElement(element)
        kva = -complex(as_complex(self.circuit.ActiveCktElement.Powers).sum())
        if not (has_volt_watt and element.startswith("pvsystem.")):
            return kva
        pv = self.circuit.PVSystems
        pv.Name = element.partition(".")[2]
        return complex(min(pv.Pmpp * pv.IrradianceNow, pv.kVArated), kva.imag)

    @property
    def self_acting_elements(self) -> list[str]:
        """The transformers and capacitors that the feeder's own controls move."""
        transformers = dict.fromkeys(f"transformer.{name}" for name, _ in self._regulated)
        return [*transformers, *(f"capacitor.{name}" for name in self._switched)]

    @property
    def positions(self) -> tuple[Any, ...]:
        """The taps and capacitor steps of those elements."""
        if not (self._regulated or self._switched):
            return ()
        taps = [round(winding.Tap, 8) for winding in self._windings()]
        banks = (bank.States * (not self.circuit.ActiveCktElement.IsOpen(1, 0)) for bank in self._banks())
        return (*taps, *(tuple(steps.tolist()) for steps in banks))

    @positions.setter
    def positions(self, positions: tuple[Any, ...]) -> None:
        for winding, tap in zip(self._windings(), positions, strict=False):
            winding.Tap = tap
        for bank, steps in zip(self._banks(), positions[len(self._regulated) :], strict=True):
            element = self.circuit.ActiveCktElement  # its control opens the switch as well as the last step
            (element.Close if any(steps) else element.Open)(1, 0)
            bank.States = list(steps)

    def admittance(self, element: str) -> tuple[np.ndarray, np.ndarray]:
        """An element's node for each conductor (-1 is ground), and its admittance matrix over them in siemens."""
        self.circuit.SetActiveElement(element)
        active = self.circuit.ActiveCktElement
        nodes = np.array(active.NodeRef) - 1
        return nodes, as_complex(active.Yprim).reshape(len(nodes), len(nodes), order="F")

    def _windings(self) -> Iterator[Any]:
        transformers = self.circuit.Transformers
        for name, winding in self._regulated:
            transformers.Name, transformers.Wdg = name, winding
            yield transformers

    def _banks(self) -> Iterator[Any]:
        for name in self._switched:
            self.circuit.Capacitors.Name = name
            yield self.circuit.Capacitors

    def _take_over_shapes(self) -> list[int]:
        """Starts the engine's clock if anything but loads needs it. Returns the index of each load with a shape."""
        timing, loads, indices = self._timing, self.circuit.Loads, []
        for load in timing.loads:
            loads.Name = load.name
            indices.append(loads.idx)
        if timing.clocked:
            self.run("new loadshape.owpf_flat npts=1 interval=1 mult=[1]")
            for each in loads:
                if each.daily or each.Yearly:
                    each.daily = each.Yearly = "owpf_flat"
                if each.Status == _EXEMPT:  # which the yearly mode would scale
                    each.Status = _FIXED
            for element, shape in timing.clocked.items():
                if shape and element not in self._replaced and not element.startswith("capcontrol."):
                    self.run(f'edit "{element}" {"yearly" if timing.is_yearly else "daily"}="{shape}"')
            controls = self.circuit.Solution.ControlMode
            self.run(f"set mode={'yearly' if timing.is_yearly else 'daily'}")
            self.circuit.Solution.ControlMode = controls
        return indices

    def _add_device(self, number: int, terminal: Terminal) -> int:
        phases, is_delta = len(terminal.branches), terminal.is_delta
        nodes = terminal.phases if is_delta else (*terminal.phases, terminal.branches[0][1])
        kv = terminal.branch_volts / 1000 * (np.sqrt(3) if phases > 1 and not is_delta else 1)
        self.run(
            f"new load.owpf_device_{number} phases={phases} conn={'delta' if is_delta else 'wye'} kv={kv} kw=0 kvar=0 "
            f'bus1="{".".join(map(str, (terminal.bus, *nodes)))}" '
            "model=1 status=fixed growth=owpf_none vminpu=0.5 vlowpu=0.3 vmaxpu=2"
        )
        return int(self.circuit.Loads.Count)


def as_complex(pairs: np.ndarray) -> np.ndarray:
    return np.asarray(pairs, dtype=float).view(complex)


def engine_says(error: Exception) -> str:
    """The engine's message on one line, without its preamble, its echo of the command or its stock guess at a cause."""
    text = str(error.args[-1])
    if parts := re.search(r"Function:(.*)Error Description:(.*)Probable Cause:(.*)", text, re.DOTALL):
        subject, description, cause = (part.strip().rstrip(".") for part in parts.groups())
        text = f"{subject}: {description}" if subject.endswith('"') and "\n" not in subject else description
        text += "" if cause.startswith("Error in command string") else f". {cause}"
    said = " ".join(re.sub(r"(?im)^(new|edit) \S+\..*", "", text).split()).rstrip(".")
    return said or f"error {error.args[0]}, with no description"
