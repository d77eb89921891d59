// The comparison with the network's own controls.
"use strict";

const MODE_NAMES = { commanding: "In command", shadow: "In shadow mode" };
const WHAT_IS_COMPARED = {
  commanding: "owpf: what the devices were really made to do, replayed in the model from the measured tank levels.",
  shadow: "owpf: what it would have done in command. A copy of the site keeps its own tank levels, is planned for every two hours " +
    "with the forecasts that were known then, and follows those plans. No device received them.",
};
const SIDES_COMPARED = [["owpf", "owpf", COLOURS.blue], ["baseline", "Own controls", COLOURS.grey]];
const MOST_BARS = 92;

function change(ours, theirs) {
  if (!(theirs > 0)) return "";
  const share = Math.round((100 * (ours - theirs)) / theirs);
  return share ? `${Math.abs(share)}% ${share < 0 ? "less" : "more"}` : "The same";
}

function savingsTiles({ owpf, baseline, saving, hours }) {
  const digits = Math.abs(baseline.cost) < 100 ? 2 : 0;
  const versus = (label, key, unit) => {
    const shown = (side) => `${number(side[key], key === "cost" ? digits : 0)}\u00a0${unit}`;
    return tile(label, shown(owpf), [el("div", `Own controls: ${shown(baseline)}`), change(owpf[key], baseline[key])]);
  };
  const period = hours < 24 ? `in ${number(hours)} hours; it takes whole days to judge` : `in ${hours < 48 ? `${number(hours)} hours` : `${number(hours / 24, 1)} days`} compared`;
  return el("div.tiles",
    tile(saving < 0 ? "Simulated extra cost" : "Simulated saving", money(Math.abs(saving), digits), period, hours < 24 ? "" : saving < 0 ? "bad" : "good"),
    versus(site.currency ? "Cost" : "Cost, in the tariff's currency", "cost", site.currency),
    site.pumps.length > 0 && [versus("Pump energy", "pump_kwh", "kWh"), versus("Peak pump power", "peak_kw", "kW")],
    hasPv() && versus("PV curtailed", "curtailed_kwh", "kWh"));
}

const hasPv = () => site.holdable.some((each) => each.signal.startsWith("pv/"));

function savingsTable(periods, name) {
  const pair = (key, digits = 0) => (period) => [number(period.owpf[key], digits), el("small", ` / ${number(period.baseline[key], digits)}`)];
  return table([
    ["Period", name],
    ["Hours", (period) => number(period.hours, 1), "number"],
    [inMoney("Saving"), (period) => el("strong", number(period.saving, 2)), "number"],
    [inMoney("Cost"), pair("cost", 2), "number"],
    ...(site.tanks.length ? [[inMoney("Stored water"), pair("stored_water", 2), "number"]] : []),
    ...(site.pumps.length ? [["Pump energy (kWh)", pair("pump_kwh"), "number"], ["Peak (kW)", pair("peak_kw"), "number"]] : []),
    ...(hasPv() ? [["PV curtailed (kWh)", pair("curtailed_kwh"), "number"]] : []),
    ...(site.nodes.length ? [["Supply short (h)", pair("short_hours", 1), "number"]] : []),
  ], periods.toReversed());
}

function savingsRecord({ owpf, baseline, ...period }) {
  return { ...period, ...owpf, ...Object.fromEntries(Object.entries(baseline).map(([key, value]) => [`baseline_${key}`, value])) };
}

class SavingsView {
  element = el("div.stack");
  #savings;
  #shown = [];
  #mode = el("select", { onchange: () => this.show(this.#savings) });
  #by = offer(el("select", { onchange: () => this.show(this.#savings) }), [["days", "Day"], ["months", "Month"]]);
  #figure = el("select", { onchange: () => this.show(this.#savings) });
  #tiles = el("div");
  #chart = new Chart(260);
  #table = el("div");
  #method = el("div");

