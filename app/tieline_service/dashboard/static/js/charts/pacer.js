// Gathers requests to draw. A machine that draws slowly is asked less often, and a hidden tab never.

const SHORTEST_PAUSE = 100;
const LONGEST_PAUSE = 1000;
const PAUSE_PER_DRAWING = 10;

export class Pacer {
  #draw;
  #isPending = false;
  #isStopped = false;
  #notBefore = 0;

  constructor(draw) {
    this.#draw = draw;
  }

  request() {
    if (this.#isPending) return;
    this.#isPending = true;
    setTimeout(() => requestAnimationFrame(() => this.#run()), this.#notBefore - performance.now());
  }

  stop() {
    this.#isStopped = true;
  }

  #run() {
    if (this.#isStopped) return;
    const began = performance.now();
    this.#isPending = false;
    this.#draw();
    // uPlot paints in a microtask, which is queued ahead of this one.
    queueMicrotask(() => {
      const pause = PAUSE_PER_DRAWING * (performance.now() - began);
      this.#notBefore = began + Math.min(Math.max(pause, SHORTEST_PAUSE), LONGEST_PAUSE);
    });
  }
}
