// The Operate view. The token is kept only in this page's memory.
"use strict";

const CONSEQUENCES = {
  pause: "The setpoints are withdrawn, and every device returns to its local controls until someone resumes.",
  resume: "The controller plans again and takes command of the devices.",
  "out-of-service": "The pump is commanded off, and plans do without it. This is no lock-out: local control can still start it.",
  "in-service": "Plans may start the pump again at once.",
  hold: "The device is given this setpoint, and plans work around it.",
  release: "Plans may change this setpoint again at once.",
};

class Confirmation {
  #order;
  #title = el("h2");
  #consequence = el("p");
  #author = el("input", { name: "author", required: true, maxLength: 200, autocomplete: "username" });
  #token = el("input", { name: "token", type: "password", autocomplete: "current-password" });
  #refusal = el("p.banner.bad", { role: "alert" });
  #confirm = el("button.primary", "Confirm");
  element = el("dialog", el("form", { onsubmit: (event) => this.#send(event) },
    this.#title, this.#consequence, field("Your name, for the audit trail", this.#author), field("Token", this.#token), this.#refusal,
    el("div.controls", el("button", { type: "button", onclick: () => this.element.close() }, "Cancel"), this.#confirm)));

  ask(order) {
    this.#order = order;
    fill(this.#title, `${actionText(order)}?`);
    fill(this.#consequence, CONSEQUENCES[order.action]);
    this.#refusal.hidden = true;
    this.element.showModal();
  }

  async #send(event) {
    event.preventDefault();
    this.#confirm.disabled = true;
    try {
      const headers = { "Content-Type": "application/json", Authorization: `Bearer ${this.#token.value.replace(/[^!-~]/g, "")}` };
      await api("actions", { method: "POST", headers, body: JSON.stringify({ ...this.#order, author: this.#author.value }) });
      this.element.close();
    } catch (error) {
      fill(this.#refusal, error.message).hidden = false;
    }
    this.#confirm.disabled = false;
  }
}

class OperateView {
  #confirmation = new Confirmation();
  #now;
  #control = el("div");
  #pumps = el("div");
  #holds = el("div");
  #audit = el("div");
  #signal = offer(el("select", { onchange: () => this.#describeValue() }), site.holdable.map(({ signal }) => [signal, deviceName(signal)]));
  #valueLabel = el("span");
  #value = el("input", { type: "number", step: "any", required: true });
  #hours = el("input", { type: "number", step: "any", min: 0.1, max: 8760, value: 2, required: true });
  element = el("div.columns",
    el("div.stack",
      card("Control", this.#control),
      site.holdable.length > 0 && card("Hold a setpoint", el("form.controls", { onsubmit: (event) => this.#hold(event) },
        field("Device", this.#signal), field(this.#valueLabel, this.#value), field("For (hours)", this.#hours), el("button", "Hold…")), this.#holds),
      site.nodes.length > 0 && card("Pumps", this.#pumps)),
    card("Audit trail", this.#audit, this.#confirmation.element));

  constructor() {
    if (site.holdable.length) this.#describeValue();
  }

  showStatus({ time, paused, out_of_service: outOfService, holds }) {
    this.#now = Date.parse(time);
    const button = (label, action, subject = "") => el("button", { onclick: () => this.#confirmation.ask({ action, subject }) }, label);
    refill(this.#control, paused, () => [
      el("p", paused ? "Control is paused: the devices are on their local controls." : "Pausing hands every device back to its local controls."),
      paused ? button("Resume…", "resume") : button("Pause…", "pause"),
    ]);
    const pumps = site.holdable.map(({ signal }) => parts(signal)).filter(({ kind }) => kind === "pump").map(({ id }) => id);
    refill(this.#pumps, outOfService, () => table([
      ["Pump", (pump) => pump],
      ["State", (pump) => (outOfService.includes(pump) ? badge("Out of service", "warn") : badge("In service", "good"))],
      ["", (pump) => (outOfService.includes(pump) ? button("Put in service…", "in-service", pump) : button("Take out…", "out-of-service", pump)), "number"],
    ], pumps, "The site commands no pump."));
    refill(this.#holds, holds, () => holds.length > 0 && table([
      ["Held", (hold) => deviceName(hold.signal)],
      ["At", (hold) => reading(hold.signal, hold.value), "number"],
      ["Until", (hold) => dayTime(hold.until)],
      ["", (hold) => button("Release…", "release", hold.signal), "number"],
    ], holds));
  }

  async refresh() {
    const actions = await api("actions");
    refill(this.#audit, actions, () => actionTable(actions));
  }

  #describeValue() {
    const { signal, low, high, can_be_zero: canBeZero, quantity } = site.holdable.find((each) => each.signal === this.#signal.value);
    const { label, factor } = unitOf(signal);
    const range = low === high ? number(low * factor) : `${number(low * factor)} to ${number(high * factor)}`;
    const allowed = `${canBeZero && low > 0 ? "0, or " : ""}${range} ${label}`;
    fill(this.#valueLabel, parts(signal).quantity === "open" ? "1 open, 0 closed" : `Value (${quantity ? label : allowed})`);
  }

  #hold(event) {
    event.preventDefault();
    const subject = this.#signal.value;
    const value = Number((this.#value.valueAsNumber / unitOf(subject).factor).toPrecision(12));
    this.#confirmation.ask({ action: "hold", subject, value, until: new Date(this.#now + 3600e3 * this.#hours.valueAsNumber).toISOString() });
  }
}
