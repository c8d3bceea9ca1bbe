// The page works without this file. It adds live updates, copy buttons and a guard on pastes.
"use strict";

const POLL_MILLISECONDS = 1500;
const PAYLOAD_TYPE = "application/vnd.keyturn.v1+json";
// What a paste with no signature looks like, and the words from which the server names that mistake.
const MISTAKES = [
  [/^$/, ""],
  [/BEGINKEYTURN|ENDKEYTURNSIGNATURE/, "BEGIN KEYTURN SIGNATURE"],
  [/END_KEYTURN/, "END_KEYTURN"],
  [/PUBLICKEY|ssh-ed25519/, "PUBLIC KEY"],
  [/^eyJ|\{"(payload|payloadType|signatures)":/, "BEGIN KEYTURN SIGNATURE"],
  [/^[\w+/]{86}=*$/, "A".repeat(86)],
];
const main = document.querySelector("main");
const privateKey = new RegExp(main.dataset.privateKey);
const byId = (id) => document.getElementById(id);
const isString = (value) => typeof value === "string";
const squeeze = (text) => text.replace(/\s/g, "");

// Each region as the server last sent it. One that it sends again unchanged is left alone.
const served = new Map([...main.querySelectorAll("[data-live]")].map((r) => [r.id, r.innerHTML]));
// Counts forms sent, so that a poll which began earlier cannot undo a form's reply.
let sent = 0;

function replace(region, fresh) {
  const focused = document.activeElement;
  const twin = (old) => old.id && fresh.querySelector(`#${CSS.escape(old.id)}`);
  for (const old of region.querySelectorAll("details, textarea, input")) {
    const next = twin(old);
    if (!next) continue;
    if (old.matches("details")) next.open = old.open;
    else next.replaceWith(old);
  }
  region.replaceChildren(...fresh.childNodes);
  if (focused.id && focused !== document.activeElement) {
    byId(focused.id)?.focus({ preventScroll: true });
  }
}

function show(html, { polled }) {
  const next = new DOMParser().parseFromString(html, "text/html").querySelector("main");
  // A poll can overtake a form's reply, which would then put the page back a step.
  if (!polled && Number(next.dataset.revision) < Number(main.dataset.revision)) return;
  const heading = main.querySelector("h1").textContent;
  main.dataset.version = next.dataset.version;
  main.dataset.revision = next.dataset.revision;
  for (const fresh of next.querySelectorAll("[data-live]")) {
    const region = byId(fresh.id);
    // Only a form's reply knows the terms that were chosen.
    if (polled && fresh.id === "offer" && region.childElementCount) continue;
    if (polled && served.get(fresh.id) === fresh.innerHTML) continue;
    served.set(fresh.id, fresh.innerHTML);
    replace(region, fresh);
  }
  if (main.querySelector("h1").textContent !== heading) scrollTo(0, 0);
}

async function poll() {
  const before = sent;
  try {
    const reply = await fetch(`?seen=${main.dataset.version}`, {
      signal: AbortSignal.timeout(15000),
    });
    if (reply.status === 410) return location.assign(location.pathname);
    if (!reply.ok) throw new Error(reply.statusText);
    const html = await reply.text();
    if (html && before === sent) show(html, { polled: true });
    byId("offline").textContent = "";
  } catch {
    byId("offline").textContent = "This page has lost touch with the server, and is trying again.";
  }
  setTimeout(poll, POLL_MILLISECONDS * (document.hidden ? 4 : 1));
}

function complain(form, text) {
  (form.querySelector("[role=alert]") ?? byId("offline")).textContent = text;
}

function stopPrivateKey(box) {
  if (!privateKey.test(squeeze(box.value))) return false;
  box.value = "";
  complain(
    box.form,
    "That was a PRIVATE key. It has been cleared, and was not sent. " +
      "Paste only the block that begins with BEGIN KEYTURN SIGNATURE.",
  );
  return true;
}

// Words that cannot be base64 are prompts, or a mail program's quoting.
function lastBlock(text) {
  const afterBegin = text.split(/BEGIN\s+KEYTURN\s+SIGNATURE/).at(-1);
  const words = afterBegin.split(/END\s+KEYTURN\s+SIGNATURE/)[0].split(/[\s>-]+/);
  return words.filter((word) => /^[A-Za-z0-9+/=]+$/.test(word)).join("");
}

function envelopeOf(candidate) {
  try {
    const json = candidate.startsWith("{") ? candidate : atob(candidate);
    const { payloadType, payload, signatures: [{ keyid, sig }] } = JSON.parse(json);
    const sound = payloadType === PAYLOAD_TYPE && [payload, keyid, sig].every(isString);
    return sound ? { payloadType, payload, signatures: [{ keyid, sig }] } : null;
  } catch {
    return null;
  }
}

// A paste may hold unreleased output, which can look like anything. So what is sent is an envelope
// of ours, written out afresh, or else none of the paste.
function signatureIn(text) {
  const squeezed = squeeze(text);
  const objects = squeezed.match(/\{[^{}]*\{[^{}]*\}[^{}]*\}/g) ?? [];
  const envelope = [lastBlock(text), ...objects].map(envelopeOf).find(Boolean);
  if (envelope) return JSON.stringify(envelope);
  return MISTAKES.find(([looks]) => looks.test(squeezed))?.[1] ?? "other text";
}

async function send(form) {
  const body = new URLSearchParams(new FormData(form));
  const box = form.elements.paste;
  if (box && stopPrivateKey(box)) return;
  if (box) body.set("paste", signatureIn(box.value));
  try {
    const signal = AbortSignal.timeout(30000);
    const reply = await fetch(location.pathname, { method: "POST", body, signal });
    if (reply.status === 410) return location.assign(location.pathname);
    if (reply.status >= 500) throw new Error(reply.statusText);
    sent += 1;
    if (reply.ok && box) box.value = "";
    show(await reply.text(), { polled: false });
    const problem = main.querySelector("[role=alert]:not(:empty)");
    (problem ?? byId("signing"))?.focus();
    // Focus alone would show the middle of a part that is taller than the screen.
    if (!problem) byId("signing")?.scrollIntoView();
    if (reply.redirected && !byId("grants")?.open) scrollTo(0, 0);
  } catch {
    complain(form, "The server could not be reached. Send it again.");
  }
}

async function copy(button) {
  const source = byId(button.dataset.copy);
  button.dataset.label ??= button.textContent;
  try {
    await navigator.clipboard.writeText(source.textContent);
    button.textContent = "Copied";
  } catch {
    // There is no clipboard API over plain HTTP.
    getSelection().selectAllChildren(source);
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  }
  setTimeout(() => (button.textContent = button.dataset.label), 2000);
}

main.addEventListener("submit", (event) => {
  event.preventDefault();
  send(event.target);
});
main.addEventListener("click", ({ target }) => target.dataset.copy && copy(target));
main.addEventListener("input", ({ target }) => {
  if (target.name === "paste") stopPrivateKey(target);
  // A command made for other terms must not stay there to be copied.
  if (target.form?.id === "form-terms") byId("signing")?.remove();
});
document.documentElement.classList.add("scripted");
setTimeout(poll, POLL_MILLISECONDS);
