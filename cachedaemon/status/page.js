// Talking to the daemon, and the frame that both pages share.

import { h, patch, plain } from "./elements.js";

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const TOKEN_KEY = `cachedaemon token ${location.pathname}`;

export const $ = (id) => document.getElementById(id);
const main = document.querySelector("main");

class Refusal extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

/** GETs from the daemon, or POSTs if there is a body. Throws an error that people can read. */
export async function ask(path, body) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  let response;
  try {
    response = await fetch(`api/${path}`, {
      method: body ? "POST" : "GET",
      body: body && JSON.stringify(body),
      headers,
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    if (response.ok) return await response.json();
  } catch {
    throw new Error("The daemon does not answer");
  }
  if (response.status >= 500) throw new Error(`The daemon does not answer (${response.status})`);
  throw new Refusal(response.status, await response.text());
}

/** Draws the daemon's status while the page is in view. Returns a function that does so now. */
export function watch(query, draw) {
  let timer, heardAt;
  let turn = 0;

  async function refresh() {
    clearTimeout(timer);
    const mine = ++turn;
    const start = performance.now();
    const status = await ask(`status?${new URLSearchParams(query)}`).catch((error) => error);
    if (mine !== turn) return;
    if (status.status === 401) return askForToken();
    // A daemon that is slow to answer is busy, and is asked less often.
    const pause = Math.min(Math.max(POLL_MS, 10 * (performance.now() - start)), 5 * POLL_MS);
    timer = setTimeout(() => document.hidden || refresh(), pause);
    const failed = status instanceof Error;
    main.classList.toggle("stale", failed);
    $("unreachable").hidden = !failed;
    if (failed) {
      const age = heardAt ? ` What you see is from ${heardAt.toLocaleTimeString()}.` : "";
      patch($("unreachable"), `${status.message}. Trying again.${age}`);
      return setCondition("Unreachable", "bad");
    }
    heardAt = new Date();
    $("sign-in").hidden = true;
    main.hidden = false;
    const troubles = status.stats.troubles;
    patch($("troubles"), troubles.map((text) => h("p", { class: "notice warn" }, plain(text))));
    draw(status);
  }

  function signInByLink() {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (token) {
      keepToken(token);
      history.replaceState(null, "", location.pathname + location.search);
    }
    refresh();
  }

  $("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    keepToken($("token").value);
    $("token").value = "";
    refresh();
  });
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  window.addEventListener("hashchange", signInByLink);
  signInByLink();
  return refresh;
}

function keepToken(text) {
  // A header cannot hold other characters, and no token does.
  sessionStorage.setItem(TOKEN_KEY, text.trim().replace(/[^!-~]/g, "?"));
}

function askForToken() {
  main.hidden = $("unreachable").hidden = true;
  $("sign-in").hidden = false;
  $("wrong-token").hidden = !sessionStorage.getItem(TOKEN_KEY);
  sessionStorage.removeItem(TOKEN_KEY);
  setCondition("Locked", "");
  $("token").focus();
}

export function setTitle(title, subtitle) {
  document.title = `${plain(title)} · cachedaemon`;
  patch($("title"), plain(title));
  patch($("subtitle"), plain(subtitle));
}

export function setCondition(text, tone) {
  $("condition").className = `badge ${tone}`;
  patch($("condition"), text);
}

/** Lets the search box and the pager steer `query`. The key `/` leads to the box. */
export function steerList(query, refresh) {
  let timer;
  $("search").addEventListener("input", () => {
    Object.assign(query, { q: $("search").value, offset: 0 });
    clearTimeout(timer);
    timer = setTimeout(refresh, 120);
  });
  onPress($("pager"), ({ offset }) => {
    query.offset = offset;
    refresh();
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input")) return;
    event.preventDefault();
    $("search").focus();
  });
}

/** Calls `act` with the data attributes of any button pressed inside `parent`. */
export function onPress(parent, act) {
  parent.addEventListener("click", (event) => {
    const button = event.target.closest("button");
    if (button && button.getAttribute("aria-disabled") !== "true") act({ ...button.dataset });
  });
}
