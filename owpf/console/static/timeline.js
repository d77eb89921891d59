// Charts on one time axis. Each draws a list of tracks: { label, data, colour, dash, isOverlay }, where `data` is a
// plan or the past as the API gives them.
"use strict";

const sumOver = (data, signals) => {
  const known = signals.map((signal) => data.series[signal]).filter(Boolean);
  if (!known.length) return undefined;
  return known[0].map((_, step) => (known.some((each) => each[step] == null) ? null : known.reduce((sum, each) => sum + each[step], 0)));
};
const pvSignals = (data, quantity) => Object.keys(data.series).filter((signal) => signal.startsWith("pv/") && signal.endsWith(`/${quantity}`));
const powerSignals = (kind) => site.holdable.map(({ signal }) => signal).filter((signal) => parts(signal).kind === kind);

function line(track, x, y, settings = {}) {
  const style = { color: track.colour, width: track.isOverlay ? 1.5 : 2, dash: track.dash, ...settings.line };
  return { type: "scatter", mode: "lines", name: plotText(track.label), x, y, ...settings, line: style };
}

/** Each value is level across its step. */
function steps(track, values, settings) {
  if (!values) return [];
  const edges = track.data.edges.map(wallTime);
  return [line(track, values.flatMap((_, step) => [edges[step], edges[step + 1]]), values.flatMap((value) => [value, value]), settings)];
}

function tankPanel(tank, tracks) {
  const signal = `tank/${tank.id}/level_m`;
  const { label, factor } = site.units.level;
  const traces = tracks.filter((track) => track.data.series[signal]).map((track) => {
    const { edges, series, start_levels_m: starts } = track.data;
    const middles = edges.slice(1).map((end, step) => (Date.parse(edges[step]) + Date.parse(end)) / 2);
    const levels = starts ? [starts[signal], ...series[signal]] : series[signal];
    return line(track, (starts ? edges : middles).map(wallTime), levels.map((level) => level && level * factor));
  });
  const room = 0.06 * (tank.top_m - tank.bottom_m);
  const y = axis(`Level (${label})`, { range: [(tank.bottom_m - room) * factor, (tank.top_m + room) * factor], hoverformat: ".2f" });
  const keys = [["Allowed band", COLOURS.red, "dotted"]];
  return { title: `Tank ${tank.id}`, height: site.tanks.length > 3 ? 150 : 190, traces, y, keys, shapes: [tank.low_m, tank.high_m].map((level) => limitLine(level * factor)) };
}

function pumpPanel(tracks) {
  const own = tracks.filter((track) => !track.isOverlay);
  const pumps = site.pumps.filter((pump) => own.some((track) => track.data.series[`pump/${pump}/speed`]));
  const timelines = own.filter((track) => pumps.length && track.data.edges.length > 1).map(({ data }) => ({
    type: "heatmap", yaxis: "y2", x: data.edges.map(wallTime), y: pumps.map((_, row) => row), ygap: 3,
    z: pumps.map((pump) => data.edges.slice(1).map((_, step) => data.series[`pump/${pump}/speed`]?.[step] ?? null)),
    zmin: 0, zmax: 1, colorscale: [[0, "#eef2f5"], [0.001, "#cfe2f3"], [1, "#0f4f8a"]], showscale: false,
    hovertemplate: "%{z:.0%} speed<extra></extra>", hoverongaps: false,
  }));
  const prices = own.flatMap((track) => steps({ ...track, colour: COLOURS.ink }, track.data.series["grid/price_per_mwh"], { line: { width: 1.5 } }));
  const varies = timelines.some(({ z }) => z.flat().some((speed) => speed > 0 && speed < 1));
  const rows = 20 * pumps.length;
  const split = 130 / (130 + rows);
  return {
    title: pumps.length ? "Pumps over the price" : "Price", height: 196 + rows, traces: [...timelines, ...prices],
    y: axis(`Price (${priceUnit()})`, { domain: [0, pumps.length ? split * 0.92 : 1], rangemode: "tozero", hoverformat: ".1f" }),
    y2: pumps.length && { domain: [split, 1], range: [pumps.length - 0.5, -0.5], tickvals: pumps.map((_, row) => row), ticktext: pumps.map((pump) => plotText(pump.length > 8 ? `…${pump.slice(-7)}` : pump)), showgrid: false, zeroline: false, fixedrange: true },
    keys: pumps.length ? [["Off", "#eef2f5", "area"], ...(varies ? [["Half speed", "#6f98be", "area"]] : []), [varies ? "Full speed" : "On", "#0f4f8a", "area"]] : [],
  };
}

function powerPanel(title, tracks, signals) {
  const traces = tracks.flatMap((track) => steps(track, sumOver(track.data, signals)));
  return { title, height: 170, traces, y: axis("Power (kW)", { rangemode: "tozero", tickformat: ",~f", hoverformat: ",.0f" }), keys: [] };
}

