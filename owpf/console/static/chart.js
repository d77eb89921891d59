// What every chart has in common.
"use strict";

const COLOURS = {
  blue: "#1668b3", paleBlue: "#9cc3e6", orange: "#d9730d", purple: "#8250b5", green: "#1d8a5a", sun: "#e0a816",
  grey: "#8996a1", red: "#c23b33", ink: "#16232e", muted: "#586875", grid: "#e8edf1",
};

// The console shows its text first, and lets this large script follow.
const plotlyReady = new Promise((resolve) => {
  if (window.Plotly) resolve();
  else document.getElementById("plotly").addEventListener("load", resolve);
});

/** plotly reads some tags in its labels. */
const plotText = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const isNarrow = () => window.innerWidth <= 600;

function axis(title, settings = {}) {
  return { title: { text: plotText(title), standoff: 8, font: { size: 12 } }, ticklabelstandoff: 3, gridcolor: COLOURS.grid, zerolinecolor: "#c4cdd5", ...settings };
}

/** `keys` are [label, colour, optional style]: a CSS border's for a line, or "area". */
function legend(keys) {
  return el("div.legend", keys.map(([label, colour, style = "solid"]) => {
    const swatch = el(style === "area" ? "i.area" : "i");
    Object.assign(swatch.style, { borderColor: colour, borderTopStyle: style === "area" ? "solid" : style });
    return el("span", swatch, label);
  }));
}

function chartBox(height) {
  const box = el("div.chart");
  box.style.height = `${height}px`;
  return box;
}

async function draw(box, traces, layout) {
  await plotlyReady;
  if (!box.isConnected) return;
  const common = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: COLOURS.muted },
    margin: { l: isNarrow() ? 52 : 64, r: 10, t: 8, b: 48 },
    showlegend: false,
    paper_bgcolor: "#fff",
    dragmode: isNarrow() ? false : "zoom", // a finger must be able to scroll the page
    uirevision: "kept",
  };
  await Plotly.react(box, traces, { ...common, ...layout }, { displayModeBar: false, responsive: true, showTips: false });
}

/** A chart listens to the window, and so would outlive its element. */
function discardCharts(within) {
  within.querySelectorAll(".js-plotly-plot").forEach((box) => Plotly.purge(box));
}

/** Takes in the limits and every value, and no more: left to itself, plotly may begin at 0. */
function voltageAxis(traces) {
  const values = [...site.voltage_limits_pu, ...traces.flatMap((trace) => trace.y).filter(Boolean)];
  const range = [Math.min(...values) - 0.008, Math.max(...values) + 0.008];
  return axis("Voltage (pu)", { range, tickformat: ".2f", hoverformat: ".3f", fixedrange: true });
}

function limitLine(y) {
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: COLOURS.red, width: 1, dash: "dot" } };
}
