// Light or dark: the system's choice until the user makes another.

import { Remembered } from "./storage.js";

const chosen = new Remembered("localStorage", "theme");
const systemDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const colours = new Map();

export function startTheme() {
  systemDark.addEventListener("change", apply);
  apply();
}

export function switchTheme() {
  const next = root.dataset.theme === "dark" ? "light" : "dark";
  chosen.set(next === systemTheme() ? null : next);
  apply();
}

/** A colour of theme.css as #rrggbb, for drawing on a canvas. */
export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(root).getPropertyValue(`--${name}`).trim());
  return colours.get(name);
}

function systemTheme() {
  return systemDark.matches ? "dark" : "light";
}

function apply() {
  root.dataset.theme = chosen.value ?? systemTheme();
  colours.clear();
  dispatchEvent(new Event("themechange"));
}
