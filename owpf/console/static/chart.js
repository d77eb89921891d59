// What every chart has in common: an SVG as wide as its box, with axes, a tooltip and zooming.
"use strict";

const COLOURS = {
  blue: "#1668b3", paleBlue: "#9cc3e6", orange: "#d9730d", purple: "#8250b5", green: "#1d8a5a",
  grey: "#8996a1", red: "#c23b33", ink: "#16232e", muted: "#586875",
};
const LEAST_DRAG = 8; // pixels

const isNarrow = () => window.innerWidth <= 600;

/** Like `el`, but the object gives attributes. */
function svg(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) if (value != null) element.setAttribute(name, value);
  return fill(element, children);
}

const at = (x, y) => `${x.toFixed(1)} ${y.toFixed(1)}`;
const segment = (x1, y1, x2, y2) => `M${at(x1, y1)}L${at(x2, y2)}`;
const between = (x1, y1, x2, y2) => ({ x: Math.min(x1, x2), y: Math.min(y1, y2), width: Math.abs(x2 - x1), height: Math.abs(y2 - y1) });
const limitLines = ({ left, right, y }, limits) => svg("path.limit", { d: limits.map((limit) => segment(left, y(limit), right, y(limit))).join("") });

/** Each is a path about the origin, of radius 1. */
const SYMBOLS = {
  circle: "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0", square: "M-1-1h2v2h-2z", diamond: "M0-1.3L1.3 0L0 1.3L-1.3 0z",
  triangle: "M-1.2-.8h2.4L0 1.2z", bowtie: "M-1-1L1 1V-1L-1 1z",
};
const marker = (symbol, x, y, size, colour, outline) => (
  svg("path.marker", { d: SYMBOLS[symbol], transform: `translate(${at(x, y)})scale(${size / 2})`, fill: colour, stroke: outline }));

/** `keys` are [label, colour, optional style]: a CSS border's for a line, or "area". */
function legend(keys) {
  return el("div.legend", keys.map(([label, colour, style = "solid"]) => {
    const swatch = el(style === "area" ? "i.area" : "i");
    Object.assign(swatch.style, { borderColor: colour, borderTopStyle: style === "area" ? "solid" : style });
    return el("span", swatch, label);
  }));
}

/** From values to pixels, and `back`. */
function scale([low, high], from, to) {
  const perUnit = (to - from) / (high - low);
  return Object.assign((value) => from + (value - low) * perUnit, { back: (pixel) => low + (pixel - from) / perUnit });
}

/** The plotting area, with `above` pixels over it for whatever shares its x axis. */
function plotFrame({ width, height }, xAxis, yAxis, above = 0) {
  const [left, right, top, bottom] = [isNarrow() ? 58 : 68, width - (isNarrow() ? 14 : 30), above + 8, height - 44];
  const [x, y] = [scale(xAxis.range, left, right), scale(yAxis.range, bottom, top)];
  const [xTicks, yTicks] = [xAxis.ticks(right - left), yAxis.ticks(bottom - top)];
  const fits = ([value, label]) => x(value) + 3.3 * label.length < width;
  const axes = [
    xAxis.hasGrid && svg("path.grid", { d: xTicks.map(([value]) => segment(x(value), top, x(value), bottom)).join("") }),
    xTicks.filter(fits).map(([value, label]) => svg("text.xtick", { x: x(value), y: bottom + 17 }, label)),
    yTicks.map(([value, label]) => [
      svg(value ? "path.grid" : "path.zero", { d: segment(left, y(value), right, y(value)) }),
      svg("text.ytick", { x: left - 6, y: y(value) }, label)]),
    svg("text.xtitle", { x: (left + right) / 2, y: height - 8 }, xAxis.title),
    svg("text.ytitle", { transform: `translate(12 ${(top + bottom) / 2})rotate(-90)` }, yAxis.title),
  ];
  const clipped = (...marks) => svg("svg", { ...between(left, 0, right, bottom + 1), viewBox: `${left} 0 ${right - left} ${bottom + 1}` }, marks);
  return { left, right, top, bottom, x, y, axes, clipped };
}

class Chart {
  element = el("div.chart");
  #tooltip = el("div.tooltip", { hidden: true });
  #selection = el("div.selection", { hidden: true });
  #paint;
  #picture;
  #width;
  #dragFrom;

  constructor(height) {
    this.element.style.height = `${height}px`;
    new ResizeObserver(() => this.#paint && this.element.clientWidth !== this.#width && this.show(this.#paint)).observe(this.element);
    Object.assign(this.element, {
      onpointerdown: (event) => this.#press(event),
      onpointermove: (event) => this.#move(event),
      onpointerup: (event) => this.#release(event),
      onpointerleave: (event) => event.pointerType === "mouse" && (this.#tooltip.hidden = true),
      ondblclick: () => this.#picture?.zoom?.(null),
    });
  }

  /**
   * `paint({ width, height })` gives { title, marks, describe(x, y), zoom(from, to), zoomsBothWays }, all in pixels.
   * `describe` gives the lines of a tooltip. `zoom` is optional, and gets null to zoom out.
   */
  show(paint) {
    const { clientWidth: width, clientHeight: height } = this.element;
    [this.#paint, this.#width] = [paint, width];
    if (!width) return;
    this.#picture = paint({ width, height });
    const drawing = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": this.#picture.title }, this.#picture.marks);
    fill(this.element, drawing, this.#selection, this.#tooltip);
  }

  #place({ clientX, clientY }) {
    const { left, top } = this.element.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  }

  #press(event) {
    // A finger must be able to scroll the page, so it only asks for the tooltip.
    if (event.pointerType !== "mouse" || event.button || !this.#picture?.zoom) return this.#move(event);
    this.#dragFrom = this.#place(event);
    this.element.setPointerCapture(event.pointerId);
  }

  #move(event) {
    const { x, y } = this.#place(event);
    const from = this.#dragFrom;
    const lines = (!from && this.#picture?.describe(x, y)) || [];
    fill(this.#tooltip, lines.map((line) => el("div", line))).hidden = !lines.length;
    const tooltipWidth = this.#tooltip.offsetWidth;
    const left = x + 14 + tooltipWidth < this.#width ? x + 14 : Math.max(x - 14 - tooltipWidth, 0);
    Object.assign(this.#tooltip.style, { left: `${left}px`, top: `${Math.max(y - this.#tooltip.offsetHeight / 2, 0)}px` });
    this.#selection.hidden = !from;
    if (!from) return;
    const box = this.#picture.zoomsBothWays ? between(from.x, from.y, x, y) : between(from.x, 0, x, this.element.clientHeight);
    Object.assign(this.#selection.style, { left: `${box.x}px`, top: `${box.y}px`, width: `${box.width}px`, height: `${box.height}px` });
  }

  #release(event) {
    const [from, to] = [this.#dragFrom, this.#place(event)];
    this.#dragFrom = null;
    this.#selection.hidden = true;
    if (from && Math.abs(to.x - from.x) >= LEAST_DRAG) this.#picture.zoom(from, to);
  }
}
