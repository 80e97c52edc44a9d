// The lengths of time that the plots offer, which depend on the plant's rate.

const SECONDS = [0.01, 0.1, 1, 5, 15, 30, 60, 300, 900, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400];
const [FEWEST_FRAMES, USUAL_FRAMES, MOST_FRAMES] = [50, 800, 60_000];
// A longer window is thinned by the service, so no window costs more than this many points.
const MOST_POINTS = 1800;

export function windowsFor(dt) {
  const fitting = SECONDS.filter((seconds) => seconds >= FEWEST_FRAMES * dt && seconds <= MOST_FRAMES * dt);
  return (fitting.length ? fitting : [USUAL_FRAMES * dt]).map((seconds) => {
    const frames = Math.round(seconds / dt);
    return { seconds, frames, every: Math.ceil(frames / MOST_POINTS) };
  });
}

/** Long enough that most of what it shows has settled. */
export function usualWindow(windows, lag) {
  const wanted = Math.max(USUAL_FRAMES, 4 * lag);
  const distance = ({ frames }) => Math.abs(Math.log(frames / wanted));
  return windows.reduce((best, each) => (distance(each) < distance(best) ? each : best));
}
