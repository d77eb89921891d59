"""A last plan that has gone slightly wrong is mended, and not given up."""

from dataclasses import replace

import numpy as np
import pytest

from controller.site.water import epanet
from controller.solve import solve
from controller.solve.context import SolveContext
from controller.solve.model.penalties import penalty_weights
from controller.solve.model.setpoints import Commands
from controller.solve.scheduling.direct_repairs import repair_directly
from controller.solve.scheduling.incumbent import Incumbent
from controller.solve.scheduling.nonconvergence import NonConvergenceRisk
from controller.solve.scheduling.stations import find_stations
from controller.solve.scheduling.surrogate.builder import SurrogateBuilder
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.simulate.water import WaterSimulator
from tests.support.problems import problem_for
from tests.support.village import MONDAY, Village

HILL = Village(
    more="[JUNCTIONS]\nhill 70 3\n[PUMPS]\nC J3 hill HEAD small\nD J3 hill HEAD small\n[CURVES]\nsmall 5 45",
    keys={"water.pump_defaults": "drive = 'fixed'"},
)


def setting_out(village, folder):
    problem = problem_for(village.site(folder), MONDAY, 4, 60)
    commands = Commands.all_on(problem.site, 4)
    stations = find_stations(problem, commands.on)
    return problem, commands, stations, StepOutputs(problem, penalty_weights(problem), stations)


@pytest.mark.parametrize("steps", [[0], [2], [1, 3]])
def test_a_zone_that_is_cut_off_gets_one_pump_in_just_those_steps(tmp_path, steps):
    problem, commands, _, outputs = setting_out(HILL, tmp_path)
    assert [each.id for each in problem.site.actuators] == ["A", "B", "C", "D"]
    sound = np.tile([True, False, True, False], (4, 1))
    broken = sound.copy()
    broken[steps, 2] = False
    incumbent = Incumbent(outputs, WaterSimulator(problem), replace(commands, on=broken), np.zeros(4), lambda: None)
    assert incumbent.best.may_be_short
    repair_directly(incumbent)
    assert not incumbent.best.may_be_short
    assert incumbent.best.water.commands.on.tolist() == sound.tolist()


def test_stopping_a_pump_mends_its_range_even_where_the_surrogate_saw_no_breach(tmp_path):
    problem, commands, stations, outputs = setting_out(Village(keys=HILL.keys), tmp_path)
    run = WaterSimulator(problem).run(commands)
    model = SurrogateBuilder(outputs, stations, NonConvergenceRisk(problem.site)).measure(run, 1, SolveContext())
    beyond = replace(run, most_duty=np.where(np.arange(4)[:, None] == 2, 0.09, run.most_duty))  # it runs out at 78 L/s
    ((room, _),), anchored = outputs.range_rooms, model.anchored(beyond)
    stopped, *_, running = (anchored.base[2] + run.levels[2] @ anchored.slope[2] + anchored.effects[0][2])[:, room]
    assert running < 0 < stopped


def test_two_cores_give_the_same_plan_as_one(tmp_path, monkeypatch):
    problem = problem_for(HILL.site(tmp_path), MONDAY, 6, 60)
    on_one = solve(problem)
    monkeypatch.setattr(epanet, "_LARGE_LINKS", 0)
    assert problem.site.water.open().solves_in_threads
    on_two = solve(problem)
    assert (on_two.series, on_two.progress) == (on_one.series, on_one.progress)
