// The water network as a map, and the feeder's voltage profile.
"use strict";

const MOST_LABELS = 40;
const MOST_DOTS = 2000;
const POINTING_PIXELS = 14;
const SIDES = { above: [0, -1, "middle"], below: [0, 1, "middle"], left: [-1, 0, "end"], aboveLeft: [-0.7, -0.7, "end"], belowRight: [0.7, 0.7, "start"] };

/** What the map marks, from the bottom up. Each has a place, a symbol, a `name`, and perhaps a `label` at one `side`. */
function featuresOf({ levels, devices }) {
  const { nodes, links } = site;
  const isSmall = nodes.length <= MOST_LABELS; // or labels would hide each other, and pointing names things instead
  const size = isSmall ? 15 : isNarrow() ? 8 : 11;
  const switched = (kind, quantity, symbol, side) => links.filter((link) => link.kind === kind).map(({ id, start, end }) => {
    const signal = `${kind}/${id}/${quantity}`;
    const value = devices.find((device) => device.signal === signal)?.reading;
    return {
      x: (nodes[start].x + nodes[end].x) / 2, y: (nodes[start].y + nodes[end].y) / 2, symbol, size, side, label: isSmall && id,
      colour: value > 0 ? COLOURS.green : "#fff", outline: value > 0 ? COLOURS.green : COLOURS.muted,
      name: `${deviceName(signal)}: ${value == null ? "no read-back" : reading(signal, value)}`,
    };
  });
  const ofKind = (kind, style) => nodes.filter((node) => node.kind === kind).map((node, _, all) => (
    { ...node, size, name: `${words(kind)} ${node.id}`, label: all.length <= MOST_LABELS && node.id, ...style }));
  const tanks = ofKind("tank", { symbol: "square", colour: COLOURS.blue, side: isSmall ? "above" : "left" }).map((tank) => {
    const level = levels.find((each) => each.tank === tank.id);
    const name = level?.fresh ? `${tank.name}: ${reading("tank/level_m", level.level_m)}` : tank.name;
    return { ...tank, name, label: isSmall ? name : tank.label };
  });
  return [
    ...ofKind("junction", { symbol: nodes.length <= MOST_DOTS && "circle", size: isSmall ? 7 : 2, colour: "#6f98be", side: "belowRight", isMinor: true }),
    ...ofKind("reservoir", { symbol: "triangle", colour: COLOURS.ink, side: "below" }),
    ...switched("valve", "open", "bowtie", "aboveLeft"),
    ...switched("pump", "speed", "circle", "below"),
    ...tanks,
  ];
}

class NetworkMap {
  chart = new Chart((site.nodes.length > MOST_LABELS ? 2 : 1) * (isNarrow() ? 200 : 300));
  #corners = null; // of what was zoomed to

  show(now) {
    const features = featuresOf(now);
    this.chart.show((size) => {
      const [x, y] = this.#scales(size);
      const zoom = (from, to) => {
        this.#corners = from && [from, to].map((corner) => ({ x: x.back(corner.x), y: y.back(corner.y) }));
        this.show(now);
      };
      const distance = (feature, pointerX, pointerY) => Math.hypot(x(feature.x) - pointerX, y(feature.y) - pointerY) - (feature.isMinor ? 0 : feature.size / 2);
      const describe = (...pointer) => features.filter((each) => distance(each, ...pointer) < POINTING_PIXELS)
        .sort((a, b) => distance(a, ...pointer) - distance(b, ...pointer)).slice(0, 1).map((each) => each.name);
      return { title: "The water network", marks: this.#marks(features, x, y), describe, zoom, zoomsBothWays: true };
    });
  }

  /** The same in both directions. */
  #scales({ width, height }) {
    const [xs, ys] = ["x", "y"].map((key) => extent((this.#corners ?? site.nodes).map((each) => each[key])));
    const perPixel = Math.max((xs[1] - xs[0]) / (width - 90), (ys[1] - ys[0]) / (height - 56)) || 1;
    const around = ([low, high], pixels) => padded([(low + high) / 2, (low + high) / 2], (perPixel * pixels) / 2);
    return [scale(around(xs, width), 0, width), scale(around(ys, height), height, 0)];
  }

  #marks(features, x, y) {
    const { nodes, links } = site;
    const pipes = links.map(({ start, end }) => segment(x(nodes[start].x), y(nodes[start].y), x(nodes[end].x), y(nodes[end].y)));
    return [
      svg("path.curve", { d: pipes.join(""), stroke: COLOURS.paleBlue, "stroke-width": nodes.length <= MOST_LABELS ? 3 : 1.5 }),
      features.map((each) => each.symbol && marker(each.symbol, x(each.x), y(each.y), each.size, each.colour, each.outline)),
      features.filter((each) => each.label).map((each) => {
        const [across, down, anchor] = SIDES[each.side];
        const place = { x: x(each.x) + across * (each.size / 2 + 4), y: y(each.y) + down * (each.size / 2 + 9) };
        return svg("text.name", { ...place, "text-anchor": anchor }, each.label);
      }),
    ];
  }
}

const PHASES = [[1, COLOURS.blue, "circle"], [2, COLOURS.orange, "diamond"], [3, COLOURS.green, "square"]];

function paintVoltages(voltages, size) {
  const buses = [...new Set(voltages.map((each) => each.bus))];
  const places = new Map(buses.map((bus, index) => [bus, index]));
  const frame = plotFrame(size, categoryAxis("Bus, from the substation outwards", buses), voltageAxis(voltages.map((each) => each.voltage_pu)));
  // Side by side, or the phases of a balanced bus would hide each other.
  const points = PHASES.map(([phase, colour, symbol]) => voltages.filter((each) => each.phase === phase).map((each) => (
    marker(symbol, frame.x(places.get(each.bus) + 0.2 * (phase - 2)), frame.y(each.voltage_pu), buses.length > MOST_LABELS || isNarrow() ? 5 : 8, colour))));
  const describe = (pointerX) => {
    const bus = buses[Math.round(frame.x.back(pointerX))];
    return bus && [`Bus ${bus}`, ...voltages.filter((each) => each.bus === bus).map((each) => `Phase ${each.phase}: ${number(each.voltage_pu, 3)} pu`)];
  };
  return { title: "Feeder voltages", marks: [frame.axes, limitLines(frame, site.voltage_limits_pu), points], describe };
}
