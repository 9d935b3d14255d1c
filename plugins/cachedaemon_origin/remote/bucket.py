"""A catalog in an S3 bucket. An object's stamp is its size and ETag."""

import base64
import hashlib
import logging
import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

import boto3
import urllib3
from botocore import UNSIGNED, exceptions
from botocore.awsrequest import AWSPreparedRequest
from botocore.config import Config
from botocore.parsers import ResponseParserError

from cachedaemon.errors import UserError
from cachedaemon.host.redaction import without_secrets
from cachedaemon.protocol.limits import MAX_FILES
from cachedaemon.protocol.manifest import path_fault
from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.ranges import range_header, span_of
from cachedaemon_origin.remote.store import Body, Busy, Glitch, Retries, failure_for
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.source import Changed, Item, Listing, SourceError

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client
    from types_boto3_s3.type_defs import (
        GetObjectOutputTypeDef,
        ListObjectsV2OutputTypeDef,
        ObjectTypeDef,
    )

log = logging.getLogger(__name__)

_THROTTLED = ("SlowDown", "Throttling", "ThrottlingException", "RequestTimeout")
_BROKEN_OFF = (
    exceptions.IncompleteReadError,
    exceptions.ResponseStreamingError,
    exceptions.FlexibleChecksumError,
    urllib3.exceptions.HTTPError,
)
_MENDS = {
    400: "check the region and the credentials",
    403: "check the credentials, and the bucket's policy",
    404: "check --catalog and AWS_ENDPOINT_URL",
}


_NO_CREDENTIALS = (
    "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
)
# After a refusal, credentials are looked for anew, but no more often than this.
RENEW_SECONDS = 2.0
# A listing does not show that an archived object has been restored, so it is tried this often.
_ARCHIVED_SECONDS = 3600.0
_takes_gzip = ContextVar("takes_gzip", default=False)


class _Missing(Changed):
    pass


class _Archived(SourceError):
    pass


