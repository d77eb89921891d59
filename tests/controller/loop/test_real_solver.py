import pytest

from controller.solve import solve
from tests.support.rig import LEVEL, Rig, example_site

SAME_EVERY_DAY = [
    ("step_minutes = 30\nsteps = 48", "step_minutes = 180\nsteps = 8"),
    ('[[series]]\nfile = "series.csv"\nrepeat = true', "[tariff]\nprice_per_mwh = 40"),
]
DEAR_EVENINGS = 'periods = [{ start = "15:00", end = "21:00", price_per_mwh = 120 }]'


def test_a_warm_start_from_the_database_saves_iterations(site, store):
    rig = Rig(site, store, solver=solve)
    cold = rig.first_cycle().attempt
    rig.wait(60)
    rig.crash_and_restart()
    warm = rig.next_cycle(cold.plan.series[LEVEL][2]).attempt
    assert (cold.plan.status, warm.plan.status, warm.warm_started) == ("ok", "ok", True)
    assert warm.plan.iterations < cold.plan.iterations


@pytest.mark.parametrize("error_m", [-0.1, 0.1])
def test_a_tank_settles_though_the_model_errs_one_way_at_every_step(tmp_path, store, error_m):
    rig = Rig(example_site(tmp_path, DEAR_EVENINGS, SAME_EVERY_DAY), store, solver=solve)
    cycle, levels = rig.first_cycle(), []
    for _ in range(6 * 8):  # the first three days are still a transient
        levels.append(cycle.attempt.plan.series[LEVEL][0] + error_m)
        rig.now = cycle.dispatch.step_end
        rig.measure(LEVEL, levels[-1])
        cycle = rig.controller.begin_step()
    assert levels[-8:] == pytest.approx(levels[-16:-8], abs=0.3)  # a day's errors come to 0.8 m
    assert 2 < min(levels) < max(levels) < 18  # about the target of 10, and not against the floor or the roof


def test_another_sites_point_does_not_stop_the_solver(site, store, tmp_path):
    Rig(site, store, solver=solve).first_cycle()
    changed = Rig(
        example_site(tmp_path, "", [*SAME_EVERY_DAY, ("V2 = { controlled = true }", "")]), store, solver=solve
    )
    assert changed.next_cycle().attempt.plan is not None
