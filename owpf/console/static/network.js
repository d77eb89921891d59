// The water network as a map, and the feeder's voltage profile.
"use strict";

const MOST_LABELS = 40;

function drawNetwork(box, { levels, devices }) {
  const { nodes, links } = site;
  const isSmall = nodes.length <= MOST_LABELS; // or labels would hide each other, and pointing names things instead
  const size = isSmall ? 15 : isNarrow() ? 8 : 11;
  const middle = ({ start, end }) => ({ x: (nodes[start].x + nodes[end].x) / 2, y: (nodes[start].y + nodes[end].y) / 2 });
  const withState = (kind, quantity) => links.filter((link) => link.kind === kind).map((link) => {
    const signal = `${kind}/${link.id}/${quantity}`;
    const value = devices.find((device) => device.signal === signal)?.reading;
    return { ...middle(link), id: link.id, value, hover: `${deviceName(signal)}: ${value == null ? "no read-back" : reading(signal, value)}` };
  });
  const named = (kind) => nodes.filter((node) => node.kind === kind).map((node) => ({ ...node, label: node.id, hover: `${words(kind)} ${node.id}` }));
  const tanks = named("tank").map((tank) => {
    const level = levels.find((each) => each.tank === tank.id);
    const label = level?.fresh ? `${tank.id}: ${reading("tank/level_m", level.level_m)}` : tank.id;
    return { ...tank, label: isSmall ? `Tank ${label}` : tank.id, hover: `Tank ${label}` };
  });
  const points = (items, marker, textposition) => ({
    type: "scatter", mode: textposition && items.length <= MOST_LABELS ? "markers+text" : "markers", cliponaxis: false,
    x: items.map((each) => each.x), y: items.map((each) => each.y), marker, textposition,
    text: items.map((each) => plotText(each.label ?? each.id)), textfont: { color: COLOURS.ink, shadow: "0 0 3px #fff, 0 0 3px #fff, 0 0 3px #fff" },
    hovertext: items.map((each) => plotText(each.hover)), hoverinfo: "text",
  });
  const switched = (items, symbol) => ({
    symbol, size, color: items.map((each) => (each.value > 0 ? COLOURS.green : "#fff")),
    line: { color: items.map((each) => (each.value > 0 ? COLOURS.green : COLOURS.muted)), width: 1.5 },
  });
  const pumps = withState("pump", "speed");
  const valves = withState("valve", "open");
  const pipes = (key) => links.flatMap(({ start, end }) => [nodes[start][key], nodes[end][key], null]);
  return draw(box, [
    { type: "scatter", mode: "lines", x: pipes("x"), y: pipes("y"), line: { color: COLOURS.paleBlue, width: isSmall ? 3 : 1.5 }, hoverinfo: "skip" },
    points(nodes.length <= 2000 ? named("junction") : [], { size: isSmall ? 7 : 2, color: "#6f98be" }, isSmall && "bottom right"),
    points(named("reservoir"), { symbol: "triangle-down", size, color: COLOURS.ink }, "bottom center"),
    points(valves, switched(valves, "bowtie"), isSmall && "top left"),
    points(pumps, switched(pumps, "circle"), isSmall && "bottom center"),
    points(tanks, { symbol: "square", size, color: COLOURS.blue }, isSmall ? "top center" : "middle left"),
  ], { xaxis: { visible: false }, yaxis: { visible: false, scaleanchor: "x" }, margin: { l: 20, r: 20, t: 16, b: 16 }, hovermode: "closest" });
}

const PHASES = [[1, COLOURS.blue, "circle"], [2, COLOURS.orange, "diamond"], [3, COLOURS.green, "square"]];

function drawVoltages(box, voltages) {
  const buses = [...new Set(voltages.map((each) => plotText(each.bus)))];
  const traces = PHASES.map(([phase, color, symbol]) => {
    const own = voltages.filter((each) => each.phase === phase);
    const marker = { color, symbol, size: buses.length > MOST_LABELS || isNarrow() ? 5 : 8 };
    return { type: "scatter", mode: "markers", name: `Phase ${phase}`, x: own.map((each) => plotText(each.bus)), y: own.map((each) => each.voltage_pu), marker };
  });
  return draw(box, traces, {
    xaxis: axis("Bus, from the substation outwards", { type: "category", categoryorder: "array", categoryarray: buses, automargin: true }),
    yaxis: voltageAxis(traces),
    shapes: site.voltage_limits_pu.map(limitLine),
    scattermode: "group", // side by side, or the phases of a balanced bus would hide each other
    scattergap: 0.4,
    hovermode: "x",
  });
}
