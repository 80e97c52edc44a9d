// The plots of the chosen signals, states and inputs. The address says which, and over what span.

import { Pacer } from "../charts/pacer.js";
import { button, card, el, fill, fillIfChanged, setText } from "../dom.js";
import { duration } from "../format.js";
import { currentRoute, linkWith, remember } from "../route.js";
import { parseTime } from "../time.js";
import { chosenSignals, signalChoices } from "./choice.js";
import { openExport } from "./export.js";
import { Feed } from "./feed.js";
import { Loader } from "./loader.js";
import { openPicker } from "./picker.js";
import { Readings } from "./readings.js";
import { SignalPlot } from "./signal-plot.js";
import { Span } from "./span.js";
import { SpanEvents } from "./span-events.js";
import { TimeAxis } from "./time-axis.js";
import { TimeBar } from "./time-bar.js";
import { Truth } from "./truth.js";

const HINT = "Drag to pan. To zoom: Ctrl and the wheel, Shift and drag, a double click, or two fingers.";
const TONES = { failed: "warn", pending: "warn", damaged: "bad", expired: "idle", unborn: "idle" };

export class EstimatesPanel {
  #model;
  #axis;
  #signals = [];
  #alarms = [];
  #session = null;
  #feed = null;
  #loader = null;
  /** Resolves when the loader's last read has ended. */
  #reading = null;
  /** What the last loader read stays on the screen until the next has something to put in its place. */
  #earlierSource = null;
  #truth = null;
  #plots = new Map();
  #timeBar;
  #readings;
  #events;
  #grid = el("div.plots.perishable", { onkeydown: (event) => this.#axis.onKey(event) });
  #legend = el("ul.legend");
  #lesson = el("p.note.lesson");
  #loading = el("span.note.loading", { role: "status" });
  #notices = el("div.notices", { role: "status" });
  #pacer = new Pacer(() => this.#draw());

