"""The formats that are recognised, and the names that logs give their fields.

To add a format of lines, write it as nginx's `log_format` would. To read other CSV, W3C or JSON
logs, add their names to `NAMES`.
"""

from typing import NamedTuple


class LineFormat(NamedTuple):
    name: str
    template: str
    """Of the start of a line. A container's or the system log's prefix may come before it."""
    only: tuple[str, str] = ("", "")
    """A variable, and how its value ends in the lines that are downloads."""


_COMMON = (
    '$remote_addr $ident $remote_user [$time_local] "$request" $status $body_bytes_sent$trailer'
)
# Of two that fit as many lines, the earlier is taken.
LINE_FORMATS = (
    LineFormat(
        "lancache",
        "[$service] $remote_addr / $http_x_forwarded_for - $remote_user [$time_local] "
        '"$request" $status $body_bytes_sent',
    ),
    LineFormat("vhost_combined", f"$vhost {_COMMON}"),
    LineFormat("combined", _COMMON),
    LineFormat("squid", "$msec $elapsed $remote_addr $result/$status $bytes_sent $method $url"),
    LineFormat("apt-cacher-ng", "$msec|$way|$bytes_sent|$remote_addr|$uri", ("way", "O")),
    LineFormat(
        "haproxy",
        "$remote_addr:$remote_port [$time_local] $frontend $backend $timers $status $bytes_sent "
        '$details"$request"',
    ),
    LineFormat(
        "s3",
        "$bucket [$time_local] $remote_addr $requester $request_id $operation $uri "
        '"$request" $status $error $bytes_sent',
        ("operation", ".GET.OBJECT"),
    ),
    LineFormat(
        "elb",
        "$time_iso8601 $balancer $remote_addr:$remote_port $target $reading $waiting $sending "
        '$status $target_status $received $bytes_sent "$request"',
    ),
)

PATTERNS = {
    # Something that is not a dash, nor a word in the middle of a user's name.
    "remote_addr": r"(?:(?<! - )|(?=[\d:]))(?=[^\s|]{0,40}?\w)[^\s|]{1,255}",
    "remote_port": r"\d+",
    "remote_user": r"\S+(?: \S+){0,3}?",
    "vhost": r"[\w.-]+:\d+|(?:[\w-]+\.)+[A-Za-z]{2,}",
    "time_local": r"[^\]\[\"|\t]{0,20}\d:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[+-]\d\d:?\d\d|Z| UTC| GMT)?",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:?\d\d)?",
    "msec": r"\d{9,10}(?:\.\d+)?",
    "status": r"\d{3}|-1?|0",
    "http_x_forwarded_for": r"(?:[^\s\",]+, ?){0,20}[^\s\",]*",
    "trailer": r"(?:\s.*)?",
}
"""Any other variable runs up to the character that follows it."""

_IN_ORDER = {
    "time": "startutc edgestarttimestamp timestamp datetime time timelocal timeiso8601 ts msec "
    "epoch when starttime date",
    "client": "device deviceid client clientid clientip clienthost remoteaddr remoteip remotehost "
    "cip clientaddr clientaddress remoteaddress sourceip srcip ip ipaddress address user userid "
    "uid host",
    "forwarded": "httpxforwardedfor xforwardedfor requestxforwardedfor csxforwardedfor "
    "forwardedfor xff httpcfconnectingip httpxrealip xrealip trailer",
    "path": "path file filename url requesturi uri csuristem clientrequesturi clientrequestpath "
    "requestpath requesturl csuri object request",
    "query": "csuriquery querystring args",
    "server": "vhost httphost requesthost clientrequesthost cshost bucket",
    "size": "bytes size bodybytessent bytessent scbytes downstreamcontentsize "
    "edgeresponsebodybytes edgeresponsebytes sizebytes filesize responsesize responsebytes "
    "contentlength length",
    "status": "status statuscode scstatus downstreamstatus edgeresponsestatus httpstatus "
    "responsecode responsestatus code",
    "method": "method requestmethod csmethod httpmethod clientrequestmethod",
}
NAMES = {role: names.split() for role, names in _IN_ORDER.items()}
"""For each role, in lower case without punctuation, the best first. Thus `host` is the client only
where nothing else is."""

JSON_MAKERS = {"request.uri": "Caddy", "RequestPath": "Traefik", "ClientIP": "Cloudflare"}
"""A key that tells who wrote a log of JSON lines."""
JSON_WRAPPERS = ("log", "MESSAGE", "message")
"""The keys under which Docker, the journal and log shippers keep a server's own line."""
