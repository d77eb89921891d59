// Numbers in the site's units, and times in its zone, whatever the browser's.
"use strict";

const MISSING = "–";
let site; // as /api/site gives it
let zoneClock;
const offsets = new Map(); // by quarter of an hour, since asking Intl is slow
const formatters = new Map();
const byName = new Intl.Collator("en", { numeric: true }).compare;

function useSite(outline) {
  site = { ...outline, tanks: outline.tanks.toSorted((a, b) => byName(a.id, b.id)) };
  zoneClock = new Intl.DateTimeFormat("en-US", { timeZone: site.timezone, timeZoneName: "longOffset" });
}

/** How many milliseconds the site's wall clock is ahead of UTC. */
function zoneOffset(moment) {
  const quarter = Math.floor(moment / 900e3);
  if (!offsets.has(quarter)) {
    const [, sign, hours = 0, minutes = 0] = zoneClock.format(moment).match(/([+−-])(\d\d):(\d\d)/) ?? [];
    offsets.set(quarter, (sign === "+" ? 1 : -1) * (60 * hours + Number(minutes)) * 60e3);
  }
  return offsets.get(quarter);
}

/** Like "2026-07-13T06:00:00" on the site's wall clock. */
function wallTime(time) {
  const moment = new Date(time).getTime();
  return new Date(moment + zoneOffset(moment)).toISOString().slice(0, 19);
}

/** Making one takes far longer than using it, and a year's table uses thousands. */
function formatter(Kind, locale, options) {
  const key = JSON.stringify(options);
  if (!formatters.has(key)) formatters.set(key, new Kind(locale, options));
  return formatters.get(key);
}

function calendar(day, parts) {
  return formatter(Intl.DateTimeFormat, "en-GB", { timeZone: "UTC", ...parts }).format(new Date(`${day}T12:00Z`)).replace(",", "");
}

const hourMinute = (time) => (time ? wallTime(time).slice(11, 16) : MISSING);
const dayName = (day) => calendar(day, { weekday: "short", day: "numeric", month: "short" });
const fullDay = (day) => calendar(day, { day: "numeric", month: "short", year: "numeric" });
const dayTime = (time) => (time ? `${dayName(wallTime(time).slice(0, 10))} ${hourMinute(time)}` : MISSING);
const fullTime = (time) => `${fullDay(wallTime(time).slice(0, 10))} ${hourMinute(time)}`;

function duration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
  if (whole < 60) return `${whole} s`;
  return whole < 5400 ? `${Math.round(whole / 60)} min` : `${number(whole / 3600, 1)} h`;
}

function number(value, digits = 0) {
  if (value == null) return MISSING;
  const rounded = Number(value.toFixed(digits)) || 0; // so that there is no "−0"
  return formatter(Intl.NumberFormat, "en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits }).format(rounded).replace("-", "−");
}

const compact = (value) => formatter(Intl.NumberFormat, "en-US", { notation: "compact", maximumFractionDigits: 2 }).format(value).replace("-", "−");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const money = (value, digits = 2) => `${number(value, digits)} ${site.currency}`.trim();
const inMoney = (label) => (site.currency ? `${label} (${site.currency})` : label);
const priceUnit = () => (site.currency ? `${site.currency}/MWh` : "per MWh");
const words = (code) => code[0].toUpperCase() + code.slice(1).replace(/[_-]/g, " ");
const costName = (term) => (term === "water" ? "Pumping" : words(term));

/** An id may hold slashes, so only the first and the last divide. */
function parts(signal) {
  const pieces = signal.split("/");
  return { kind: pieces[0], id: pieces.slice(1, -1).join("/"), quantity: pieces.at(-1) };
}

function unitOf(signal) {
  const { quantity } = parts(signal);
  const plain = (label, digits, factor = 1) => ({ label, factor, digits });
  if (quantity === "setting") return { ...site.units[site.holdable.find((each) => each.signal === signal)?.quantity ?? "pressure"], digits: 1 };
  if (quantity === "level_m") return { ...site.units.level, digits: 2 };
  if (quantity === "pressure_m") return { ...site.units.pressure, digits: 1 };
  if (quantity.endsWith("_lps")) return { ...site.units.flow, digits: 1 };
  if (quantity === "speed") return plain("%", 0, 100);
  if (quantity === "price_per_mwh") return plain(priceUnit(), 1);
  const label = { kw: "kW", kwh: "kWh", kvar: "kvar" }[quantity.split("_").at(-1)];
  return label ? plain(label, 0) : plain("", 3);
}

function reading(signal, value) {
  if (value == null) return MISSING;
  const { quantity } = parts(signal);
  if (quantity === "open") return value > 0.5 ? "open" : "closed";
  if (quantity === "speed" && value === 0) return "off";
  const { label, factor, digits } = unitOf(signal);
  return `${number(value * factor, digits)} ${label}`.trim();
}

function deviceName(signal) {
  const { kind, id, quantity } = parts(signal);
  return `${{ pv: "PV", ev: "EV" }[kind] ?? words(kind)} ${id}${quantity === "setting" ? " setting" : ""}`;
}
