// The console works without this file. It adds live updates, copy buttons and a search of customers.
"use strict";

const main = document.querySelector("main");
const byId = (id) => document.getElementById(id);
const parse = (html) => new DOMParser().parseFromString(html, "text/html");

// Each region as the server last sent it. One that it sends again unchanged is left alone.
const served = new Map([...main.querySelectorAll("[data-live]")].map((r) => [r.id, r.innerHTML]));
let etag = "";

function update(next) {
  main.dataset.seconds = next.querySelector("main").dataset.seconds;
  for (const fresh of next.querySelectorAll("[data-live]")) {
    if (served.get(fresh.id) === fresh.innerHTML) continue;
    served.set(fresh.id, fresh.innerHTML);
    const region = byId(fresh.id);
    const focused = region.contains(document.activeElement) ? document.activeElement : null;
    const opened = [...region.querySelectorAll("details[open]")].map((details) => details.id);
    region.replaceChildren(...fresh.childNodes);
    for (const id of opened) byId(id)?.setAttribute("open", "");
    if (focused) twinOf(focused, region)?.focus({ preventScroll: true });
  }
  embedOutput();
}

function twinOf(old, region) {
  if (old.id) return byId(old.id);
  return [...region.querySelectorAll("a")].find((link) => link.href === old.href);
}

async function poll() {
  if (!document.hidden) {
    try {
      const reply = await fetch(main.dataset.address, {
        headers: { "If-None-Match": etag },
        redirect: "manual",
        signal: AbortSignal.timeout(15000),
      });
      // The page stays, since it may show a link that is not shown again.
      if (reply.type === "opaqueredirect") {
        return warn("Your session has ended, so this page is out of date. Reload it to sign in.");
      }
      if (reply.ok) {
        update(parse(await reply.text()));
        etag = reply.headers.get("ETag") ?? "";
      } else if (reply.status !== 304) throw new Error(reply.statusText);
      warn("");
    } catch {
      warn("This page has lost touch with the server, and is trying again.");
    }
  }
  setTimeout(poll, document.hidden ? 1000 : main.dataset.seconds * 1000);
}

function warn(text) {
  byId("offline").textContent = text;
}

// If this fails, the link to the output's own page is still there.
async function embedOutput() {
  const link = main.querySelector("a[data-embed]");
  if (!link) return;
  delete link.dataset.embed;
  try {
    const reply = await fetch(link.href, { signal: AbortSignal.timeout(60000) });
    const output = parse(await reply.text()).getElementById("output");
    if (output) link.closest("section").replaceWith(output);
  } catch {}
}

async function copy(button) {
  const text = byId(button.dataset.copy).textContent;
  button.dataset.label ??= button.textContent;
  try {
    await navigator.clipboard.writeText(text);
    button.textContent = "Copied";
  } catch {
    // There is no clipboard API over plain HTTP.
    const source = byId(button.dataset.copy);
    source.hidden = false;
    getSelection().selectAllChildren(source);
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  }
  setTimeout(() => (button.textContent = button.dataset.label), 2000);
}

function showCustomers() {
  const wanted = byId("find")?.value.trim().toLowerCase() ?? "";
  const boxes = [...byId("customers").querySelectorAll("input")];
  // One that is ticked stays in sight, since it will be asked.
  for (const box of boxes) {
    box.parentElement.hidden = !box.checked && !box.value.toLowerCase().includes(wanted);
  }
  const ticked = boxes.filter((box) => box.checked).length;
  if (byId("ticked")) byId("ticked").textContent = ticked ? `(${ticked})` : "";
}

main.addEventListener("click", ({ target }) => target.dataset.copy && copy(target));
if (byId("customers")) {
  byId("ask").addEventListener("input", showCustomers);
  // Enter in the search box must not send the form.
  byId("find")?.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  showCustomers();
}
document.documentElement.classList.add("scripted");
if (main.dataset.address) {
  // On the page that a form brought, a reload then does not send the form again.
  if (byId("link")) history.replaceState(null, "", main.dataset.address);
  setTimeout(poll, main.dataset.seconds * 1000);
}
embedOutput();
