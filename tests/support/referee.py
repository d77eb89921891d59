"""Judges a plan from its JSON alone, in EPANET and OpenDSS driven directly and with none of the product's adapters."""

import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import dss
import epanet
import numpy as np
from epanet_plus import EpanetConstants as EN


def faults(site, plan, report_seconds=None):
    """Every way in which the plan falls short of a valid one. `site` only supplies file names and limits."""
    found, pump_kw = [], {}
    if site.water:
        pump_kw = _replay_water(site, plan, report_seconds, found)
        prices = {name: np.array(plan["series"][f"pump/{name}/price_per_mwh"]) / 1000 for name in pump_kw}
        bill = sum(prices[name] @ kw for name, kw in pump_kw.items()) * plan["step_minutes"] / 60
        if abs(bill - plan["cost"]["water"]) > 0.005 * abs(plan["cost"]["total"]) + 1e-6:
            found.append(f"the pumps cost {bill}, not {plan['cost']['water']}")
    if site.feeder:
        _replay_power(site, plan, pump_kw, found)
    return found


def _replay_water(site, plan, report_seconds, found):
    series, step, config = plan["series"], 60 * plan["step_minutes"], site.config.water
    steps = len(series["grid/price_per_mwh"])
    _, project = epanet.EN_createproject()

    def call(name, *arguments):
        code, *results = getattr(epanet, f"EN_{name}")(project, *arguments)
        assert code < 100, (name, code)
        if code == 1:
            found.append("EPANET does not balance")
        return results[0] if len(results) == 1 else results

    with tempfile.TemporaryDirectory() as folder:
        call("open", str(site.water.inp.path), str(Path(folder, "report")), "")
        metres, litres = (0.3048, 1 / 15.8503) if call("getflowunits") == EN.EN_GPM else (1.0, 1.0)
        call("setoption", EN.EN_PRESS_UNITS, EN.EN_METERS)
        commanded = {call("getlinkindex", each.id): each for each in site.actuators}
        for control in range(call("getcount", EN.EN_CONTROLCOUNT), 0, -1):
            if call("getcontrol", control)[1] in commanded:
                call("deletecontrol", control)
        for rule in range(call("getcount", EN.EN_RULECOUNT), 0, -1):
            if call("getthenaction", rule, 1)[0] in commanded:
                call("deleterule", rule)
        start = datetime.fromisoformat(plan["start"]).astimezone(site.zone)
        clock = timedelta(days=start.weekday(), hours=start.hour, minutes=start.minute).total_seconds()
        since_monday = int(clock - call("gettimeparam", EN.EN_STARTTIME)) % (7 * 86400)
        hydraulic_step = min(step, call("gettimeparam", EN.EN_HYDSTEP))
        call("settimeparam", EN.EN_PATTERNSTART, call("gettimeparam", EN.EN_PATTERNSTART) + since_monday)
        call("settimeparam", EN.EN_STARTTIME, int(clock) % 86400)
        call("settimeparam", EN.EN_DURATION, steps * step)
        call("settimeparam", EN.EN_REPORTSTEP, report_seconds or step)
        call("settimeparam", EN.EN_HYDSTEP, hydraulic_step)
        for link in commanded:
            call("setlinkvalue", link, EN.EN_LINKPATTERN, 0.0)
        call("openH")
        call("initH", 0)

        tanks = {each.id: call("getnodeindex", each.id) for each in site.tanks}
        pumps = {name: call("getlinkindex", name) for name in site.pump_ids}
        pump_kw, time = {name: np.zeros(steps) for name in pumps}, 0
        lowest, highest = np.full(site.water.junctions, np.inf), np.full(site.water.junctions, -np.inf)

        def level(node):
            return (call("getnodevalue", node, EN.EN_HEAD) - call("getnodevalue", node, EN.EN_ELEVATION)) * metres

        while time < steps * step:
            now = time // step
            for link, each in commanded.items() if time % step == 0 else ():
                setting = series.get(f"valve/{each.id}/setting")
                if each.pump:
                    call("setlinkvalue", link, EN.EN_SETTING, float(series[f"pump/{each.id}/speed"][now]))
                elif setting and series[f"valve/{each.id}/open"][now]:
                    call("setlinkvalue", link, EN.EN_SETTING, setting[now] / (litres if each.kind.name == "FCV" else 1))
                else:
                    call("setlinkvalue", link, EN.EN_STATUS, float(series[f"valve/{each.id}/open"][now]))
            call("runH")
            pressure = np.array(call("getnodevalues", EN.EN_PRESSURE))[: site.water.junctions]
            lowest, highest = np.minimum(lowest, pressure), np.maximum(highest, pressure)
            power = {name: call("getlinkvalue", link, EN.EN_ENERGY) for name, link in pumps.items()}
            seconds = call("nextH")
            if not seconds:
                found.append(f"EPANET halts after {time} s")
                break
            time += seconds
            for name, kw in power.items():
                pump_kw[name][now] += kw * seconds / step
            for tank in site.tanks:
                actual, reserve = level(tanks[tank.id]), getattr(config.tanks.get(tank.id), "reserve_m", 0)
                if actual <= tank.min_level + max(reserve - 0.02, 1e-6):
                    found.append(f"tank {tank.id} falls to {actual} in step {now}")
                if time % step == 0 and abs(actual - series[f"tank/{tank.id}/level_m"][now]) > 0.05:
                    found.append(f"tank {tank.id} is at {actual} after step {now}, not as planned")
        for tank in site.tanks:
            rule = min(tank.initial_level, tank.min_level + 0.95 * (tank.max_level - tank.min_level))
            if level(tanks[tank.id]) < rule - 0.02:
                found.append(f"tank {tank.id} ends at {level(tanks[tank.id])}, below {rule}")
        low, high = site.pressure_limits
        for junction in np.flatnonzero((lowest < low - 0.1) | (highest > high + 0.1)):
            found.append(f"junction {site.water.node_ids[junction]} has {lowest[junction]} to {highest[junction]} m")
        call("closeH")
        call("deleteproject")
    return pump_kw