class Bucket:
    def __init__(self, bucket: str, prefix: str, selection: Selection) -> None:
        self.name = f"s3://{bucket}/{prefix}"
        self._bucket, self._prefix, self._selection = bucket, prefix, selection
        self._archived: dict[Item, float] = {}
        """When each was found to be so."""
        try:
            self._client, self._is_signed = _connect()
        except (exceptions.BotoCoreError, ValueError) as error:
            raise UserError(f"cannot use S3: {_line(error)}; check the AWS settings") from None
        self._connected_at = time.monotonic()
        if not self._is_signed:
            log.info("there are no credentials, so %s is read as a public bucket", self.name)

    def close(self) -> None:
        self._client.close()

    def list(self, retries: Retries) -> Listing:
        items: dict[str, Item] = {}
        listing, token, tokens = Listing(), "", set()
        while True:
            page = retries.run(partial(self._page, token))
            for entry in page.get("Contents", ()):
                if item := self._item(entry, listing):
                    items[item.path] = item
            if len(items) > MAX_FILES:
                raise SourceError(f"the catalog has over {MAX_FILES} files; --exclude some")
            if not page["IsTruncated"]:
                break
            tokens.add(token)
            if (token := page.get("NextContinuationToken", "")) in tokens:
                raise SourceError(f"the listing of {self.name} never ends; check the server")
        # A bucket may hold both `a` and `a/b`, but no device's disk can.
        folders = {path[: slash.start()] for path in items for slash in re.finditer("/", path)}
        listing.notes += [f"{path!r} is also a folder" for path in folders & items.keys()]
        long_ago = time.monotonic() - _ARCHIVED_SECONDS
        self._archived = {item: at for item, at in self._archived.copy().items() if at > long_ago}
        for path, item in items.items():
            if item in self._archived:
                listing.unreadable.add(path)
                listing.notes.append(str(self._archived_error(path)))
            elif path not in folders:
                listing.items.append(item)
        return listing

    def get(self, item: Item, start: int, stop: int) -> Body:
        try:
            answer = self._get(item, start, stop)
            # Google's storage unpacks what was stored as gzip, unless the client takes that.
            headers = answer["ResponseMetadata"]["HTTPHeaders"]
            is_weak = answer.get("ETag", "").startswith("W/")
            was_gzip = headers.get("x-goog-stored-content-encoding") == "gzip"
            if (is_weak or was_gzip) and not answer.get("ContentEncoding"):
                answer["Body"].close()
                answer = self._get(item, start, stop, takes_gzip=True)
        except _Archived:
            self._archived[item] = time.monotonic()
            raise
        stream, stamp = answer["Body"], _stamp(item.size, answer.get("ETag", ""))

        def read(size: int) -> bytes:
            with self._trying("read", item.path):
                return stream.read(size)

        try:
            if item.stamp not in ("", stamp):  # Not every server heeds If-Match.
                raise Changed(f"{item.path!r} has changed")
            part, length = answer.get("ContentRange"), answer.get("ContentLength")
            return Body(*span_of(item, (start, stop), part, length), stamp, read, stream.close)
        except SourceError:
            stream.close()
            raise

    def load(self, path: str) -> bytes | None:
        try:
            with self._trying("read", path):
                answer = self._client.get_object(Bucket=self._bucket, Key=self._prefix + path)
                with closing(answer["Body"]) as stream:
                    return stream.read()
        except _Missing:
            return None

    def save(self, path: str, data: bytes) -> None:
        digest = hashlib.md5(data, usedforsecurity=False).digest()  # Object Lock demands it.
        with self._trying("write", path):
            answer = self._client.put_object(
                Bucket=self._bucket,
                Key=self._prefix + path,
                Body=data,
                CacheControl="no-cache",
                ContentMD5=base64.b64encode(digest).decode(),
            )
        if "ETag" not in answer:
            raise self._not_s3()

    def delete(self, path: str) -> None:
        with suppress(_Missing), self._trying("remove", path):
            self._client.delete_object(Bucket=self._bucket, Key=self._prefix + path)

    def _get(
        self, item: Item, start: int, stop: int, takes_gzip: bool = False
    ) -> "GetObjectOutputTypeDef":
        condition: dict[str, Any] = {"IfMatch": item.stamp.partition(" ")[2]} if item.stamp else {}
        before = _takes_gzip.set(takes_gzip)
        try:
            with self._trying("read", item.path):
                return self._client.get_object(
                    Bucket=self._bucket,
                    Key=self._prefix + item.path,
                    Range=range_header(start, stop),
                    **condition,
                )
        finally:
            _takes_gzip.reset(before)

    def _page(self, token: str) -> "ListObjectsV2OutputTypeDef":
        rest: dict[str, Any] = {"ContinuationToken": token} if token else {}
        with self._trying("list", ""):
            page = self._client.list_objects_v2(Bucket=self._bucket, Prefix=self._prefix, **rest)
        # To boto3, any page of well-formed XHTML is an empty listing.
        needed = {"Key", "Size", "ETag", "LastModified"}
        if "IsTruncated" not in page or any(needed - e.keys() for e in page.get("Contents", ())):
            raise self._not_s3()
        return page

    def _item(self, entry: "ObjectTypeDef", listing: Listing) -> Item | None:
        path, size = entry["Key"].removeprefix(self._prefix), entry["Size"]
        is_marker = not size and (not path or path.endswith(("/", "_$folder$")))
        if is_marker or not self._selection.accepts(path):
            return None
        if fault := path_fault(path):
            listing.notes.append(f"{path[:300]!r} {fault}")
            return None
        mtime_ns = int(entry["LastModified"].timestamp()) * 10**9
        return Item(path, size, mtime_ns, _stamp(size, entry["ETag"]))

    def _renew(self) -> None:
        """boto3 looks for credentials only once, but they may come late, or be replaced."""
        if time.monotonic() > self._connected_at + RENEW_SECONDS:
            self._connected_at = time.monotonic()
            with suppress(exceptions.BotoCoreError, ValueError):
                self._client, self._is_signed = _connect()

    def _archived_error(self, path: str) -> _Archived:
        return _Archived(f"{self.name + path!r} is archived; restore it, or --exclude it")

    def _not_s3(self) -> SourceError:
        return Glitch(f"the answer for {self.name} is not S3's; check AWS_ENDPOINT_URL")

    @contextmanager
    def _trying(self, verb: str, path: str) -> Iterator[None]:
        failed = f"cannot {verb} {self.name + path!r}"
        try:
            yield
        except exceptions.ClientError as error:
            code = error.response.get("Error", {}).get("Code", "")
            meta = error.response["ResponseMetadata"]
            status = 503 if code in _THROTTLED else meta["HTTPStatusCode"]
            if code == "NoSuchKey":
                raise _Missing(f"{path!r} is gone") from None
            if status in (412, 416):
                raise Changed(f"{path!r} has changed") from None
            if code == "InvalidObjectState":
                raise self._archived_error(path) from None
            mend = _MENDS.get(status, "check the server")
            if status in (400, 401, 403):
                mend = mend if self._is_signed else _NO_CREDENTIALS
                self._renew()
            after, date = (meta["HTTPHeaders"].get(name, "") for name in ("retry-after", "date"))
            raise failure_for(
                status, f"{failed}: {_line(code or status)}; {mend}", after, date
            ) from None
        except _BROKEN_OFF:
            raise Glitch(f"{failed}: the answer broke off; check the network") from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError) as error:
            raise Busy(f"{failed}: {_line(error)}; check the endpoint and the network") from None
        except exceptions.BotoCoreError as error:
            raise SourceError(f"{failed}: {_line(error)}; check the AWS settings") from None
        except (ResponseParserError, ValueError, RuntimeError):  # boto3 cannot parse a field.
            raise self._not_s3() from None


def _connect() -> tuple["S3Client", bool]:
    """A client, and whether it has credentials."""
    session = boto3.Session()
    is_signed = session.get_credentials() is not None
    config = Config(
        connect_timeout=store.TIMEOUT_SECONDS,
        read_timeout=store.TIMEOUT_SECONDS,
        # boto3 would not repeat a request whose body breaks off, so `Retries` does it all.
        retries={"mode": "standard", "total_max_attempts": 1},
        max_pool_connections=4 * store.CONNECTIONS,
        # Many servers other than Amazon's refuse the newer checksums.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        signature_version=None if is_signed else UNSIGNED,
    )
    client = session.client("s3", config=config)
    client.meta.events.register("before-send.s3.GetObject", _offer_gzip)
    return client, is_signed


def _offer_gzip(request: AWSPreparedRequest, **_: object) -> None:
    """After the signing, since Google's front end alters this header."""
    if _takes_gzip.get():
        request.headers["Accept-Encoding"] = "gzip"


def _stamp(size: int, etag: str) -> str:
    bare = etag.strip('"')  # Some servers quote it in headers only.
    return f'{size} "{bare}"'


def _line(cause: object) -> str:
    return " ".join(map(without_secrets, str(cause).split()))[:300]
