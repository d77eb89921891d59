// The Why view. The sentences come from the controller.
"use strict";

function whyCards(why, status) {
  if (!why) return card("Why", empty("There is no plan for the present step yet."));
  const pumps = why.pumps.toSorted((a, b) => b.running - a.running).map((pump) => (
    card([`Pump ${pump.pump} `, badge(pump.running ? "Running" : "Resting", pump.running ? "good" : "")],
      pump.running && el("p", `${pump.doing}.`), bullets(pump.reasons))));
  const binding = bullets([...(why.binding ?? []), ...why.margins]) ||
    el("p", why.binding ? "No limit is reached in this step. A margin kept inside one may still shape the plan." : "This plan's method does not say.");
  return [
    el("div", el("h2", `The plan for ${dayTime(why.start)} to ${hourMinute(why.end)}`),
      status.mode !== "commanding" && note("This daemon is not in command: this is what it would do.")),
    el("div.columns.even",
      why.broken.length > 0 && card(["Limits that the plan breaks ", badge(String(why.broken.length), "bad")], bullets(why.broken)),
      card("Limits that bind", binding, why.binding_later.length > 0 && [el("h3", "Later in the plan"), bullets(why.binding_later)]),
      why.feeder.length > 0 && card("Feeder", bullets(why.feeder))),
    el("div.columns.even", pumps),
  ];
}

class WhyView {
  element = el("div.stack");

  async refresh(status) {
    const why = await api("why");
    refill(this.element, [why, status.mode], () => whyCards(why, status));
  }
}
