"""The one adapter to the EPANET engine. It takes and gives SI units, and counts nodes and links from 0."""

import ctypes
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import epanet as toolkit
import numpy as np
from epanet_plus import EpanetConstants as EN

from controller.site.errors import InputError, SolveError
from controller.site.timegrid import DAY
from controller.site.us_units import FOOT
from controller.site.water.engine_controls import UNSET, EngineControls
from controller.site.water.inp import InpFile

CUBIC_FOOT = 0.028317  # as the engine rounds it
_FLOW_UNITS_PER_CFS = (1.0, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
_NEVER = 2_000_000_000
_CUT_OFF_HEAD = -1e6
_LARGE_LINKS = 1500
_ABSURD_HEAD_M = -2000.0
_UNBALANCED, _SINGULAR = 1, 110  # the second is common once a zone is cut off, and the engine can go on from it


class LinkKind(IntEnum):
    CHECK_VALVE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    PCV = 9


class LinkState(IntEnum):
    """The engine's own states, of which the first three carry no flow."""

    CANNOT_LIFT = 0
    SHUT_BY_TANK = 1
    CLOSED = 2
    OPEN = 3
    ACTIVE = 4


class HydraulicError(SolveError):
    """The engine could not solve the network."""


class Epanet:
    """A network open in the engine, on the caller's clock: `restart`, then `solve` and `advance` in turn."""

    def __init__(self, inp: InpFile) -> None:
        self._path = inp.path
        folder = tempfile.TemporaryDirectory(prefix="owpf-")
        source, report = Path(folder.name, "network.inp"), Path(folder.name, "report.txt")
        source.write_text(inp.text, encoding="utf-8")
        _, self._project = toolkit.EN_createproject()
        self.close = weakref.finalize(self, _release, self._project, folder)
        code = toolkit.EN_open(self._project, str(source), str(report), "")[0]
        if code < 100:
            self.call("addpattern", "owpf-flat")
            code = toolkit.EN_openH(self._project)[0]
        if code >= 100:
            toolkit.EN_close(self._project)  # flushes the report
            problems = inp.locate_errors(report.read_text(encoding="utf-8", errors="replace"))
            self.close()
            raise InputError(problems[:20] or f"{inp.path}: {_error_text(code)}; check that it runs in EPANET")

        shutil.rmtree(folder.name, ignore_errors=True)  # now, where the system allows, so that a crash leaves nothing
        units = self.call("getflowunits")
        self.flow_unit = CUBIC_FOOT / _FLOW_UNITS_PER_CFS[units]
        self.length_unit = FOOT if units < EN.EN_LPS else 1.0
        self.call("setoption", EN.EN_PRESS_UNITS, EN.EN_METERS)
        self.call("setreport", "MESSAGES NO")
        if self.call("getoption", EN.EN_UNBALANCED) < 0:
            self.call("setoption", EN.EN_UNBALANCED, 0.0)  # `solve` reports it, so the run need not halt
        self.hydraulic_step: int = self.call("gettimeparam", EN.EN_HYDSTEP)
        self.call("settimeparam", EN.EN_DURATION, _NEVER)
        self.call("settimeparam", EN.EN_REPORTSTEP, _NEVER)
        self.kinds = [LinkKind(self.call("getlinktype", k + 1)) for k in range(self.count(EN.EN_LINKCOUNT))]
        self.solves = 0
        self._run = _run_unlocked if self.solves_in_threads else _run
        self._is_singular = False
        self._tank_range: dict[int, list[float]] = {}
        self._own_demands: dict[int, list[tuple[float, int]]] = {}
        self._set_demands: dict[int, tuple[float | None, float]] = {}
        self._taken: set[int] = set()
        self._isolated: dict[int, tuple[bool, float, float]] = {}
        self._nodes_count = self.count(EN.EN_NODECOUNT)

    @property
    def solves_in_threads(self) -> bool:
        """Whether other threads run while it solves. For a small network, that would cost more than it gains."""
        return _RUN_UNLOCKED is not None and len(self.kinds) >= _LARGE_LINKS

    def call(self, function: str, *arguments: Any) -> Any:
        """A toolkit function as it is: the file's units, counting from 1."""
        return _call(self._project, self._path, function, *arguments)

    @cached_property
    def controls(self) -> EngineControls:
        # Not through `self`, or a cycle of references would keep the engine open until a garbage collection.
        return EngineControls(partial(_call, self._project, self._path), self.length_unit)

    def count(self, what: int) -> int:
        return int(self.call("getcount", what))

    def restart(self, elapsed: int) -> None:
        """Back to the file's initial state, with the clock at `elapsed` and the timed controls before that applied."""
        self.isolate(())
        self.call("initH", EN.EN_INITFLOW)
        self.set_clock(elapsed)
        clock = self.call("gettimeparam", EN.EN_STARTTIME) + elapsed
        fired = []
        for _, (kind, link, setting, _, time) in self.controls.simple:
            when = {EN.EN_TIMER: time, EN.EN_TIMEOFDAY: elapsed - (clock - time) % DAY}.get(kind, -1)
            if 0 <= when < elapsed and link - 1 not in self._taken:
                fired.append((when, link, setting))
        for _, link, setting in sorted(fired, key=lambda control: control[0]):
            self.apply(link - 1, setting)

    def apply(self, link: int, setting: float) -> None:
        """Does as a control with this setting would, in the file's units."""
        if abs(setting) >= -UNSET or self.kinds[link] in (LinkKind.PIPE, LinkKind.GPV):
            self.call("setlinkvalue", link + 1, EN.EN_STATUS, float(setting > 0))
        else:
            self.call("setlinkvalue", link + 1, EN.EN_SETTING, setting)

    def refine_accuracy(self) -> None:
        """For differences between two solves, which a file's loose accuracy would drown."""
        self.call("setoption", EN.EN_ACCURACY, min(self.call("getoption", EN.EN_ACCURACY), 1e-3))

    def make_pressure_driven(self, full_service_m: float) -> None:
        """Demand falls with the root of pressure below this (Wagner et al., 1988), unless the file has its own law."""
        if self.call("getdemandmodel")[0] != EN.EN_PDA:
            self.call("setdemandmodel", EN.EN_PDA, 0.0, full_service_m, 0.5)
        self.call("setoption", EN.EN_UNBALANCED, max(self.call("getoption", EN.EN_UNBALANCED), 10.0))

    def set_clock(self, elapsed: int) -> None:
        toolkit.EN_settimeparam(self._project, EN.EN_HTIME, elapsed)

    def solve(self) -> bool:
        """Balances the network at the present time, and says whether that converged."""
        self.solves += 1
        for link in self._isolated:  # a rule may have opened it
            toolkit.EN_setlinkvalue(self._project, link + 1, EN.EN_STATUS, 0.0)
        code = self._run(self._project)
        if code >= 100 and code != _SINGULAR:
            raise HydraulicError(f"{self._path}: {_error_text(code)}")
        self._is_singular = code == _SINGULAR
        return code not in (_UNBALANCED, _SINGULAR)

    def solve_patiently(self) -> bool:
        """A second solve goes on from the first, and often finds the states of valves and pumps that it did not."""
        return (self.solve() and not self.has_absurd_heads) or self.solve()

    @property
    def has_absurd_heads(self) -> bool:
        """The engine reports success after forcing water through links that it left closed."""
        return bool(self.heads().min() < _ABSURD_HEAD_M)

    def advance(self, most_seconds: int) -> int:
        """Moves the tanks on, stopping early for a control or a full or empty tank. Returns the seconds passed."""
        toolkit.EN_settimeparam(self._project, EN.EN_HYDSTEP, most_seconds)
        code, seconds = toolkit.EN_nextH(self._project)
        if code >= 100 or seconds <= 0:
            raise HydraulicError(f"{self._path}: EPANET halted because the network did not balance")
        return int(seconds)

    def node_values(self, quantity: int) -> np.ndarray:
        return self._all_values("EN_getnodevalues", quantity, self._nodes_count)

    def link_values(self, quantity: int) -> np.ndarray:
        return self._all_values("EN_getlinkvalues", quantity, len(self.kinds))

    def heads(self, nodes: Iterable[int] | None = None) -> np.ndarray:
        heads = self._nodes(EN.EN_HEAD, nodes) * self.length_unit
        if self._is_singular and nodes is None:  # the engine still holds the last solve's, which would pass for supply
            heads[: len(heads) - self.count(EN.EN_TANKCOUNT)] = _CUT_OFF_HEAD
        return heads

    def outflows(self, nodes: Iterable[int] | None = None) -> np.ndarray:
        """What leaves the network at each node: demand delivered, leaks, and the flow into a tank or reservoir."""
        return self._nodes(EN.EN_DEMAND, nodes) * self.flow_unit

    def shortfalls(self) -> np.ndarray:
        """The demand that pressure was too low to deliver."""
        return self.node_values(EN.EN_DEMANDDEFICIT) * self.flow_unit

    def flows(self, links: Iterable[int] | None = None) -> np.ndarray:
        return self._links(EN.EN_FLOW, links) * self.flow_unit

    def power_kw(self, pumps: Iterable[int]) -> np.ndarray:
        return self._links(EN.EN_ENERGY, pumps)

    def states(self, links: Iterable[int] | None = None) -> np.ndarray:
        states = self._links(EN.EN_PUMP_STATE, links).astype(int)
        if links is None:
            states[list(self._isolated)] = LinkState.CLOSED
        return states

    def sampler(
        self, outflows: Sequence[int], power: Sequence[int], flows: Sequence[int], speeds: Sequence[int]
    ) -> tuple[Callable[[], list[float]], np.ndarray, list[slice]]:
        """The quickest way to read these after each solve: a function for one row, its units, and its four parts."""
        project, of_node, of_link = self._project, toolkit.EN_getnodevalue, toolkit.EN_getlinkvalue
        reads = [(of_node, node + 1, EN.EN_DEMAND) for node in outflows]
        for links, quantity in ((power, EN.EN_ENERGY), (flows, EN.EN_FLOW), (speeds, EN.EN_SETTING)):
            reads += [(of_link, link + 1, quantity) for link in links]
        sizes = [len(each) for each in (outflows, power, flows, speeds)]
        parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

        def sample() -> list[float]:
            row = [read(project, index, quantity)[1] for read, index, quantity in reads]
            for column, link in enumerate(speeds, start=parts[3].start):  # a pump that begins closed keeps its speed
                row[column] *= of_link(project, link + 1, EN.EN_PUMP_STATE)[1] != LinkState.CLOSED
            return row

        return sample, np.repeat([self.flow_unit, 1.0, self.flow_unit, 1.0], sizes), parts

    def setting(self, link: int) -> float:
        """A pump's speed or a valve's setting; 0 for a valve that is held open or closed."""
        value = toolkit.EN_getlinkvalue(self._project, link + 1, EN.EN_SETTING)[1]
        return float(value * self.flow_unit if self.kinds[link] == LinkKind.FCV else value)

    def set_setting(self, link: int, value: float) -> None:
        """A pump's speed (0 stops it), or a valve's setting, which also lets a closed valve act again."""
        value = value / self.flow_unit if self.kinds[link] == LinkKind.FCV else value
        toolkit.EN_setlinkvalue(self._project, link + 1, EN.EN_SETTING, value)

    def set_open(self, link: int, is_open: bool) -> None:
        """Holds a pipe or valve wide open or closed."""
        toolkit.EN_setlinkvalue(self._project, link + 1, EN.EN_STATUS, float(is_open))

    def set_level(self, tank_node: int, level: float) -> None:
        """The engine refuses a level beyond the tank's range, so this takes the nearest within it."""
        if tank_node not in self._tank_range:
            ends = (EN.EN_MINLEVEL, -1e-15), (EN.EN_MAXLEVEL, 1e-15)
            self._tank_range[tank_node] = [self._furthest_level(tank_node + 1, *end) for end in ends]
        low, high = self._tank_range[tank_node]
        value = level / self.length_unit
        value = high if value > high - 1e-8 else max(value, low)
        toolkit.EN_setnodevalue(self._project, tank_node + 1, EN.EN_TANKLEVEL, value)

    def _furthest_level(self, node: int, end: int, outwards: float) -> float:
        """The engine takes a tank for full only at its very limit, and the limit that it reports is rounded."""
        level = self.call("getnodevalue", node, end)
        nudge = outwards * (abs(level) + abs(self.call("getnodevalue", node, EN.EN_ELEVATION)) + 1) / 16
        tried = (level + nudge * k for k in range(64, -65, -1))
        return float(next(v for v in tried if not toolkit.EN_setnodevalue(self._project, node, EN.EN_TANKLEVEL, v)[0]))

    def set_demand(self, junction: int, flow: float | None) -> None:
        """Replaces all of a junction's demands by one flow; None gives it back the file's."""
        node, multiplier = junction + 1, toolkit.EN_getoption(self._project, EN.EN_DEMANDMULT)[1]
        if (last := self._set_demands.get(junction)) == (flow, multiplier):
            return
        self._set_demands[junction] = flow, multiplier
        if flow is not None and last and last[0] is not None:  # its pattern is flat already
            toolkit.EN_setbasedemand(self._project, node, 1, flow / self.flow_unit / (multiplier or 1.0))
            return
        if junction not in self._own_demands:
            if flow is None:
                return
            if not self.call("getnumdemands", node):
                self.call("adddemand", node, 0.0, "", "")
            self._own_demands[junction] = [
                (self.call("getbasedemand", node, category), self.call("getdemandpattern", node, category))
                for category in range(1, self.call("getnumdemands", node) + 1)
            ]
        demands = self._own_demands[junction]
        if flow is not None:
            base = flow / self.flow_unit / (multiplier or 1.0)
            flat = self.count(EN.EN_PATCOUNT)
            demands = [(base, flat)] + [(0.0, flat)] * (len(demands) - 1)
        for category, (base, pattern) in enumerate(demands, start=1):
            self.call("setbasedemand", node, category, base)
            self.call("setdemandpattern", node, category, pattern)

    def take_over(self, link: int) -> None:
        """Sets aside the file's controls, rule actions and speed pattern on a link."""
        self._connect_controls(link, 0.0, False)
        self._taken.add(link)
        for branch, rule, index, (target, _, _) in self.controls.actions:
            if target == link + 1:
                self.call(f"set{branch}action", rule, index, target, -1, UNSET)

    def isolate(self, links: Iterable[int]) -> None:
        """Holds just these links shut, whatever controls say. Any that were held before go back to how they were."""
        wanted = set(links)
        for link in self._isolated.keys() - wanted:
            was_open, setting, pattern = self._isolated.pop(link)
            self._connect_controls(link, pattern, True)
            if self.kinds[link] == LinkKind.CHECK_VALVE:
                self.call("setlinkvalue", link + 1, EN.EN_DIAMETER, setting)
            elif setting and self.kinds[link] not in (LinkKind.PIPE, LinkKind.GPV, LinkKind.PUMP):
                self.set_setting(link, setting)
            elif was_open and self.kinds[link] == LinkKind.PUMP:
                self.set_setting(link, setting or 1.0)
            else:
                self.set_open(link, was_open)
        for link in wanted - self._isolated.keys():
            setting, pattern = self.setting(link), self.call("getlinkvalue", link + 1, EN.EN_LINKPATTERN)
            if self.kinds[link] == LinkKind.CHECK_VALVE:  # the engine will not close one, so it is made a capillary
                setting = self.call("getlinkvalue", link + 1, EN.EN_DIAMETER)
                self.call("setlinkvalue", link + 1, EN.EN_DIAMETER, setting / 200)
            self._isolated[link] = bool(self.states([link])[0] != LinkState.CLOSED), setting, pattern
            self._connect_controls(link, pattern, False)

    def _connect_controls(self, link: int, pattern: float, connected: bool) -> None:
        if link in self._taken:
            return
        self.call("setlinkvalue", link + 1, EN.EN_LINKPATTERN, pattern * connected)
        for index, (kind, target, *rest) in self.controls.simple:
            if target == link + 1:
                self.call("setcontrol", index, kind, target * connected, *rest)  # a pressure control acts when disabled
                self.call("setcontrolenabled", index, int(connected))

    def automatic_links(self) -> list[int]:
        """The links that the file's controls and rules still act on."""
        links = {control[1] - 1 for _, control in self.controls.simple} | {
            action[0] - 1 for *_, action in self.controls.actions
        }
        return sorted(links - self._taken)

    def _all_values(self, name: str, quantity: int, count: int) -> np.ndarray:
        if not (getter := _ARRAY_GETTERS[name]):
            return np.array(getattr(toolkit, name)(self._project, quantity)[1])
        values = np.zeros(count)
        getter(self._project, quantity, ctypes.addressof(ctypes.c_char.from_buffer(values.data)))
        return values

    def _nodes(self, quantity: int, nodes: Iterable[int] | None) -> np.ndarray:
        if nodes is None:
            return self.node_values(quantity)
        return np.array([toolkit.EN_getnodevalue(self._project, node + 1, quantity)[1] for node in nodes])

    def _links(self, quantity: int, links: Iterable[int] | None) -> np.ndarray:
        if links is None:
            return self.link_values(quantity)
        return np.array([toolkit.EN_getlinkvalue(self._project, link + 1, quantity)[1] for link in links])


def _call(project: int, path: Path, function: str, *arguments: Any) -> Any:
    code, *results = getattr(toolkit, f"EN_{function}")(project, *arguments)
    if code >= 100:
        raise HydraulicError(f"{path}: {_error_text(code)}")
    return results[0] if len(results) == 1 else results


def _exported(library: type[ctypes.CDLL], name: str, *arguments: type) -> Callable[..., int] | None:
    """The engine's own function, past the binding."""
    try:
        function = getattr(library(toolkit.__file__), name)
    except (OSError, AttributeError):  # a build that does not export it
        return None
    function.argtypes = ctypes.c_void_p, *arguments
    return cast(Callable[..., int], function)


# These fill an array in place. The binding's arrays leak, and its lists are slow.
_ARRAY_GETTERS = {
    name: _exported(ctypes.PyDLL, name, ctypes.c_int, ctypes.c_void_p)
    for name in ("EN_getnodevalues", "EN_getlinkvalues")
}
_RUN_UNLOCKED = _exported(ctypes.CDLL, "EN_runH", ctypes.c_void_p)  # the binding's holds the interpreter's lock


def _run(project: int) -> int:
    return int(toolkit.EN_runH(project)[0])


def _run_unlocked(project: int) -> int:
    assert _RUN_UNLOCKED
    return _RUN_UNLOCKED(project, ctypes.byref(ctypes.c_long()))


def _error_text(code: int) -> str:
    return f"EPANET {toolkit.EN_geterror(code)[1]}"


def _release(project: int, folder: tempfile.TemporaryDirectory[str]) -> None:
    toolkit.EN_closeH(project)
    toolkit.EN_deleteproject(project)
    folder.cleanup()
