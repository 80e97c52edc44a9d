// Navigation, the state of the connection, and the page's title.

import { button, el, fill, setText } from "../dom.js";
import { ago, count } from "../format.js";
import { currentRoute, FLEET, link, plantLink } from "../route.js";
import { token } from "../service/api.js";
import { switchTheme } from "../theme.js";
import { HEALTH, healthOf } from "./health.js";
import { PAGES } from "./pages.js";
import { zoneSelect } from "./zone.js";

const MOST_TABS = 5;
const CONNECTION = {
  connecting: ["Connecting", "idle"],
  online: ["Connected", "good"],
  offline: ["Reconnecting", "bad"],
  locked: ["Signed out", "idle"],
};

export class TopBar {
  #fleet;
  #tabs = el("nav", { "aria-label": "Views" });
  #tabKey = null;
  #alarmCount = el("span.badge.count");
  #connection = el("span.dot.connection", { role: "status" });
  #outage = el("p.outage", { hidden: true });
  #register;
  #signOut;

  constructor(fleet, registerDialog, main) {
    this.#fleet = fleet;
    this.#register = button("Register plant", () => registerDialog.open());
    this.#signOut = button("Sign out", () => fleet.signOut());
    const brand = el("span.brand", el("img", { src: "dashboard/icon.svg", alt: "" }), "Tieline");
    const theme = button("Theme", switchTheme, { title: "Switch between light and dark" });
    const tools = el("div.tools", this.#connection, zoneSelect(), this.#register, this.#signOut, theme);
    const skip = button("Skip to content", () => main.focus(), { class: "skip" });
    this.element = el("header.top", el("div.bar", skip, brand, this.#tabs, tools), this.#outage);
  }

  update() {
    const fleet = this.#fleet;
    const [label, tone] = CONNECTION[fleet.state];
    setText(this.#connection, label);
    this.#connection.dataset.tone = tone;
    this.#register.hidden = !fleet.may("edit");
    this.#signOut.hidden = !token.value;
    this.#signOut.title = fleet.grant ? `Signed in as ${fleet.grant.name} (${fleet.grant.role})` : "";
    this.#outage.hidden = fleet.state !== "offline";
    const age = fleet.grant ? ` What is shown is stale: it was last updated ${ago(fleet.age)}.` : "";
    setText(this.#outage, fleet.state === "offline" ? `${fleet.problem} Trying again.${age}` : "");
    this.#showTabs();
    this.#showAlarmCount();
    this.#showTitle();
  }

  #showTabs() {
    const fleet = this.#fleet;
    const { id: current, path } = currentRoute();
    const all = fleet.plants.map((plant) => plant.id);
    const ids = all.length <= MOST_TABS ? all : all.filter((id) => id === current);
    const pages = PAGES.filter((page) => page.isAllowed(fleet));
    const key = [pages.length, ...ids].join();
    if (key !== this.#tabKey) {
      this.#tabKey = key;
      fill(
        this.#tabs,
        el("a", { href: FLEET }, "Fleet"),
        pages.map((page) =>
          el("a", { href: link(page.path) }, page.title, page.path === "alarms" && this.#alarmCount),
        ),
        ids.map((id) => el("a.dot", { href: plantLink(id), "data-id": id }, id)),
      );
    }
    for (const tab of this.#tabs.children) {
      const { id } = tab.dataset;
      tab.setAttribute("aria-current", tab.hash === link(path) ? "page" : "false");
      if (id) [tab.title, tab.dataset.tone] = HEALTH[healthOf(fleet.find(id), fleet)[0]];
    }
  }

  /** The open alarms that are not shelved. It is red while any of them waits to be acknowledged. */
  #showAlarmCount() {
    const { alarms, state } = this.#fleet;
    const isKnown = alarms !== null && state === "online";
    const open = isKnown ? alarms.filter((alarm) => alarm.state !== "shelved") : [];
    const waiting = open.filter((alarm) => alarm.state !== "acknowledged");
    setText(this.#alarmCount, isKnown ? String(open.length) : "?");
    this.#alarmCount.dataset.tone = waiting.length ? "bad" : open.length ? "warn" : "idle";
    this.#alarmCount.title = isKnown ? `${open.length} open, ${waiting.length} unacknowledged` : "Not known";
  }

  /** A tab in the background still tells of alarms and outages. */
  #showTitle() {
    const fleet = this.#fleet;
    const alarms = fleet.plants.reduce((sum, plant) => sum + (plant.status?.alarms.length ?? 0), 0);
    const news = fleet.state === "offline" ? "(offline) " : alarms ? `(${count(alarms, "alarm")}) ` : "";
    const { id, path } = currentRoute();
    document.title = `${news}${id ?? PAGES.find((page) => page.path === path)?.title ?? "Fleet"} · Tieline`;
  }
}