  constructor(model) {
    this.#model = model;
    this.#axis = new TimeAxis(model, {
      now: () => this.#feed?.latest?.t,
      onPreview: () => this.#pacer.request(),
      onGo: (span, choices) => this.#go(span, choices),
    });
    this.#timeBar = new TimeBar(model, this.#axis);
    this.#readings = new Readings(model.groups, () => this.#feed.findRow().then(() => this.#pacer.request()));
    this.#events = new SpanEvents(model, () => this.#pacer.request());
    const choose = button("Choose signals", () =>
      openPicker(this.element, model, this.#signals, (chosen) => this.#choose(chosen)),
    );
    const tools = [this.#loading, this.#legend, choose, button("Export", () => this.#export())];
    const body = [this.#timeBar.element, this.#lesson, this.#notices, this.#grid, el("p.note.hint", HINT)];
    this.element = card("Estimates", tools, ...body, this.#events.element, this.#readings.element);
    this.element.classList.add("estimates");
  }

  /** The longest that a healthy plant keeps this panel waiting for a record. */
  get quietSeconds() {
    return 2 * this.#feed.every * this.#model.dt;
  }

  isBehind(status) {
    return this.#feed.isBehind(status);
  }

  /** Resolves when the history of the first span has come, or has failed to. */
  start(session, status, isSimulated) {
    this.#session = session;
    this.#feed = new Feed(session, this.#model, status);
    this.#truth = isSimulated ? new Truth(this.#model.id, () => this.#pacer.request()) : null;
    this.#alarms = status?.alarms ?? [];
    setText(this.#lesson, isSimulated ? lesson(this.#model) : "");
    if (!this.#loader) return this.followAddress();
    // The past has not changed while the page was away.
    const isComplete = !this.#axis.span.isLive && this.#loader.isComplete;
    return isComplete ? this.#feed.listen(this.#axis.span.every) : this.#load();
  }

  followAddress() {
    const { choices } = currentRoute();
    this.#axis.span = Span.fromChoices(this.#model, choices);
    this.#plot(chosenSignals(this.#model, choices, this.#alarms));
    return this.#load();
  }

  /** After each poll of the fleet. */
  refresh(status) {
    const before = this.#feed.latest;
    this.#feed.notice(status);
    this.#alarms = status?.alarms ?? [];
    if (this.#loader.isDue(this.#feed.latest?.t)) this.#read({ isQuiet: true });
    if (this.#axis.span.isLive && this.#feed.latest !== before) this.#pacer.request();
    this.#showCondition();
  }

  add(record) {
    if (record.row.length !== this.#model.rowWidth) return; // It is of another revision.
    this.#feed.add(record);
    this.#loader.source.add(record);
    if (this.#axis.span.isLive) this.#pacer.request();
  }

  close() {
    this.#pacer.stop();
    this.#plot([]);
  }

  /** The address gets the signals too, so that whoever opens it sees the same. */
  #go(span, choices) {
    const address = this.#addressOf(span, choices);
    if (address !== location.hash) history.pushState(null, "", address);
    this.#axis.span = span;
    this.#load();
  }

  #addressOf(span, choices) {
    return linkWith({ ...signalChoices(this.#signals), on: null, hz: null, ...span.choices, ...choices });
  }

  #choose(signals) {
    remember(signalChoices(signals));
    this.#plot(signals);
    this.#read();
  }

  #load() {
    this.#loader?.abort();
    if (this.#loader) this.#earlierSource = this.#source();
    this.#loader = new Loader(this.#model, this.#axis.span, () => this.#pacer.request());
    this.#events.read(this.#axis.span);
    return this.#read();
  }

  #read(options) {
    this.#reading = this.#loader.read(this.#signals, this.#feed, this.#session.signal, options);
    this.#showCondition();
    return this.#reading;
  }

  #source() {
    const { source, isLoading } = this.#loader;
    return (isLoading && source.isEmpty && this.#earlierSource) || source;
  }

  #plot(signals) {
    const before = this.#plots;
    const plotOf = (signal) => before.get(signal) ?? new SignalPlot(signal, this.#model, this.#axis);
    this.#signals = signals;
    this.#plots = new Map(signals.map((signal) => [signal, plotOf(signal)]));
    for (const [signal, plot] of before) if (!this.#plots.has(signal)) plot.close();
    const elements = [...this.#plots.values()].map((plot) => plot.element);
    fill(this.#grid, elements.length ? elements : el("p.blank", "No signal is chosen."));
  }

  get #awaitsFirstFrame() {
    return this.#axis.span.isLive && !this.#feed.latest;
  }

  #draw() {
    const { span, range } = this.#axis;
    const sheet = this.#source().sheet(range, this.#truth);
    const absences = this.#loader.absences(sheet, range);
    const marks = [...sheet.marks, ...absences.filter((absence) => "from" in absence)];
    const moment = parseTime(currentRoute().choices.get("at") ?? "");
    const blank = sheet.firstTime === undefined ? this.#whyBlank() : "";
    for (const plot of this.#plots.values())
      plot.show({ sheet, range, marks, ticks: this.#events.ticks, moment, blank });
    if (!span.isTrend && !this.#awaitsFirstFrame) this.#truth?.cover(...range);
    fillIfChanged(this.#legend, sheet.legend, ([key, label]) => el(`li.key.${key}`, label));
    this.#showNotices(absences);
    this.#showCondition();
  }

  /** All but the plots, which are costly to draw. */
  #showCondition() {
    const inAlarm = this.#axis.span.isLive ? this.#alarms.map(({ input }) => input) : [];
    for (const [{ name }, plot] of this.#plots) plot.showAlarm(inAlarm.includes(name));
    this.#readings.show(this.#feed.row);
    this.element.classList.toggle("past", !this.#axis.span.isLive);
    this.#timeBar.show();
    setText(this.#loading, this.#loader.isLoading && !this.#awaitsFirstFrame ? "Loading history…" : "");
  }

  #whyBlank() {
    if (this.#awaitsFirstFrame) return "No estimates yet";
    if (this.#loader.isLoading) return "Loading history…";
    if (!this.#loader.isComplete) return "History could not be read";
    return this.#axis.span.isLive ? "No estimates yet" : "No data in this span";
  }

  #showNotices(absences) {
    const objection = Span.objection(currentRoute().choices);
    const notices = absences.map(({ kind, text }) => [kind, TONES[kind], text]);
    if (objection) notices.push(["address", "warn", objection]);
    fillIfChanged(this.#notices, notices, ([kind, tone, text]) =>
      el(
        "p.notice",
        { "data-tone": tone },
        text,
        kind === "failed" && button("Try again", () => this.#read()),
      ),
    );
  }

  #export() {
    // A live span would have moved on by the time that its history had come.
    if (this.#axis.span.isLive && this.#loader.isLoading) this.#axis.toggleLive();
    const { fixed } = this.#axis;
    const range = fixed.range();
    const loader = this.#loader;
    const tabulate = () => (loader.isComplete ? loader.source.sheet(range).table(this.#signals) : null);
    openExport(this.#model, {
      range,
      now: this.#feed.latest?.t ?? Infinity,
      table: loader.isLoading ? this.#reading.then(tabulate) : Promise.resolve(tabulate()),
      href: new URL(this.#addressOf(fixed), location).href,
    });
  }
}

function lesson({ design, dt }) {
  const opening = "This grid is simulated, so the truth is known.";
  if (!design?.lag) return `${opening} Its sensors leave nothing to wait for.`;
  const wait = duration(design.lag * dt);
  if (!design.blind_states.length) return `${opening} Settled estimates also use the next ${wait} of data.`;
  return (
    `${opening} The live estimate misses what has not yet reached the sensors; ${wait} later, ` +
    "the settled estimate has it."
  );
}
