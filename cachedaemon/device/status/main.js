// The device's page.

import { badge, empty, facts, gauge, h, name, note, pager, patch, plain, savings, table, tile } from "./elements.js";
import { $, ask, onPress, setCondition, setTitle, steerList, watch } from "./page.js";
import { FULL_LEVEL, LINKS, asTyped, clock, count, duration, percent, size } from "./words.js";

/** Why a press never reached the daemon, or was turned down, by path. */
const refusals = new Map();
let shown;

const query = { q: "", folder: "", offset: 0 };
const refresh = watch(query, draw);
steerList(query, refresh);
onPress($("files"), press);
onPress($("trail"), press);
onPress($("transfers"), press);

async function press({ verb, path }) {
  refusals.delete(path);
  if (verb === "remove" && !confirm(`Remove ${plain(path)} from this device?`)) return;
  try {
    if (verb === "browse") Object.assign(query, { folder: path, offset: 0 });
    else if (verb === "open") window.open((await ask(verb, { path })).url, "_blank", "noopener");
    else await ask(verb, { path });
  } catch (error) {
    refusals.set(path, error.message);
    patch($("files"), files(shown));
  }
  refresh();
}

function draw(status) {
  const { stats } = status;
  announce(shown?.gets ?? [], status.gets);
  shown = status;
  setTitle(stats.name || "Device", stats.origin);
  if (!stats.connected) setCondition("No origin", "bad");
  else if (stats.troubles.length) setCondition("Needs attention", "warn");
  else setCondition(...(stats.ready ? ["Ready", "good"] : ["Connecting", "warn"]));
  patch($("tiles"), tiles(status));
  patch($("cache"), cache(stats));
  patch($("savings"), facts(savings(stats.savings)));
  patch($("transfers"), transfers(status));
  $("viewing").hidden = !stats.viewers.length;
  patch($("viewers"), viewers(stats));
  patch($("output"), "Files go to ", name(status.output));
  patch($("trail"), trail());
  patch($("files"), files(status));
  patch($("pager"), pager(status.catalog, "item"));
}

/** Tells screen readers of each file that has just arrived or failed. */
function announce(before, gets) {
  const running = new Set(before.filter((get) => get.state === "running").map((get) => get.path));
  const ended = gets.filter((get) => hasEnded(get) && running.has(get.path));
  if (ended.length) patch($("news"), ended.map((get) => `${plain(get.path)}: ${get.state}. `));
}

const hasEnded = (job) => job.state === "done" || job.state === "failed";

function trail() {
  if (query.q.trim() || !query.folder) return [];
  const names = query.folder.split("/").slice(0, -1);
  return ["Catalog", ...names].map((text, depth) => h("button",
    { "data-verb": "browse", "data-path": names.slice(0, depth).map((each) => `${each}/`).join("") },
    plain(text)));
}

function tiles(status) {
  const { stats } = status;
  const link = {
    multicast: "coded packets, shared with others",
    relay: "coded packets, shared with others",
    https: "on its own, with no coding",
  };
  return [
    tile("Cache", asTyped(stats.cache.bytes, stats.cache.limit), `of at most ${asTyped(stats.cache.limit)}`),
    tile("Next fill window", ...nextWindow(status)),
    tile("Link", LINKS[stats.link] ?? "None", link[stats.link] ?? "waiting for the origin"),
    tile("Catalog", size(stats.catalog_bytes), count(stats.catalog_files, "file")),
  ];
}

function nextWindow({ stats: { cache }, now, off_peak }) {
  if (cache.paused) return ["Paused", "resume it under Transfers"];
  if (cache.budget_spent) return ["Budget spent", "it starts anew at noon"];
  if (cache.filling) return ["Filling now", `off-peak: ${off_peak}`];
  if (cache.next_window === null) return ["Never", "fill with “cachedaemon fill”"];
  if (cache.next_window <= now) return ["Open now", `off-peak: ${off_peak}`];
  const wait = duration(cache.next_window - now);
  return [clock(cache.next_window, { weekday: "short" }), `in ${wait}; off-peak: ${off_peak}`];
}

function cache({ cache, counters, sharing }) {
  const filled = Math.min(cache.bytes, cache.target_bytes);
  const faults = counters.rotten_cells;
  return facts([
    ["Filled", cache.target_bytes ? gauge(filled, cache.target_bytes, "Cache filled") : "nothing to cache"],
    ["Holds", `${percent(cache.level, FULL_LEVEL)} of the catalog, from ${count(cache.files, "file")}`],
    ["Spent off-peak", size(counters.bytes_filled)],
    cache.budget_left !== null && ["Left tonight", size(cache.budget_left)],
    ["Saved at peak", size(counters.bytes_from_cache + counters.bytes_from_neighbours)],
    ["Received", `${size(counters.bytes_from_packets)} coded, ${size(counters.bytes_from_https)} over HTTPS`],
    faults > 0 && ["Damage found", count(faults, "part")],
    ...(sharing ? neighbours(sharing, counters) : []),
  ]);
}

