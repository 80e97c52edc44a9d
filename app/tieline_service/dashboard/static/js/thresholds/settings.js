// The thresholds of a plant as an operator reads and types them, and where each is in its document.

import { number } from "../format.js";
import { BANDS } from "../plant/spectra.js";

const OFF = "off";
// The numbers under "alarms". `scale` turns the document's value into the one shown. One that has a rule in
// place of a default takes effect only if it is stated.
const NUMBERS = [
  { key: "alarm_ratio", label: "A warning becomes an alarm at", unit: "× floor" },
  { key: "clear_ratio", label: "An alarm clears below", unit: "% of floor", scale: 100 },
  { key: "hold_off", label: "A cleared alarm stays down for", unit: "s" },
  { key: "low_damping", label: "Damping is low below", unit: "%", scale: 100 },
  { key: "sustain", label: "An oscillation must last", unit: "segments", rule: "3, for bands only" },
  { key: "peak_amplitude", label: "One floor for all inputs", unit: "× input scale", rule: "not used" },
  { key: "peak_prominence", label: "A peak must stand out by", unit: "× density", rule: "not used" },
];

/** A number, or "off" where that is allowed. Empty text stands for the default. */
class Threshold {
  /** `read(alarms)` and `write(alarms, value)` reach into the document. Undefined is unstated, null off. */
  constructor({ field, label, unit, usual, scale = 1, limits, mayBeOff = false, read, write }) {
    Object.assign(this, { field, label, unit, usual, scale, limits, mayBeOff, read, write });
  }

  textIn({ alarms }) {
    const value = this.read(alarms ?? {});
    return value === undefined ? "" : valueText(value, this.scale);
  }

  /** What is wrong with the text, or "". */
  objection(text) {
    if (text === "" || (this.mayBeOff && text.toLowerCase() === OFF)) return "";
    const { minimum, exclusiveMinimum, maximum, type } = this.limits;
    const value = this.#parse(text);
    const shown = (limit) => valueText(limit, this.scale);
    if (!Number.isFinite(value)) {
      return `Type a number such as 2.5${this.mayBeOff ? `, or ${OFF}` : ""}. Empty means the default.`;
    }
    if (type === "integer" && !Number.isInteger(value)) return "Type a whole number.";
    if (value < minimum) return `It must be ${shown(minimum)} or more.`;
    if (value <= exclusiveMinimum) return `It must be above ${shown(exclusiveMinimum)}.`;
    return value > maximum ? `It must be ${shown(maximum)} or less.` : "";
  }

  putIn(plant, text) {
    const value = text === "" ? undefined : text.toLowerCase() === OFF ? null : this.#parse(text);
    this.write((plant.alarms ??= {}), value);
  }

  #parse(text) {
    return Number((Number(text) / this.scale).toPrecision(15));
  }
}

export const DESCRIPTION = {
  field: "description",
  label: "Description",
  textIn: (plant) => plant.description ?? "",
  objection: () => "",
  putIn: (plant, text) => (plant.description = text),
};

export const ENABLED = {
  field: "alarms.enabled",
  label: "Alarms",
  options: ["on", OFF],
  textIn: (plant) => (plant.alarms?.enabled === false ? OFF : "on"),
  objection: () => "",
  putIn: (plant, text) => ((plant.alarms ??= {}).enabled = text !== OFF),
};

/** `schema` describes the keys under "alarms", with their defaults and limits. */
export function generalThresholds(schema) {
  return [
    ...NUMBERS.map((each) => numberThreshold(each, schema[each.key])),
    ...bandThresholds(schema.band_rms),
  ];
}

/** The floors `byUnit` and `bySignal`, of all that is watched or stated. `floors` are those in force. */
export function floorThresholds(plant, floors) {
  const units = [...new Set(floors.map(({ unit }) => unit).filter(Boolean))];
  const listed = [...units, ...floors.map(({ signal }) => signal)];
  const others = Object.keys(plant.alarms?.floors ?? {}).filter((name) => !listed.includes(name));
  return {
    byUnit: units.map((unit) => floorThreshold(unit, `Every signal in ${unit}`, unit, "by signal")),
    bySignal: [
      ...floors.map((each) => floorThreshold(each.signal, each.signal, each.unit, usualFloor(each, plant))),
      ...others.map((name) => floorThreshold(name, name, plant.units?.[name] ?? "", "by kind")),
    ],
  };
}

function usualFloor(signal, plant) {
  const ofUnit = new Map(Object.entries(plant.alarms?.floors ?? {})).get(signal.unit);
  if (ofUnit !== undefined) return `as all in ${signal.unit}`;
  return signal.default == null ? "by kind" : number(signal.default);
}

function numberThreshold({ key, rule, ...looks }, limits) {
  return new Threshold({
    ...looks,
    field: `alarms.${key}`,
    usual: rule ?? valueText(limits.default, looks.scale),
    limits,
    read: (alarms) => alarms[key],
    write: (alarms, value) => (alarms[key] = value),
  });
}

/** The four share one list, so one that is at its default reads as unstated. */
function bandThresholds({ default: usual }) {
  return BANDS.map(
    (band, index) =>
      new Threshold({
        field: `alarms.band_rms[${index}]`,
        label: `RMS limit, ${band}`,
        unit: "× input scale",
        usual: valueText(usual[index]),
        limits: { exclusiveMinimum: 0 },
        mayBeOff: true,
        read: ({ band_rms: limits = usual }) => (limits[index] === usual[index] ? undefined : limits[index]),
        write: (alarms, value = usual[index]) =>
          (alarms.band_rms = (alarms.band_rms ?? usual).with(index, value)),
      }),
  );
}

function floorThreshold(name, label, unit, usual) {
  return new Threshold({
    field: `alarms.floors.${name}`,
    label,
    unit,
    usual,
    limits: { exclusiveMinimum: 0 },
    mayBeOff: true,
    read: ({ floors = {} }) => (Object.hasOwn(floors, name) ? floors[name] || null : undefined),
    write: (alarms, value) => (alarms.floors = { ...alarms.floors, [name]: value === null ? false : value }),
  });
}

/** Every digit that was typed, and none that scaling adds. */
function valueText(value, scale = 1) {
  return value === null ? OFF : String(Number((value * scale).toPrecision(15)));
}
