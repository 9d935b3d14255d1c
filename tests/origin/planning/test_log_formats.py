"""The same four downloads, as each server writes them."""

import bz2
import gzip
import json
import lzma
from datetime import UTC, datetime

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cachedaemon.errors import UserError
from cachedaemon_origin.planning.logs.log import read_log
from cachedaemon_origin.planning.logs.records import Layout
from cachedaemon_origin.planning.logs.text import zstd

START = 1_773_741_600
DOWNLOADS = [(0, "192.0.2.1", "a", 4000), (7, "192.0.2.2", "b", 2500), (9, "192.0.2.3", "a", 4000)]
DOWNLOADS.append((30, "192.0.2.1", "b", 2500))
TAIL = '[{local}] "GET /{path} HTTP/1.1" {status} {size} "-" "agent 1.0"'
COMBINED = "{ip} - - " + TAIL


def as_json(**fields):
    return json.dumps(fields).replace("{", "{{").replace("}", "}}").translate({60: "{", 62: "}"})


FORMATS = {
    "combined": COMBINED,
    "a user with a long name": "{ip} - Jo van Doe " + TAIL,
    "compose": "\x1b[36mweb-1  |\x1b[0m " + COMBINED,
    "syslog": "Mar 17 10:00:00 gw nginx[7]: " + COMBINED,
    "RFC 5424": "<190>1 {iso} gw nginx - - - " + COMBINED,
    "kubernetes": "{iso} stdout F " + COMBINED,
    "docker": as_json(log=COMBINED.translate({123: "<", 125: ">"}) + "\n", time="2020-01-01"),
    "vhost": "cdn.example:443 " + COMBINED,
    "vhost without a port": "cdn.example " + COMBINED,
    "lancache": "[steam] {ip} / 10.9.9.9, 10.8.8.8 - - " + TAIL,
    "squid": "{epoch}.000   85 {ip} TCP_MISS/{status} {size} GET http://h/{path} - HIER_NONE/- -",
    "haproxy": "Mar 17 10:00:00 gw haproxy[7]: {ip}:5{second} [{bare}.000] fe~ be/s 0/0/0/7/9 "
    '{status} {size} - - ---- 1/1/0/1/0 0/0 {{h}} "GET /{path} HTTP/1.1"',
    "s3": 'ab12 bucket [{local}] {ip} - 01AB REST.GET.OBJECT {path} "GET /{path} HTTP/1.1" '
    '{status} - {size} 9999 90 12 "-" "x" -',
    "alb": 'h2 {iso} app/lb {ip}:5{second} - -1 -1 -1 {status} - 120 {size} "GET /{path} HTTP/2.0"',
    "classic elb": '{iso} lb {ip}:5{second} - 0 0 0 {status} 200 0 {size} "GET /{path} HTTP/1.1"',
    "iis": (
        "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem c-ip sc-status cs-bytes "
        "sc-bytes",
        "{date} {clock} 10.0.0.1 GET /{path} {ip} {status} 99 {size}",
    ),
    "caddy": as_json(
        ts="<epoch>.0",
        request={"remote_ip": "<ip>", "method": "GET", "host": "h", "uri": "/<path>"},
        user_id="",
        size="<size>",
        status="<status>",
        resp_headers={"Content-Length": ["1"]},
    ),
    "traefik": "proxy-1 | "
    + as_json(
        ClientAddr="<ip>:5<second>",
        ClientHost="<ip>",
        DownstreamContentSize="<size>",
        DownstreamStatus="<status>",
        OriginStatus=200,
        RequestPath="/<path>",
        StartUTC="<iso>",
    ),
    "cloudflare": as_json(
        ClientIP="<ip>",
        ClientRequestURI="/<path>",
        EdgeResponseBytes="<size>",
        EdgeResponseStatus="<status>",
        EdgeStartTimestamp="<epoch>000000000",
    ),
    "nginx json": '{{"time":"{local}","remote_addr":"{ip}","request":"GET /{path} HTTP/1.1",'
    '"response":{status},"bytes":{size},"agent":"\\x22"}}',
    "a server's host": ("time;host;uid;path;bytes;response", "{iso};h;{ip};{path};{size};{status}"),
    "a client's host": (
        "host\ttime\turl\tresponse\tbytes",
        "{ip}\t{epoch}.000\t{path}\t{status}\t{size}.333333333333",
    ),
}
SAVINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    **{
        packer.__name__: lambda text, packer=packer: packer.compress(text.encode())
        for packer in (gzip, bz2, lzma, zstd)
    },
}


