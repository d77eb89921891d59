"""Groups the switched links into stations, whose members affect each other too much to be chosen apart."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from controller.site import Site
from controller.site.memo import per_site
from controller.site.water.epanet import LinkKind
from controller.solve.model.problem import Problem
from controller.solve.model.starts import is_switched
from controller.solve.scheduling import tuning

Group = list[np.ndarray]  # sets of links side by side, as columns among `site.actuators`


@dataclass(frozen=True, eq=False)
class Station:
    columns: np.ndarray  # its members among `site.actuators`
    modes: np.ndarray  # mode × member: which are on
    twin: np.ndarray  # members with the same number are interchangeable

    @cached_property
    def like(self) -> np.ndarray:
        """For each mode, the one that stands for it: of those that run as many of each kind of twin, the last."""
        counts = self.modes @ (1 * (self.twin[:, None] == self.twin))
        return np.asarray(len(counts) - 1 - (counts[:, None] == counts[::-1]).all(axis=2).argmax(axis=1))

    @cached_property
    def distinct(self) -> np.ndarray:
        return np.unique(self.like)

    def modes_of(self, on: np.ndarray) -> np.ndarray:
        """For each row of all actuators' states, the nearest of this station's modes."""
        if len(self.columns) > tuning.LARGEST_ENUMERATION:
            return np.asarray(self.distances(on).argmin(axis=1))
        return np.asarray(self._nearest_modes[on[:, self.columns] @ self._place_values])

    @cached_property
    def _place_values(self) -> np.ndarray:
        return np.asarray(1 << np.arange(len(self.columns))[::-1])

    @cached_property
    def _nearest_modes(self) -> np.ndarray:
        """For each state of the members, read as a binary number."""
        on = np.zeros((2 ** len(self.columns), self.columns.max() + 1), dtype=bool)
        on[:, self.columns] = _every_choice(len(self.columns))
        return np.asarray(self.distances(on).argmin(axis=1))

    def distances(self, on: np.ndarray) -> np.ndarray:
        """By row and mode. Running another pump is nearer than running another number of pumps."""
        own, modes = 1 * on[:, self.columns], 1 * self.modes.T
        running, wanted = own.sum(axis=1, keepdims=True), modes.sum(axis=0)
        return np.asarray(running + wanted - 2 * own @ modes + 2 * np.abs(running - wanted))

    def with_modes(self, on: np.ndarray, modes: np.ndarray | np.integer) -> np.ndarray:
        """A copy of all actuators' states, for one step or many, with this station in these modes."""
        on = on.copy()
        on[..., self.columns] = self.modes[modes]
        return on


@per_site
def pressure_zones(site: Site) -> np.ndarray:
    """A number for each node, shared by those that are joined without a pump or a commanded valve between."""
    return connected_components(_pipes(site), directed=False)[1]


def find_stations(problem: Problem, on: np.ndarray) -> list[Station]:
    """A station has only modes that keep the interlocks. A large one has some of them, with those that `on` uses."""
    site = problem.site
    return [
        Station(np.concatenate(group), _modes(site, group, on), _twins(problem, np.concatenate(group)))
        for group in _group(site)
    ]


