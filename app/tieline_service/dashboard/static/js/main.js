// Shows the view that the address and the state of the fleet call for.

import { el, fill } from "./dom.js";
import { PlantView } from "./plant/view.js";
import { currentRoute, plantLink } from "./route.js";
import { Fleet } from "./service/fleet.js";
import { startTheme } from "./theme.js";
import { FleetView } from "./views/fleet.js";
import { PAGES } from "./views/pages.js";
import { RegisterDialog } from "./views/register.js";
import { TokenView } from "./views/token.js";
import { TopBar } from "./views/top-bar.js";

const fleet = new Fleet(update);
const main = el("main", { tabindex: -1 });
const register = new RegisterDialog(fleet);
const topBar = new TopBar(fleet, register, main);
let view = null;

function update() {
  // The demo opens on its first plant.
  if (!location.hash && fleet.simulated.length) history.replaceState(null, "", plantLink(fleet.simulated[0]));
  topBar.update();
  register.update();
  if (fleet.state === "locked") {
    if (!(view instanceof TokenView)) show(new TokenView(fleet));
  } else if (fleet.grant && (!view || view instanceof TokenView)) {
    show(viewOf(currentRoute()));
  }
  view?.update();
}

function viewOf({ path, id }) {
  if (id) return new PlantView(fleet, id);
  const page = PAGES.find((each) => each.path === path);
  if (!page) return new FleetView(fleet, register);
  if (page.isAllowed(fleet)) return page.open(fleet);
  return {
    element: el("p.card.blank", `This token may not see the ${page.title.toLowerCase()}.`),
    update() {},
  };
}

function show(next) {
  const isFirst = view === null && !main.hasChildNodes();
  view?.close?.();
  view = next;
  fill(main, view.element);
  (main.querySelector("[data-focus]") ?? (isFirst ? null : main))?.focus({ preventScroll: true });
}

/** A plant's view keeps its connection while the address moves within it. */
function navigate() {
  scrollTo(0, 0);
  if (view instanceof PlantView && view.id === currentRoute().id) view.followAddress();
  else rebuild();
}

function rebuild() {
  view?.close?.();
  view = null;
  update();
}

startTheme();
document.body.append(topBar.element, main, register.element);
addEventListener("hashchange", navigate);
addEventListener("zonechange", rebuild);
topBar.update();
fleet.refresh();
