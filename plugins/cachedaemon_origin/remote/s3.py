"""The entry point for `s3://BUCKET/PREFIX`. It works without boto3, to say that it is missing."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager

from cachedaemon.errors import UserError
from cachedaemon_origin.remote.cached import cached
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Source


@contextmanager
def open_s3(settings: OriginSettings, selection: Selection) -> Iterator[Source]:
    name, _, prefix = str(settings.catalog).partition("://")[2].partition("/")
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,255}", name):
        raise UserError(
            "--catalog names no bucket; write s3://BUCKET/PREFIX, and give any credentials"
            " and endpoint in the AWS_* variables"
        )
    try:
        from cachedaemon_origin.remote.bucket import Bucket
    except ImportError as error:
        raise UserError(
            f"an s3:// catalog needs boto3 ({error}); run: pip install 'cachedaemon[s3]'"
        ) from None
    prefix = prefix.rstrip("/")
    bucket = Bucket(name, prefix and f"{prefix}/", selection)
    with closing(bucket), cached(bucket, settings) as source:
        yield source