@per_site
def _group(site: Site) -> list[Group]:
    """Links side by side share a station. So do those that an interlock ties, or that are in series with no tank."""
    network = site.water
    assert network
    columns = np.array([column for column, actuator in enumerate(site.actuators) if is_switched(actuator)], dtype=int)
    if len(columns) <= tuning.ALL_TOGETHER_UP_TO:
        return [[columns]] if len(columns) else []
    links = np.array([each.link for each in site.actuators])
    near = np.ones((len(columns),) * 2, dtype=bool)
    for ends in (network.start[links[columns]], network.end[links[columns]]):
        near &= np.isfinite(dijkstra(_pipes(site), False, ends, unweighted=True, limit=tuning.NEAR_LINKS)[:, ends])
    count, label = connected_components(near, directed=False)
    sets = [columns[label == each] for each in range(count)]
    groups = [[part] for each in sets for part in np.array_split(each, -(-len(each) // tuning.LARGEST_STATION))]

    def join(members: np.ndarray | list[int], largest: float) -> None:
        joined = [group for group in groups if np.isin(np.concatenate(group), members).any()]
        if len(joined) > 1 and sum(len(part) for group in joined for part in group) <= largest:
            groups[:] = [group for group in groups if not any(group is each for each in joined)]
            groups.append([part for group in joined for part in group])

    for rule in site.interlocks.rules:
        join(list(rule.weights), np.inf)
    zones = pressure_zones(site)
    inlet, outlet = zones[network.start[links[columns]]], zones[network.end[links[columns]]]
    for zone in np.setdiff1d(outlet, zones[network.junctions :]):
        join(columns[(inlet == zone) | (outlet == zone)], tuning.LARGEST_STATION)
    return groups


def _pipes(site: Site) -> sparse.csr_array:
    network = site.water
    assert network
    joins = network.kind != LinkKind.PUMP
    joins[[actuator.link for actuator in site.actuators]] = False
    return sparse.csr_array(
        (np.ones(joins.sum()), (network.start[joins], network.end[joins])), (len(network.node_ids),) * 2
    )


def _modes(site: Site, group: Group, on: np.ndarray) -> np.ndarray:
    """The richest set of modes that is small enough, with fewest on first and most on last."""
    columns = np.concatenate(group)

    def allowed(modes: np.ndarray) -> np.ndarray:
        states = np.zeros((len(modes), len(site.actuators)), dtype=bool)
        states[:, columns] = modes
        for rule in site.interlocks.rules * len(group):
            if rule.key == "only_with":
                pump, needed = rule.weights
                states[:, needed] |= states[:, pump] & (needed in columns)
        states = site.interlocks.follow(states)
        return np.unique(states[site.interlocks.allows(states)][:, columns], axis=0)

    is_plain = len(group) == 1 and not any(site.actuators[column].is_interlocked for column in columns)
    most = 2**tuning.ALL_MODES_UP_TO if is_plain else tuning.MOST_MODES
    sizes = [len(part) for part in group]
    for choices in (_every_choice, _usual_choices, _first_few):
        if choices is _every_choice and len(columns) > tuning.LARGEST_ENUMERATION:
            continue
        modes = allowed(reduce(_side_by_side, map(choices, sizes)))
        if len(modes) <= most or (is_plain and choices is _usual_choices):
            break
    if len(modes) > max(most, 3 * len(columns)):
        shares = np.linspace(0, 1, max(sizes) + 1)[:, None]
        modes = allowed(
            np.vstack([np.hstack([np.arange(size) < shares * size for size in sizes]), np.eye(len(columns))])
        )
    modes = allowed(np.vstack([modes, on[:, columns]]))
    return np.asarray(modes[np.argsort(modes.sum(axis=1), kind="stable")])


def _every_choice(size: int) -> np.ndarray:
    return np.array(list(product([False, True], repeat=size)))


def _first_few(size: int) -> np.ndarray:
    return np.tri(size + 1, size, -1, dtype=bool)


def _usual_choices(size: int) -> np.ndarray:
    """Each alone, and the first or the last so many together."""
    return np.unique(np.vstack([_first_few(size), _first_few(size)[:, ::-1], np.eye(size, dtype=bool)]), axis=0)


def _side_by_side(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


def _twins(problem: Problem, columns: np.ndarray) -> np.ndarray:
    """Pumps alike in curves, keys, zones and price, of which no interlock, limit or order singles one out."""
    site = problem.site
    assert site.water
    zones, keys = pressure_zones(site), []
    limited = [each.signal for each in site.config.limits] + [each.signal for each in problem.state.bounds]
    for actuator in (site.actuators[column] for column in columns):
        key: object = actuator.id
        is_named = any(signal.startswith(f"pump/{actuator.id}/") for signal in limited)
        if actuator.pump and not (actuator.is_interlocked or is_named or actuator.link in problem.closed_links):
            place, ends = (
                site.pump_ids.index(actuator.id),
                [site.water.start[actuator.link], site.water.end[actuator.link]],
            )
            pump, prices = site.water.pumps[place], problem.pump_price + (problem.terms.price if problem.terms else 0)
            tariff = prices[:, place].round(6).tolist(), problem.bill.pumps[place], _pipework(site, actuator.link)
            is_bargained = problem.terms and problem.terms.stiffness is not None
            key = (
                key
                if is_bargained
                else (pump.head_curve, pump.efficiency, pump.water_kw, actuator.pump, zones[ends], tariff)
            )
        keys.append(repr(key))
    return np.array([keys.index(key) for key in keys])


def _pipework(site: Site, link: int) -> list[float]:
    """The bores of the other links at a pump's two ends."""
    network = site.water
    assert network
    ends = network.start[link], network.end[link]
    return sorted(network.diameter[np.isin(network.start, ends) | np.isin(network.end, ends)].tolist())