function neighbours({ neighbours, held }, counters) {
  const named = (state) => neighbours.filter((each) => each.state === state).map((each) => plain(each.name));
  const ailing = [["Slow", named("slow")], ["Away", named("away")], ["Gave wrong bytes", named("wrong")]];
  return [
    ["Neighbours", `${named("connected").length} of ${neighbours.length} in use`],
    ["Held together", `${percent(held, 1)} of the catalog`],
    ["From neighbours", `${size(counters.bytes_from_neighbours)} for files, ${size(counters.bytes_filled_by_neighbours)} for the cache`],
    ["To neighbours", size(counters.bytes_to_neighbours)],
    ...ailing.map(([label, names]) => names.length > 0 && [label, names.join(", ")]),
  ];
}

function transfers({ stats, gets }) {
  const open = gets.filter((get) => !hasEnded(get));
  const ours = new Set(open.map((get) => get.path));
  const others = stats.transfers.filter((transfer) => !ours.has(transfer.path));
  const all = [...open, ...others, ...gets.filter(hasEnded).reverse()];
  const toggle = (state, id, label) =>
    button(...(state === "paused" ? ["Resume", "resume"] : ["Pause", "pause"]), id, label);
  const sync = stats.sync && h("li", { "data-key": "sync" },
    h("div", {}, stats.sync === "paused" ? "Syncing is paused" : "Syncing is on"),
    toggle(stats.sync, "sync", "syncing"));
  const { paused, filling } = stats.cache;
  const fill = (paused || filling) && h("li", { "data-key": "fill" },
    h("div", {}, paused ? "Filling is paused" : "Filling the cache"),
    toggle(paused ? "paused" : "running", "fill", "filling"));
  const waiting = stats.awaiting_packs > 0 && h("li", { "data-key": "waiting" },
    h("div", {}, `Waiting for the origin to compress ${count(stats.awaiting_packs, "file")}`));
  if (!all.length && !sync && !fill && !waiting) return empty("Nothing is on its way. Get a file from the catalog below.");
  return h("ul", { class: "jobs" }, sync, fill, waiting, all.map((job) => {
    const ended = hasEnded(job);
    return h("li", { "data-key": `${job.number} ${job.path}` },
      h("div", {},
        name(job.path), " ", h("span", { class: "quiet small tight" }, job.size > 0 && size(job.size)),
        !ended && gauge(job.done, job.size, "Received"), problem(job)),
      ended && (job.state === "done" ? badge("Done", "good") : badge("Failed", "bad")),
      job.state && !ended && toggle(job.state, job.number, job.path),
      job.state && button(ended ? "Clear" : "Cancel", "drop", job.number, job.path));
  }));
}

function viewers({ viewers }) {
  const columns = [
    ["Playing", { class: "lead" }], ["Client"],
    ["Buffer", { class: "number", "data-unit": "buffered" }], ["Stalls", { class: "number", "data-unit": "stalls" }],
  ];
  return table(columns, viewers.map(({ path, client, buffer, stalls }, place) =>
    [place, name(path), client, buffer === null ? "unknown" : duration(buffer), String(stalls)]));
}

const problem = (get) => get?.problem && note(get.problem, get.state === "failed" ? "problem" : "quiet");

const button = (text, verb, path, label = path, attributes = {}) =>
  h("button", { "data-verb": verb, "data-path": path, "aria-label": `${text} ${plain(label)}`, ...attributes }, text);

function files({ catalog, gets, stats }) {
  if (!catalog.found) {
    if (catalog.is_empty_folder && !query.q.trim()) return empty("This folder is empty.");
    if (stats.catalog_files) return empty(query.q.trim() ? "No file matches." : "This folder has gone.");
    return empty(stats.ready ? "The catalog is empty." : "The catalog has not arrived yet.");
  }
  const columns = [
    ["File", { class: "lead" }], ["Size", { class: "number" }],
    ["Cached", { class: "number", "data-unit": "cached" }],
    [h("span", { class: "unseen" }, "Action"), { class: "number action" }],
  ];
  return table(columns, catalog.files.map((file) => {
    const get = gets.find((get) => get.path === file.path);
    const refusal = refusals.get(file.path);
    const short = query.q.trim() ? file.path : file.path.slice(query.folder.length);
    const link = { class: "link name", "data-verb": "browse", "data-path": file.path };
    return [
      file.path,
      [file.folder ? h("button", link, plain(short)) : name(short),
        get?.state === "running" && gauge(get.done, get.size, "Received"),
        refusal ? note(refusal, "problem") : !file.local && problem(get)],
      !file.folder && size(file.size),
      !file.folder && percent(file.level, FULL_LEVEL),
      [action(file, get?.state, refusal), file.local && button("Remove", "remove", file.path)],
    ];
  }));
}

// Always a button, so that the keyboard's place is kept as the file arrives.
function action({ path, local }, state, refusal) {
  const idle = { "aria-disabled": "true" };
  if (state === "running") return button("Getting", "get", path, path, idle);
  if (state === "paused") return button("Paused", "get", path, path, idle);
  if (local) return button("Open", "open", path);
  return button(state === "failed" || refusal ? "Retry" : "Get", "get", path, path, { class: "inviting" });
}
