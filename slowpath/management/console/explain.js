// How one message would be handled now.

import { call } from "./api.js";
import { badge, field, form, h, panel, table } from "./dom.js";

/** @type {(given: URLSearchParams) => import("./dom.js").Page} */
export function explain(given) {
  const steps = table([["Stage", "stage"], ["What happens", (step) => h("pre", {}, step.text)]], "");
  const outcome = h("p", { class: "dim" }, "Nothing is sent. The message meets the tables and the links as they are now.");
  /** @param {import("./api.js").Row} flags */
  const ask = async (flags) => {
    const answer = await call("POST", "explain", { ...flags, called_ssn: flags.called_ssn && Number(flags.called_ssn) });
    outcome.replaceChildren(badge(answer.outcome), ` ${answer.reason || answer.linkset || ""}`);
    steps.show(answer.steps);
  };
  const fields = [
    ["From linkset", "from"], ["Called GT", "called"], ["Called SSN", "called_ssn"], ["Calling GT", "calling"],
    ["MAP operation", "operation"], ["OPC", "opc"], ["DPC", "dpc"], ["Or all of it, in hexadecimal", "hex"],
  ];
  const own = form("Explain", ask, ...fields.map(([label, name]) => field(label, name, { value: given.get(name) || "", size: name === "hex" ? 32 : 14 })));
  if (given.has("hex")) setTimeout(() => own.requestSubmit());
  return { nodes: [panel("The message", 4, own), panel("Its steps", 8, outcome, steps.node)] };
}
