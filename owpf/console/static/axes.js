// An axis is { title, range, ticks(pixels), hasGrid }, where each tick is [value, label].
"use strict";

const MINUTE = 60e3;
const DAY = 1440 * MINUTE;
const TIME_STEPS = [...[1, 5, 15, 30, 60, 120, 180, 360, 720].map((each) => each * MINUTE), ...[1, 2, 7, 14, 28, 91, 364].map((each) => each * DAY)];

const extent = (values) => values.reduce(([low, high], each) => (each == null ? [low, high] : [Math.min(low, each), Math.max(high, each)]), [Infinity, -Infinity]);
const padded = ([low, high], room) => [low - room, high + room];

function multiples([low, high], step) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step);
}

/** With 0 and every value in it. */
function rangeFromZero(values) {
  const [low, high] = extent([0, ...values]);
  const room = 0.06 * (high - low) || 1;
  return [low < 0 ? low - room : 0, high + room];
}

function numberAxis(title, range) {
  const ticks = (pixels) => {
    const least = (range[1] - range[0]) / Math.max(pixels / 24, 2);
    const power = 10 ** Math.floor(Math.log10(least));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
    const digits = Math.max(Math.ceil(-Math.log10(step) - 1e-9), 0);
    return multiples(range, step).map((value) => [value, Math.abs(value) < 1e5 ? number(value, digits) : compact(value)]);
  };
  return { title, range, ticks, hasGrid: true };
}

const voltageAxis = (values) => numberAxis("Voltage (pu)", padded(extent([...site.voltage_limits_pu, ...values]), 0.008));

/** True time, with ticks at round times of the site's wall clock. */
function timeAxis(range) {
  const ticks = (pixels) => {
    const least = (range[1] - range[0]) / Math.max(pixels / (isNarrow() ? 52 : 78), 2);
    const step = TIME_STEPS.find((each) => each >= least) ?? least;
    const onTheWall = multiples(range.map((time) => time + zoneOffset(time)), step);
    const times = new Set(onTheWall.map((wall) => wall - zoneOffset(wall - zoneOffset(wall))));
    const day = (time, parts) => calendar(wallTime(time).slice(0, 10), parts);
    const label = (time) => {
      if (step >= DAY || (isNarrow() && hourMinute(time) === "00:00")) return day(time, { day: "numeric", month: "short" });
      return isNarrow() ? hourMinute(time) : `${day(time, { weekday: "short" })} ${hourMinute(time)}`;
    };
    return [...times].filter((time) => range[0] <= time && time <= range[1]).map((time) => [time, label(time)]);
  };
  return { title: `Time (${site.timezone})`, range, ticks, hasGrid: true };
}

/** Each name is at its index. There are at least `fewest` places, or a few bars would be very wide. */
function categoryAxis(title, names, fewest = 1) {
  const range = padded([0, names.length - 1], 0.5 + Math.max(fewest - names.length, 0) / 2);
  const ticks = (pixels) => {
    const labelWidth = 12 + 7 * extent(names.map((name) => name.length))[1];
    const every = Math.ceil((labelWidth * (range[1] - range[0])) / pixels);
    return names.map((name, index) => [index, name]).filter(([index]) => index % every === 0);
  };
  return { title, range, ticks, hasGrid: false };
}
