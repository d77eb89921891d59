// The Now view.
"use strict";

const MODES = {
  commanding: ["In command", "good"], shadow: ["Shadow", "warn"], paused: ["Paused", "warn"], standby: ["Standby", ""],
};
const FOLLOWING = { plan: "Devices follow the plan", fallback: "Devices follow an earlier plan", local: "Devices are on local control" };
const AGREEMENTS = {
  following: ["Following", "good"], awaited: ["Just sent", ""], differs: ["Differs", "bad"], no_reading: ["Not read", "warn"], local: ["Local", ""],
};

function healthTile(status) {
  if (!status.healthy) return tile("Health", "Stalled", "Restart the daemon", "bad");
  if (!status.broker_connected) return tile("Health", "No broker", "It keeps trying to connect", "bad");
  if (status.ready) return tile("Health", "Healthy", status.alarms.length ? counted(status.alarms.length, "open alarm") : "No open alarms", status.alarms.length ? "warn" : "good");
  if (status.mode === "standby") return tile("Health", "Waiting", "To take over if it is needed");
  return tile("Health", "Not ready", status.last_cycle ? "No cycle has succeeded lately" : "Waiting for every tank's level", "warn");
}

function statusTiles(status) {
  const [mode, tone] = MODES[status.mode];
  const last = status.last_cycle;
  const wait = (Date.parse(status.next_cycle_at) - Date.parse(status.time)) / 1000;
  const following = { shadow: "It plans, but commands nothing", standby: "It commands nothing" }[status.mode] ?? FOLLOWING[status.rung];
  return [
    tile("Mode", mode, following, status.mode === "commanding" && status.rung !== "plan" ? "warn" : tone),
    healthTile(status),
    last ? tile("Last cycle", cycleStatus(last.status), `At ${hourMinute(last.start_time)}, took ${number(last.solve_seconds, 2)}\u00a0s`, CYCLE_TONES[last.status])
      : tile("Last cycle", "None yet", "Since the daemon started"),
    tile("Next cycle", wait < 1 ? "Due" : `In ${duration(wait)}`, `At ${hourMinute(status.next_cycle_at)}${status.solving ? "; one is solving now" : ""}`),
  ];
}

function deviceTable(devices, status) {
  const isShadow = status.mode === "shadow";
  const setpoint = ({ signal, setpoint: value, agreement }) => {
    if (!signal.startsWith("pv/") || agreement === "local") return reading(signal, value);
    return value == null ? "no cap" : `≤ ${reading(signal, value)}`;
  };
  const reactive = (kvar) => kvar != null && el("small.kvar", `${number(kvar)} kvar`);
  const state = ({ signal, agreement }) => {
    if (status.out_of_service.some((pump) => signal === `pump/${pump}/speed`) && agreement !== "differs") return badge("Out of service", "warn");
    return [badge(...AGREEMENTS[agreement]), status.holds.some((hold) => hold.signal === signal) && [" ", badge("Held", "warn")]];
  };
  return table([
    ["Device", (device) => deviceName(device.signal), "name"],
    isShadow ? ["Proposed", (device) => reading(device.signal, device.planned), "number"] : ["Setpoint", (device) => [setpoint(device), reactive(device.setpoint_kvar)], "number"],
    ["Read-back", (device) => [reading(device.signal, device.reading), reactive(device.reading_kvar)], "number"],
    ...(isNarrow() ? [] : [["Read at", (device) => hourMinute(device.read_at), "number"]]),
    ...(isShadow ? [] : [["State", state]]),
  ], devices, "The site has no device to command.");
}

function tankTable(levels) {
  const gauge = ({ tank, level_m: level }) => {
    const { bottom_m: bottom, top_m: top, low_m: low } = site.tanks.find((each) => each.id === tank);
    const percent = (metres) => `${(100 * (metres - bottom)) / (top - bottom)}%`;
    const [water, reserve] = [el("div"), el("i")];
    water.style.width = percent(Math.max(level ?? bottom, bottom));
    reserve.style.left = percent(low);
    return el("div.gauge", water, low > bottom && reserve);
  };
  const band = ({ tank }) => {
    const { low_m: low, high_m: high } = site.tanks.find((each) => each.id === tank);
    return `${number(low * site.units.level.factor, 1)} to ${number(high * site.units.level.factor, 1)} ${site.units.level.label}`;
  };
  return table([
    ["Tank", (level) => level.tank],
    ["Level", (level) => reading("tank/level_m", level.level_m), "number"],
    ["Fill", gauge],
    ["Band", band, "number"],
    ["Read at", (level) => (level.fresh ? hourMinute(level.time) : badge(level.time ? dayTime(level.time) : "Never", "warn")), "number"],
  ], levels.toSorted((a, b) => byName(a.tank, b.tank)));
}

class NowView {
  #tiles = el("div.tiles");
  #devices = el("div");
  #tanks = el("div");
  #alarms = el("div");
  #map = new NetworkMap();
  #profile = new Chart(250);
  #noProfile = empty("There is no plan to replay yet.");
  element = el("div.stack",
    this.#tiles,
    el("div.columns",
      el("div.stack", card("Devices", this.#devices), site.tanks.length > 0 && card("Tanks", this.#tanks)),
      el("div.stack",
        site.nodes.length > 0 && card("Water network", this.#map.chart.element, note("■ tank, ▼ reservoir, ● pump, ⧓ valve. Green reads back as running or open.")),
        site.voltage_limits_pu && card("Feeder voltages, as planned for this step",
          legend([...PHASES.map(([phase, colour]) => [`Phase ${phase}`, colour]), ["Limits", COLOURS.red, "dotted"]]), this.#profile.element, this.#noProfile))),
    card("Recent alarms", this.#alarms));

  showStatus(status) {
    fill(this.#tiles, statusTiles(status));
  }

  async refresh(status) {
    const [now, alarms] = await Promise.all([api("now"), api("alarms?limit=10")]);
    refill(this.#devices, [now.devices, status.mode, status.holds, status.out_of_service], () => deviceTable(now.devices, status));
    refill(this.#tanks, now.levels, () => tankTable(now.levels));
    refill(this.#alarms, alarms, () => alarmTable(alarms, "There has been no alarm."));
    this.#noProfile.hidden = now.voltages.length > 0;
    this.#profile.element.hidden = !now.voltages.length;
    if (site.nodes.length) this.#map.show(now);
    if (now.voltages.length) this.#profile.show((size) => paintVoltages(now.voltages, size));
  }
}
