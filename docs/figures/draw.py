"""Redraws the paper's figures for the bundled example: python docs/figures/draw.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import owpf
from controller.site.timegrid import week_seconds

START_HOUR, STEPS = 6, 24
START = f"2026-07-13T{START_HOUR:02}:00"


def main(folder: Path) -> None:
    site = owpf.load_site(owpf.example("site"))
    compared = owpf.compare(site, start=START, steps=STEPS).plans
    joint, decoupled = compared["joint"], compared["decoupled"]
    admm = owpf.plan(site, start=START, steps=STEPS, method="admm")
    figures = {
        "demands": demands(site, joint),
        "power": power_profiles(site, {"Joint": joint, "Decoupled": decoupled}),
        "consensus": consensus(site, admm),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        figure.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})
        print(folder / f"{name}.png")


def demands(site: owpf.Site, plan: owpf.Plan) -> Figure:
    network = site.water
    assert network
    figure = Figure((7, 3), layout="constrained")
    axes = figure.subplots()
    elapsed = week_seconds(plan.grid.edges[:-1], site.zone, network.start_clock)
    flows = 1000 * np.array([network.demands(int(moment)) for moment in elapsed])
    for junction in np.flatnonzero(network.has_demand):
        draw_steps(axes, plan, flows[:, junction], f"Junction {network.node_ids[junction]}")
    axes.set(xlabel="Hour of the day", ylabel="Demand (L/s)", ylim=0)
    figure.legend(loc="outside right center")
    return figure


def power_profiles(site: owpf.Site, plans: dict[str, owpf.Plan]) -> Figure:
    figure = Figure((10, 5.5), layout="constrained")
    columns = figure.subplots(2, len(plans), sharex=True, sharey="row").T
    for (feeder, pumps), (title, plan) in zip(columns, plans.items(), strict=True):
        available, used = (
            np.sum([plan.series[f"pv/{name}/{quantity}"] for name in site.pv], axis=0)
            for quantity in ("available_kw", "p_kw")
        )
        draw_steps(feeder, plan, available, "PV available")
        draw_steps(feeder, plan, available - used, "PV curtailed")
        draw_steps(feeder, plan, np.array(plan.series["grid/substation_kw"]), "Substation")
        for name in site.pump_ids:
            draw_steps(pumps, plan, np.array(plan.series[f"pump/{name}/power_kw"]), f"Pump {name}")
        feeder.set_title(f"{title}: {plan.cost['total']:.2f} {site.config.currency}")
        pumps.set_xlabel("Hour of the day")
    for first, last in zip(columns[0], columns[-1], strict=True):
        first.set_ylabel("Power (kW)")
        last.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def consensus(site: owpf.Site, plan: owpf.Plan) -> Figure:
    figure = Figure((10, 3.3), layout="constrained")
    cost, error = figure.subplots(1, 2)
    rounds = np.arange(1, plan.iterations + 1)
    for axes, detail, unit, label in (
        (cost, "water_cost", 1, "At the water operator's powers"),
        (cost, "water_cost_as_answered", 1, "At the power operator's"),
        (error, "primal_residual", 100, "Consensus error"),
        (error, "dual_residual", 100, "Dual residual"),
    ):
        axes.plot(rounds, [unit * each.details[detail] for each in plan.progress], marker="o", label=label)
    error.axhline(1, color="grey", linestyle="--", linewidth=1)
    cost.set(xlabel="Iteration", ylabel=f"Cost of pumping ({site.config.currency})")
    error.set(xlabel="Iteration", ylabel="Residual (%)", yscale="log")
    for axes in (cost, error):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    return figure


def draw_steps(axes: Axes, plan: owpf.Plan, values: np.ndarray, label: str) -> None:
    hours = START_HOUR + (plan.grid.edges - plan.grid.edges[0]) / 3600
    axes.stairs(values, hours, baseline=None, linewidth=1.5, label=label)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
