// Gathers requests to draw. A machine that draws slowly is asked less often, and a hidden tab never.

const SHORTEST_PAUSE = 80;
const LONGEST_PAUSE = 500;
const PAUSE_PER_DRAWING = 6;

export class Pacer {
  #draw;
  #isWanted = false;
  #isBusy = false;
  #isStopped = false;

  constructor(draw) {
    this.#draw = draw;
  }

  request() {
    this.#isWanted = true;
    if (this.#isBusy) return;
    this.#isBusy = true;
    requestAnimationFrame(() => this.#run());
  }

  stop() {
    this.#isStopped = true;
  }

  #run() {
    if (this.#isStopped) return;
    const began = performance.now();
    this.#isWanted = false;
    this.#draw();
    // A timer fires once the frame is painted, which without a GPU is most of the cost.
    setTimeout(() => {
      const pause = PAUSE_PER_DRAWING * (performance.now() - began);
      setTimeout(() => this.#rest(), Math.min(Math.max(pause, SHORTEST_PAUSE), LONGEST_PAUSE));
    });
  }

  #rest() {
    this.#isBusy = false;
    if (this.#isWanted) this.request();
  }
}
