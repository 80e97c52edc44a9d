// What has been done about an alarm, and what the token may do next.

import { button, el, field, openDialog, select, setText } from "../dom.js";
import { duration } from "../format.js";
import { asProblem, plantPath, Problem, request } from "../service/api.js";
import { timestamp } from "../time.js";
import { alarmSubject } from "../views/health.js";

const HOUR = 3600;
const SHELF_SECONDS = [HOUR / 4, HOUR, 4 * HOUR, 8 * HOUR, 24 * HOUR, 7 * 24 * HOUR];
// `right` is what the grant must allow, and `states` are those of the alarm in which the action makes sense.
const ACTIONS = [
  {
    label: "Acknowledge",
    route: "acknowledge",
    right: "acknowledge",
    states: ["unacknowledged", "cleared"],
    effect: "This tells everyone that you have seen it. If its level rises, it must be acknowledged again.",
  },
  {
    label: "Shelve",
    route: "shelve",
    right: "shelve",
    states: ["unacknowledged", "acknowledged", "cleared"],
    effect:
      "It is not counted and sends no notifications, even if it ends and returns, unless its level rises.",
  },
  {
    label: "Unshelve",
    route: "unshelve",
    right: "shelve",
    states: ["shelved"],
    effect: "It counts and sends notifications again.",
  },
];

/** Who has acknowledged or shelved it, when, and with what comment. */
export function handling({ state, acknowledged, shelved }) {
  const grown = state === "unacknowledged" ? ", before it grew" : "";
  return [
    acknowledged &&
      deed(`Acknowledged by ${acknowledged.by} at ${timestamp(acknowledged.at)}${grown}`, acknowledged),
    state === "shelved" && deed(`Shelved by ${shelved.by} until ${timestamp(shelved.until)}`, shelved),
  ].filter(Boolean);
}

export function actionButtons(fleet, plantId, alarm) {
  return ACTIONS.filter(({ right, states }) => fleet.may(right) && states.includes(alarm.state)).map(
    (action) => button(action.label, () => ask(fleet, plantId, alarm, action)),
  );
}

function deed(text, { comment }) {
  return comment ? `${text}: “${comment}”` : `${text}.`;
}

function ask(fleet, plantId, alarm, { label, route, effect }) {
  const comment = el("input", { maxlength: 1000, autofocus: true, placeholder: "Optional" });
  const lengths = SHELF_SECONDS.map((seconds) => [seconds, duration(seconds)]);
  const length = route === "shelve" ? select(lengths, HOUR) : null;
  const problem = el("p.error", { role: "alert" });
  const confirm = el("button.primary", label);

  async function submit(event) {
    event.preventDefault();
    confirm.disabled = true;
    const body = JSON.stringify({
      comment: comment.value.trim(),
      seconds: length ? Number(length.value) : undefined,
    });
    const path = `${plantPath(plantId)}/alarms/${encodeURIComponent(alarm.id)}/${route}`;
    const answer = await request(path, { method: "POST", body }).catch(asProblem);
    confirm.disabled = false;
    if (answer instanceof Problem) return setText(problem, answer.message);
    dialog.close();
    fleet.refresh();
  }

  const form = el(
    "form",
    { onsubmit: submit },
    el("p", el("strong", `${plantId}: `), `${alarmSubject(alarm)}.`),
    el("p.note", effect),
    length && field("For", length),
    field("Comment", comment),
    problem,
    el(
      "div.tools",
      button("Cancel", () => dialog.close()),
      confirm,
    ),
  );
  const dialog = openDialog(`${label} the alarm`, form);
}
