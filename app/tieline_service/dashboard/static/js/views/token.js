// Asks for a token.

import { el, setText } from "../dom.js";

export class TokenView {
  #fleet;
  #problem = el("p.error", { role: "alert" });
  #input = el("input", {
    type: "password",
    required: true,
    "data-focus": true,
    autocomplete: "off",
    // Anything else cannot be put in a header.
    pattern: "\\s*[!-~]+\\s*",
    title: "The token, which starts with tl_",
  });

  constructor(fleet) {
    this.#fleet = fleet;
    this.element = el(
      "form.card.prompt",
      { onsubmit: (event) => this.#submit(event) },
      el("h1", "This service needs a token"),
      el("p.note", "An administrator makes one with ", el("code", "tieline token create --role read"), "."),
      el("label.field", "Token", this.#input),
      this.#problem,
      el("button.primary", "Sign in"),
      el("p.note", "It is kept in this tab only, until you sign out or close it."),
    );
  }

  update() {
    setText(this.#problem, this.#fleet.problem);
  }

  async #submit(event) {
    event.preventDefault();
    await this.#fleet.signIn(this.#input.value.trim());
    this.#input.select();
  }
}
