// Asks for the view and for the progress, and swaps each in when it has changed.
const PERIOD_MS = 500;
const GAUGES_PERIOD_MS = 150;
const main = document.querySelector("main");
const connection = document.querySelector("#connection");
const progress = document.querySelector("#progress");
let shownTag = "";

const showsGauges = () => progress.querySelector(".gauges") !== null;

async function refresh() {
  if (showsGauges()) return; // they fill the page, and need no analysis of a journal that grows all day
  const response = await fetch("view", { cache: "no-store", headers: { "If-None-Match": shownTag } });
  if (response.status === 304) return;
  if (!response.ok) throw new Error(response.statusText);
  const fresh = document.createElement("div");
  fresh.innerHTML = await response.text();
  // Figures that are decoded first neither flicker nor move the page.
  await Promise.allSettled([...fresh.querySelectorAll("img")].map((image) => image.decode()));
  main.replaceChildren(...fresh.children);
  shownTag = response.headers.get("ETag");
}

async function follow() {
  try {
    await refresh();
    connection.textContent = "";
  } catch {
    const status = main.querySelector("header")?.dataset.status;
    const ended = status && status !== "running";
    connection.textContent = ended
      ? ""
      : "This view has stopped updating. That does not affect the run; labctl watch shows it again.";
  }
  setTimeout(follow, PERIOD_MS);
}

// Drawing the figures can take seconds, so the progress does not wait for them.
async function followProgress() {
  try {
    progress.innerHTML = await (await fetch("progress", { cache: "no-store" })).text();
  } catch {
    progress.replaceChildren();
  }
  main.hidden = showsGauges();
  setTimeout(followProgress, showsGauges() ? GAUGES_PERIOD_MS : PERIOD_MS);
}

followProgress().then(follow);