def write(format_):
    *header, line = (format_,) if isinstance(format_, str) else format_
    rows = [(*download, 200) for download in DOWNLOADS] + [(31, "192.0.2.9", "moved", 90, 302)]
    for second, ip, path, size, status in rows:
        at = datetime.fromtimestamp(START + second, UTC)
        times = {"local": "%d/%b/%Y:%T %z", "bare": "%d/%b/%Y:%T", "iso": "%FT%T.000Z"}
        times |= {"date": "%F", "clock": "%T", "second": "%S"}
        values = {name: at.strftime(layout) for name, layout in times.items()}
        values |= {"epoch": START + second, "ip": ip, "path": path, "size": size, "status": status}
        header.append(line.format(**values))
    return "\n".join(header) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **layout):
        (tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_log([tmp_path / "log"], None, False, Layout(**layout))

    return read


def check(log):
    assert (log.times - 36_000).tolist() == [0, 7, 9, 30]
    assert (log.devices.tolist(), log.files.tolist()) == ([0, 1, 2, 0], [0, 1, 0, 1])
    assert log.sizes.tolist() == [4000, 2500]
    assert [(each.lines, each.unread) for each in log.skipped] == [(1, False)]


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_requests_however_it_is_saved(read, name):
    for save in SAVINGS.values():
        check(read(save(write(FORMATS[name]))))


def test_what_apt_cacher_ng_fetches_is_no_download(read):
    lines = [f"{START + at}|O|{size}|{ip}|debrep/{path}\n" for at, ip, path, size in DOWNLOADS]
    check(read(f"{START}|I|4900|192.0.2.1|debrep/a\n" + "".join(lines)))


def test_the_client_can_be_taken_from_behind_a_proxy(read):
    text = write("10.0.0.1 - - " + TAIL + ' 0.003 "{ip}, 10.1.1.1"')
    assert read(text).device_count == 1
    check(read(text, forwarded_for=True))


@pytest.mark.parametrize(
    "template",
    [
        '$status|$body_bytes_sent|$time_iso8601|"$uri"|$who',
        """log_format own '$status|$body_bytes_sent|' '$time_iso8601|"$uri"|${who}';""",
    ],
)
def test_a_format_and_its_fields_can_be_given(read, template):
    text = write('{status}|{size}|{iso}|"/{path}"|{ip}')
    with pytest.raises(UserError, match=r"no field for the client.*--client-field.*'who'"):
        read(text, format=template)
    with pytest.raises(UserError, match=r"--client-field: .* has no 'whom'"):
        read(text, format=template, fields={"client": "whom"})
    check(read(text, format=template, fields={"client": "$who"}))


def test_an_agent_cannot_forge_a_record(read):
    forged = COMBINED.format(
        ip="10.6.6.6", local="1/Jan/2020:00:00:00", path="x", status=200, size=1
    )
    check(read(write(COMBINED.replace("agent 1.0", f"x {forged}"))))


@pytest.mark.parametrize("stray", [600_000_000, START + 10**7])
def test_a_stray_time_is_left_out_and_named(read, stray):
    log = read("time,ip,path,size\n" + "".join(f"{t},a,b,1\n" for t in [stray, *[START] * 9]))
    assert (len(log.times), log.times[-1] - log.times[0] < 1) == (9, True)
    assert "far from all the others" in log.skipped[0].reason


@pytest.mark.parametrize(("gap", "spread"), [(1, 0.5), (60, 30), (3600, 0.5)])
def test_rounded_times_are_spread_even_when_padded_with_zeros(read, gap, spread):
    rows = [f"{START + n // 2 * gap}.000,{n},b,1\n" for n in range(80)]
    times = read("time,ip,path,size\n" + "".join(rows)).times
    assert times[1] - times[0] == spread


def test_beside_other_fractions_three_decimals_are_no_thousands(read):
    log = read(f"time,ip,path,size\n{START},a,a,1234.25\n{START},a,b,123.456\n")
    assert log.sizes.tolist() == [1234, 123]


@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.sampled_from(list(FORMATS)), st.integers(0, 600), st.integers(0, 9), st.text(max_size=6))
def test_damage_to_any_format_gives_a_log_or_one_clear_refusal(read, name, at, cut, noise):
    text = write(FORMATS[name])
    try:
        assert len(read(text[:at] + noise + text[at + cut :]).times) <= 5
    except UserError as error:
        assert "\n" not in str(error)  # noqa: PT017