  show(savings) {
    this.#savings = savings;
    refill(this.element, savings.totals.length > 0, () => (savings.totals.length ? this.#frame() : card("Savings against the network's own controls",
      empty("Nothing has been compared yet. The first figures come after two hours of cycles."))));
    if (!savings.totals.length) return;
    const latestFirst = savings.totals.toSorted((a, b) => b.last_day.localeCompare(a.last_day));
    const mode = offer(this.#mode, latestFirst.map((total) => [total.mode, MODE_NAMES[total.mode]])).value;
    const total = savings.totals.find((each) => each.mode === mode);
    const periods = (this.#shown = savings[this.#by.value].filter((period) => period.mode === mode));
    const name = ({ first_day: day }) => (this.#by.value === "days" ? fullDay(day) : calendar(day, { month: "short", year: "numeric" }));
    refill(this.#tiles, total, () => savingsTiles(total));
    refill(this.#table, [periods, this.#by.value], () => savingsTable(periods, name));
    refill(this.#method, mode, () => bullets([
      `Both sides are simulated on the model of ${site.name}, at the site's prices, with the ${hasPv() ? "demand and sunshine that were" : "demand that was"} measured. What has no meter is taken from the forecast. These are not bills.`,
      site.voltage_limits_pu && "Cost is more than the pumps' electricity: it counts curtailed PV at the price of power, and any charge on the substation's power.",
      WHAT_IS_COMPARED[mode],
      `Own controls: the network file's controls and rules, on a copy of the tanks${hasPv() ? ", with inverters that curtail themselves at the voltage limit" : ""}.`,
      "Water added to the tanks is taken off cost and energy, and water taken from them is added, at one price for both sides. Time that was paused or had a failed cycle is left out.",
    ].filter(Boolean)));
    this.#drawBars(periods.slice(-MOST_BARS), name);
  }

  #frame() {
    offer(this.#figure, [
      ["cost", inMoney("Cost")],
      ...(site.pumps.length ? [["pump_kwh", "Pump energy (kWh)"], ["peak_kw", "Peak pump power (kW)"]] : []),
      ...(hasPv() ? [["curtailed_kwh", "PV curtailed (kWh)"]] : []),
    ]);
    const controls = el("div.controls", field("Time spent", this.#mode), field("By", this.#by), field("Chart", this.#figure),
      csvButton("savings", () => this.#shown.map(savingsRecord)));
    return [
      this.#tiles,
      card("Against the network's own controls", controls, legend(SIDES_COMPARED.map(([, label, colour]) => [label, colour, "area"])), this.#chart.element,
        note("Each pair is owpf / own controls. Supply is short while a pressure or a level is below its minimum."), this.#table),
      card("What is compared", this.#method),
    ];
  }

  #drawBars(periods, name) {
    const key = this.#figure.value;
    const title = this.#figure.selectedOptions[0].textContent + (key === "cost" && !site.currency ? " (tariff's currency)" : "");
    const xAxis = categoryAxis(`${this.#by.selectedOptions[0].textContent} (${site.timezone})`, periods.map(name), isNarrow() ? 3 : 8);
    const yAxis = numberAxis(title, rangeFromZero(periods.flatMap((period) => SIDES_COMPARED.map(([side]) => period[side][key]))));
    this.#chart.show((size) => {
      const { x, y, axes } = plotFrame(size, xAxis, yAxis);
      const bars = periods.map((period, index) => SIDES_COMPARED.map(([side, , colour], place) => (
        svg("rect", { ...between(x(index), y(0), x(index + (place ? 0.4 : -0.4)), y(period[side][key])), fill: colour }))));
      const describe = (pointerX) => {
        const period = periods[Math.round(x.back(pointerX))];
        return period && [name(period), ...SIDES_COMPARED.map(([side, label]) => `${label}: ${number(period[side][key], 1)}`)];
      };
      return { title, marks: [axes, bars], describe };
    });
  }
}
