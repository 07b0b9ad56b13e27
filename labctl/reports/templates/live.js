// Asks for the status and for the figures, and swaps each in when it has changed.
const PERIOD_MS = 300;
const GAUGES_PERIOD_MS = 150;
const PATIENCE_MS = 10000;
const GOING_ON = ["running", "paused", "fault", "waiting", "finishing"];
const FINISHED = ["completed", "calibration_limited", "stopped"];
const tab = Math.random().toString(36).slice(2);
const main = document.querySelector("main");
const beingDrawn = main.firstElementChild;
const connection = document.querySelector("#connection");
const progress = document.querySelector("#progress");
let shownTag = "";
let shownProgress = "";

const showsGauges = () => progress.querySelector(".gauges") !== null;
const runStatus = () => progress.querySelector("header")?.dataset.status;
const showsEnd = () =>
  !GOING_ON.includes(runStatus()) && main.querySelector("footer")?.dataset.drawnWhen === (runStatus() ?? null);

async function get(address, options) {
  const response = await fetch(address, { cache: "no-store", ...options });
  if (response.status >= 400) throw new Error(response.statusText);
  return response;
}

async function refreshFigures() {
  if (showsGauges()) {
    // They fill the page, and need no analysis of a journal that grows all day.
    main.replaceChildren(beingDrawn);
    shownTag = "";
    return;
  }
  const response = await get("view", { headers: { "If-None-Match": shownTag } });
  if (response.status === 304) return;
  const fresh = document.createElement("div");
  fresh.innerHTML = await response.text();
  // Figures that are decoded first neither flicker nor move the page.
  await Promise.allSettled([...fresh.querySelectorAll("img")].map((image) => image.decode()));
  main.replaceChildren(...fresh.children);
  shownTag = response.headers.get("ETag");
}

async function followFigures() {
  await refreshFigures().catch(() => {}); // followStatus tells of a lost connection
  setTimeout(followFigures, PERIOD_MS);
}

function showCutOff() {
  if (!connection.hidden || (showsEnd() && FINISHED.includes(runStatus()))) return;
  connection.querySelector("time").textContent = new Date().toTimeString().slice(0, 8);
  connection.hidden = false;
  if (GOING_ON.includes(runStatus())) {
    progress.querySelector(".status").textContent = "cut off";
    progress.querySelector(".reason").textContent = "";
    shownProgress = "";
  }
}

// Drawing the figures can take seconds, so the status does not wait for them.
async function followStatus() {
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const html = await (await get(`progress?tab=${tab}&ended=${showsEnd()}`, { signal })).text();
    if (html !== shownProgress) progress.innerHTML = shownProgress = html;
    connection.hidden = true;
  } catch {
    showCutOff();
  }
  main.hidden = showsGauges();
  setTimeout(followStatus, showsGauges() ? GAUGES_PERIOD_MS : PERIOD_MS);
}

followStatus().then(followFigures);
