// One remembered value. Where the browser forbids storage, it lasts as long as the page.

export class Remembered {
  #area;
  #key;

  /** `area` is "localStorage" or "sessionStorage". Services behind one host keep separate values. */
  constructor(area, name) {
    this.#area = area;
    this.#key = `tieline:${location.pathname}:${name}`;
    try {
      this.value = window[area].getItem(this.#key);
    } catch {
      this.value = null;
    }
  }

  set(value) {
    this.value = value;
    try {
      if (value === null) window[this.#area].removeItem(this.#key);
      else window[this.#area].setItem(this.#key, value);
    } catch {
      // `value` still holds it.
    }
  }
}