def _replay_power(site, plan, pump_kw, found):
    engine, series, config = dss.DSS.NewContext(), plan["series"], site.config.power
    engine.AllowChangeDir = False
    engine.Text.Command = f'redirect "{site.feeder.script.path}"'
    engine.Text.Commands(["makebuslist", "set tolerance=1e-7 maxiterations=100 maxcontroliter=100"])
    circuit = engine.ActiveCircuit
    for number, device in enumerate(site.devices):
        bus, phases = device.terminal.bus, device.terminal.phases
        circuit.SetActiveBus(bus)
        kv = circuit.ActiveBus.kVBase * (3**0.5 if len(phases) > 1 else 1)
        where = f"bus1={bus}.{'.'.join(map(str, phases))} phases={len(phases)} kv={kv}"
        engine.Text.Command = f"new generator.d{number} {where} kw=0 kvar=0 model=1 vminpu=0.6 vmaxpu=1.5"
    steps = len(series["grid/price_per_mwh"])
    edges = datetime.fromisoformat(plan["start"]).timestamp() + 60 * plan["step_minutes"] * np.arange(steps + 1)
    scale = site.series.get("grid/load_multiplier")
    for step, multiplier in enumerate(scale.means(edges.astype(int), site.zone) if scale else np.ones(steps)):
        for number, device in enumerate(site.devices):
            if device.kind == "pump":
                kw, kvar = -pump_kw[device.id][step], -pump_kw[device.id][step] * device.kvar_per_kw
            else:
                kw, kvar = (series[f"{device.kind}/{device.id}/{name}"][step] for name in ("p_kw", "q_kvar"))
            engine.Text.Command = f"edit generator.d{number} kw={kw} kvar={kvar}"
        circuit.Solution.LoadMult = multiplier
        circuit.Solution.Solve()
        voltage = np.array(circuit.AllBusVmagPu)
        low, high = voltage[voltage > 0.2].min(), voltage.max()
        if low < config.min_voltage_pu - 0.0005 or high > config.max_voltage_pu + 0.0005:
            found.append(f"voltages span {low} to {high} in step {step}")
        if abs(circuit.TotalPower[0] + series["grid/substation_kw"][step]) > 2:
            found.append(f"the substation gives {-circuit.TotalPower[0]} kW in step {step}, not as planned")
