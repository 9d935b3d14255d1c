// The origin's page.

import { drawChart } from "./chart.js";
import { badge, empty, facts, gauge, h, name, note, pager, patch, plain, savings, table, tile } from "./elements.js";
import { $, ask, onPress, setCondition, setTitle, steerList, watch } from "./page.js";
import { FULL_LEVEL, LINKS, asTyped, clock, count, duration, percent, rate, size } from "./words.js";

const SPANS = [[120, "2 min"], [600, "10 min"], [3600, "1 h"], [86400, "24 h"]];
const ROUNDS_SHOWN = 6;
const POPULAR_SHOWN = 5;
const POOLS_SHOWN = 10;

const query = { span: SPANS[0][0], q: "", offset: 0 };
const refresh = watch(query, draw);
steerList(query, refresh);
onPress($("spans"), ({ span }) => {
  query.span = Number(span);
  refresh();
});

onPress($("devices"), ({ verb, device, label }) => {
  if (verb === "rename") {
    const name = prompt(`A new name for ${plain(label)}`, label);
    if (name !== null) act("device-problem", verb, { device, name });
  } else if (confirm(`Revoke ${plain(label)}? It is cut off for good, and its invite ends.`)) {
    act("device-problem", verb, { device });
  }
});
onPress($("invites"), ({ invite }) => {
  patch($("new-invite"));
  act("invite-problem", "cancel_invite", { invite });
});
$("invite-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const terms = { uses: Number($("uses").value), lifetime: 86400 * $("days").value };
  const invite = await act("invite-problem", "create_invite", terms);
  patch($("new-invite"), invite && [note("Copy it now, and pass it on privately. It is not shown again."), h("code", {}, invite)]);
});

/** A refusal is shown in the element `place`. */
async function act(place, action, body) {
  patch($(place));
  const result = await ask(action, body).catch((error) => patch($(place), plain(error.message)));
  refresh();
  return result;
}

function invites(open) {
  if (!open.length) return empty("No invite is open.");
  const columns = [["Id"], ["Uses left", { "data-unit": "left" }], ["Expires"], [h("span", { class: "unseen" }, "Action"), { class: "number action" }]];
  return table(columns, open.map(({ id, uses, expires }) => [
    id, id, String(uses), clock(expires, { month: "short", day: "numeric" }),
    h("button", { "data-invite": id, "aria-label": `Cancel invite ${id}` }, "Cancel"),
  ]));
}

function draw(status) {
  const { stats, devices } = status;
  setTitle("Origin", stats.url);
  if (stats.troubles.length || devices.troubled) setCondition("Needs attention", "warn");
  else setCondition(...(stats.ready ? ["Ready", "good"] : ["Scanning", "warn"]));
  patch($("tiles"), tiles(status));
  patch($("spans"), SPANS.map(([span, label]) =>
    h("button", { "data-span": span, "aria-pressed": String(span === query.span) }, label)));
  drawChart(status);
  patch($("savings"), facts(savings(stats.savings)));
  patch($("store"), store(stats));
  patch($("round-count"), `${count(stats.counters.rounds, "round")} in all · policy ${stats.policy}`);
  patch($("sending"), status.sending.map(sending));
  patch($("rounds"), rounds(stats.recent_rounds));
  patch($("coordination"), [...status.coordination, ...stats.pools.slice(0, POOLS_SHOWN).map(pool)].map((line) => note(line)));
  patch($("devices"), deviceTable(status));
  patch($("pager"), devices.found > devices.page && pager(devices, "device"));
  patch($("invites"), invites(status.invites));
  patch($("links"), links(stats.links));
  patch($("popular"), popular(stats.popular));
}

function tiles({ stats, devices, traffic, sending }) {
  const { packet_bytes, https_bytes, ordinary_cache_bytes: ordinary, fill_bytes } = stats.counters;
  const sent = packet_bytes + https_bytes - stats.unreported_bytes;
  const busy = sending.some((round) => !round.fill);
  let saving = ["–", busy ? "waiting for devices to report" : "nothing delivered yet"];
  if (ordinary && sent) {
    const figure = `${percent(Math.abs(ordinary - sent), ordinary)} ${sent > ordinary ? "more" : "less"}`;
    const caveat = busy ? " so far" : "";
    saving = [figure, `${size(sent)} against ${size(ordinary)}${caveat}`];
  }
  const away = devices.enrolled - devices.connected;
  const trouble = devices.troubled
    ? h("a", { class: "problem", href: "#search" }, `${devices.troubled} in trouble`)
    : "none in trouble";
  return [
    tile("Versus ordinary cache", ...saving),
    tile("Link traffic", rate(traffic.sent.at(-1) + traffic.fill.at(-1)), `${size(fill_bytes)} spent on filling`),
    tile("Devices connected", `${devices.connected} of ${devices.enrolled}`,
      [trouble, `, ${away || "none"} away`]),
    tile("Catalog", size(stats.catalog_bytes), count(stats.catalog_files, "file")),
  ];
}