function pvPanel(tracks) {
  const traces = tracks.flatMap((track) => {
    const [used, available] = ["p_kw", "available_kw"].map((quantity) => sumOver(track.data, pvSignals(track.data, quantity)));
    if (track.isOverlay) return steps(track, used);
    // An area would be drawn straight across a gap.
    const area = (name, values, fillcolor) => steps(track, values?.map((kw, step) => (used?.[step] == null ? 0 : kw ?? 0)), { name, fill: "tozeroy", fillcolor, line: { width: 0 } });
    return [...area("Available", available, "#ee9a8f"), ...area("Used", used, "#f7dc8c")];
  });
  const y = axis("Power (kW)", { rangemode: "tozero", tickformat: ",~f", hoverformat: ",.0f" });
  return { title: "PV", height: 190, traces, y, keys: [["Used", "#f7dc8c", "area"], ["Curtailed", "#ee9a8f", "area"]] };
}

function voltagePanel(tracks) {
  const traces = tracks.flatMap((track) => ["min", "max"].flatMap((end) => steps(track, track.data.series[`grid/${end}_voltage_pu`])));
  return { title: "Lowest and highest voltage", height: 170, traces, y: voltageAxis(traces), keys: [["Limits", COLOURS.red, "dotted"]], shapes: site.voltage_limits_pu.map(limitLine) };
}

function panelsOf(tracks) {
  const hasFeeder = Boolean(site.voltage_limits_pu);
  return [
    pumpPanel(tracks),
    ...site.tanks.map((tank) => tankPanel(tank, tracks)),
    powerPanel("All pumps' power", tracks, site.pumps.map((pump) => `pump/${pump}/power_kw`)),
    pvPanel(tracks),
    powerPanel("Batteries (discharge is positive)", tracks, powerSignals("battery")),
    powerPanel("EV chargers (charging is negative)", tracks, powerSignals("ev")),
    hasFeeder && voltagePanel(tracks),
    hasFeeder && powerPanel("Substation (import is positive)", tracks, ["grid/substation_kw"]),
  ].filter((panel) => panel && panel.traces.length);
}

/** So that a young history is not squeezed beside an empty day. */
const firstKnown = ({ edges, series }) => edges.find((_, step) => Object.values(series).some((values) => values[step] != null));

class Timeline {
  element = el("div");
  #boxes = [];

  /** `now` is marked, if it is given. */
  async show(tracks, now) {
    const panels = panelsOf(tracks);
    const keys = tracks.map((track) => [track.label, track.colour, track.dash ? "dashed" : "solid"]);
    refill(this.element, [panels.map((panel) => [panel.title, panel.height]), keys], () => {
      discardCharts(this.element);
      this.#boxes = panels.map((panel) => chartBox(panel.height));
      if (!panels.length) return empty("Nothing has been measured or planned in this period.");
      return [keys.length > 1 && legend(keys), panels.map((panel, index) => [el("div.caption", el("h3", panel.title), legend(panel.keys)), this.#boxes[index]])];
    });
    if (!panels.length) return;
    const own = tracks.filter((track) => !track.isOverlay);
    const range = [tracks.map(({ data }) => firstKnown(data)).find(Boolean), own.at(-1).data.edges.at(-1)].map(wallTime);
    const ahead = now ? [
      { type: "rect", yref: "paper", y0: 0, y1: 1, x0: wallTime(now), x1: range[1], fillcolor: "#1668b30d", line: { width: 0 }, layer: "below" },
      { type: "line", yref: "paper", y0: 0, y1: 1, x0: wallTime(now), x1: wallTime(now), line: { color: COLOURS.ink, width: 1 } },
    ] : [];
    const boxes = this.#boxes;
    for (const [index, panel] of panels.entries()) {
      await draw(boxes[index], panel.traces, {
        xaxis: axis(`Time (${site.timezone})`, {
          type: "date", range: [...range], hoverformat: "%a %-d %b %H:%M", nticks: isNarrow() ? 5 : 14, tickangle: 0,
          tickformatstops: [{ dtickrange: [null, 86399e3], value: isNarrow() ? "%H:%M<br>%a" : "%a %H:%M" }, { dtickrange: [86400e3, null], value: "%-d %b" }],
        }),
        yaxis: { ...panel.y, fixedrange: true },
        ...(panel.y2 && { yaxis2: panel.y2 }),
        shapes: [...ahead, ...(panel.shapes ?? [])],
        annotations: now && index === 0 ? [{ text: "Now", x: wallTime(now), yref: "paper", y: 1, yanchor: "bottom", showarrow: false, font: { color: COLOURS.ink } }] : [],
        hovermode: "x",
        margin: { l: isNarrow() ? 56 : 70, r: isNarrow() ? 14 : 26, t: now && index === 0 ? 20 : 6, b: isNarrow() ? 56 : 44 },
      });
      this.#zoomTogether(boxes[index], range);
    }
  }

  #zoomTogether(box, whole) {
    box.removeAllListeners?.("plotly_relayout");
    box.on?.("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change || "xaxis.autorange" in change)) return;
      const range = change["xaxis.autorange"] ? whole : [change["xaxis.range[0]"], change["xaxis.range[1]"]];
      this.#boxes.forEach((each) => Plotly.relayout(each, { "xaxis.range": [...range] }));
    });
  }
}

const pastTrack = (past) => ({ label: "What happened", data: past, colour: COLOURS.ink });

function expectedNote(past) {
  const names = past.expected.slice(0, 6).join(", ") + (past.expected.length > 6 ? " and others" : "");
  return past.expected.length > 0 && note(`There are no readings of ${names}. Their past is what each plan expected.`);
}
