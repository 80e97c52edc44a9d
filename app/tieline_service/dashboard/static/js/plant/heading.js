// A plant's name and status, with a notice for each thing that an operator must know.

import { actionButtons, handling } from "../alarms/actions.js";
import { el, facts, fillIfChanged, nowTag, setText } from "../dom.js";
import { duration, some, UNKNOWN } from "../format.js";
import { timestamp } from "../time.js";
import { moment } from "../views/event-text.js";
import {
  alarmText,
  badge,
  faultTexts,
  healthOf,
  lastFrameText,
  problemText,
  rateText,
  showHealth,
} from "../views/health.js";

const OVERDUE_SECONDS = 5;

export class Heading {
  #fleet;
  #id;
  #badge = badge();
  #description = el("p.note.description");
  #values = { Rate: el("span"), "Last frame": el("span"), Channels: el("span"), "Settles after": el("span") };
  #alarms = el("div.notices", { role: "status" });
  #notices = el("div.notices", { role: "status" });

  constructor(fleet, id) {
    this.#fleet = fleet;
    this.#id = id;
    const title = el("div", el("div.title", el("h1", id), nowTag(), this.#badge), this.#description);
    this.element = el(
      "div.stack",
      el("div.heading", title, facts(Object.entries(this.#values))),
      this.#alarms,
      this.#notices,
    );
  }

  /** `overdue` is the seconds by which the next record is late. Returns whether the plots are stale. */
  show(model, interruption, overdue) {
    const plant = this.#fleet.find(this.#id);
    const status = plant?.status;
    const isOffline = this.#fleet.state !== "online";
    const staleness = isOffline ? null : whyStale(status, interruption, overdue);
    showHealth(this.#badge, healthOf(plant, this.#fleet));
    setText(this.#description, plant?.description ?? "");
    this.element.querySelector(".facts").hidden = !status;
    setText(this.#values.Rate, isOffline ? UNKNOWN : rateText(status));
    setText(this.#values["Last frame"], lastFrameText(status, this.#fleet));
    setText(this.#values.Channels, isOffline ? UNKNOWN : channelText(model, status));
    setText(this.#values["Settles after"], model?.design ? duration(model.design.lag * model.dt) : UNKNOWN);
    this.#showAlarms(status?.alarms ?? [], model?.units);
    const list = [...(staleness ? [["warn", staleness]] : []), ...(model ? notices(model, status) : [])];
    fillIfChanged(this.#notices, list, ([tone, text]) => el("p.notice", { "data-tone": tone }, text));
    return isOffline || staleness !== null;
  }

  /** The figures change too often to rebuild the buttons beside them, so they are edited in place. */
  #showAlarms(alarms, units) {
    const outlines = alarms.map((alarm) => [
      alarm.id,
      alarm.input,
      alarm.state,
      alarm.confirmed,
      handling(alarm),
    ]);
    fillIfChanged(this.#alarms, outlines, (_, index) => this.#alarmNotice(alarms[index]));
    this.#alarms
      .querySelectorAll(".figures")
      .forEach((text, index) => setText(text, alarmText(alarms[index], units)));
  }

  #alarmNotice(alarm) {
    const doubt = alarm.confirmed === false && " Unconfirmed: data are lost or frozen.";
    const text = el(
      "p",
      nowTag(),
      el("span.figures"),
      ", since ",
      moment(this.#id, alarm.since, alarm),
      ".",
      doubt,
    );
    return el(
      "div.notice",
      { "data-tone": { acknowledged: "warn", shelved: "idle" }[alarm.state] ?? "bad" },
      el(
        "div",
        text,
        handling(alarm).map((deed) => el("p.note", deed)),
      ),
      el("div.tools", actionButtons(this.#fleet, this.#id, alarm)),
    );
  }
}

function whyStale(status, interruption, overdue) {
  if (interruption) return `Stale. ${interruption} Reconnecting.`;
  if (status?.health === "silent") {
    return `Stale. The feed is silent: its last frame is stamped ${timestamp(status.t)}.`;
  }
  const isLate = overdue > OVERDUE_SECONDS && !(status?.seq < 0);
  return isLate ? "Stale. Nothing new is arriving." : null;
}

function* notices(model, status) {
  if (!status) return;
  if (status.missing.length) yield ["warn", `Missing from the last frame: ${some(status.missing, 12)}.`];
  if (problemText(status)) yield ["warn", problemText(status)];
  const tooNoisy = model.design?.warnings.find(({ code }) => code === "input_error_large");
  if (tooNoisy) yield ["warn", tooNoisy.message];
  if (status.health === "waiting") {
    yield [
      "idle",
      `Waiting for the first frame. Send frames to /v1/plants/${model.id}/ingest, or run tieline bridge.`,
    ];
  }
}

function channelText(model, status) {
  if (!model?.channels || !(status?.seq >= 0)) return UNKNOWN;
  return `${model.channels - faultTexts(status).length} of ${model.channels}`;
}