function store({ store, catalog_bytes, packed_bytes }) {
  return facts([
    ["Catalog", `${size(catalog_bytes)}; ${size(packed_bytes)} as caches hold it`],
    store && ["Store", `${size(store.bytes)} of at most ${asTyped(store.limit)}`],
    store && ["Waiting to be compressed", count(store.waiting, "file")],
    store?.unpacked > 0 && ["Left out of the full store", count(store.unpacked, "file")],
  ]);
}

const pool = ({ network, devices, connected, held }) =>
  `Sharing on ${plain(network)}: ${connected} of ${count(devices, "device")} connected, ` +
  `whose caches hold ${percent(held, 1)} of the catalog together.`;

function sending(round) {
  const what = `${round.scheme} to ${count(round.devices, "device")} on ${plain(round.link)}`;
  return h("li", {},
    badge(round.sent ? (round.fill ? "Filling" : "Sending") : "Next", round.sent ? "good" : ""),
    h("div", {},
      h("p", {}, `${what}, ${count(round.packets, "packet")}`),
      gauge(round.sent, round.packets, "Packets sent")));
}

function rounds(recent) {
  if (!recent.length) return empty("No rounds yet. One starts when devices on a shared link ask for files.");
  const number = (unit) => ({ class: "number", "data-unit": unit });
  const columns = [
    ["Started", { class: "tight" }], ["Link"], ["Scheme"], ["Devices", number("devices")],
    ["Uncoded", number("uncoded")], ["Packets", number("packets")], ["Why", { class: "lead quiet" }],
  ];
  return table(columns, recent.slice(-ROUNDS_SHOWN).reverse().map((round) => [
    round.time, clock(round.time), name(round.link), badge(round.scheme),
    ...[round.devices, round.cells, round.packets].map((n) => n.toLocaleString("en")),
    [round.reason, round.cheaper && `; ${round.cheaper} would have sent ${count(round.cheaper_packets, "packet")}`],
  ]));
}

function deviceTable({ devices, now }) {
  if (!devices.found) {
    return empty(query.q ? "No device matches." : "No devices yet. Make an invite below.");
  }
  const columns = [
    ["Name", { class: "lead" }], ["State"], ["Link"], ["Cache", { class: "number" }], ["Catalog cached", { class: "tight" }],
    [h("span", { class: "unseen" }, "Actions"), { class: "number action" }],
  ];
  return table(columns, devices.rows.map((device) => {
    const caches = device.role === "device";
    return [
      device.id,
      [name(device.name), " ", h("span", { class: "quiet small" }, caches ? device.id : `relay ${device.id}`),
        device.trouble && note(device.trouble, "problem")],
      state(device, now),
      LINKS[device.link] ?? device.link,
      caches && asTyped(device.cache_size),
      caches && gauge(device.level, FULL_LEVEL, "Part of the catalog cached"),
      !device.revoked && ["Rename", "Revoke"].map((text) => h("button", {
        "data-verb": text.toLowerCase(), "data-device": device.id, "data-label": device.name,
        "aria-label": `${text} ${plain(device.name)}`,
      }, text)),
    ];
  }));
}

function state(device, now) {
  if (device.revoked) return badge("Revoked");
  if (device.trouble) return badge("Trouble", "bad");
  if (device.connected) return badge("Connected", "good");
  return badge(device.last_seen ? `Away ${duration(now - device.last_seen)}` : "Never seen", "warn");
}

function links(all) {
  if (!all.length) return empty("None. Coding needs multicast or a relay.");
  return facts(all.map((link) => [
    name(link.name), `${count(link.devices, "device")}, paced at ${rate(link.rate)}`,
  ]));
}

function popular(files) {
  if (!files.length) return empty("No requests yet.");
  const columns = [["File", { class: "lead" }], ["Recent requests", { class: "number", "data-unit": "requests" }]];
  return table(columns, files.slice(0, POPULAR_SHOWN).map((file) =>
    [file.path, name(file.path), file.requests.toFixed(1)]));
}
