"""Requests to S3 through botocore, under one folder of a bucket, and with its errors as OSError."""

import errno
import functools
import io
import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import botocore
import botocore.config
import botocore.session
import pyarrow as pa
from botocore import exceptions

from volsim.data.files.text import arrow_reader
from volsim.errors import InputError
from volsim.store.backends.retrying import BRIEF, Retrier, StoreError, Unavailable

_PASSING_STATUS = (408, 429, 500, 502, 503, 504)
_PASSING_CODES = ("RequestTimeout", "ConditionalRequestConflict", "OperationAborted")
_ABSENT = ("NoSuchKey", "NoSuchUpload", "404")
_TAIL = 1 << 16  # bytes: most footers, and the whole of a small file


class Unmet(StoreError):
    """The condition of a request does not hold."""


class Unsupported(StoreError):
    """The server does not know a request, or one of its headers."""


def _translated(error: Exception) -> OSError:
    if isinstance(error, exceptions.ClientError):
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        about = error.response["Error"]
        code, text = about.get("Code"), f"{status} {about.get('Message') or about.get('Code')}"
        if code in _ABSENT:
            return FileNotFoundError(errno.ENOENT, text)
        if status in _PASSING_STATUS or code in _PASSING_CODES:
            return Unavailable(text)
        return {412: Unmet, 501: Unsupported}.get(status, StoreError)(text.rstrip("."))
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return StoreError("the server's certificate is not trusted. Set AWS_CA_BUNDLE")
    if isinstance(error, exceptions.ConnectionError):
        return Unavailable("no connection to its server")
    if isinstance(error, exceptions.HTTPClientError | exceptions.IncompleteReadError):
        return Unavailable("no answer from its server")
    return StoreError(str(error))


class Bucket:
    def __init__(self, root: str, options: Mapping[str, str], retrier: Retrier) -> None:
        self._name, _, folder = root.partition("/")
        self.prefix = f"{folder}/" if folder else ""
        self._options, self.retrier, self.has_answered = options, retrier, False
        self._session = botocore.session.Session()

    def _new_client(self, is_signed: bool) -> Any:
        scheme = self._options.get("scheme", "https")
        endpoint = self._options.get("endpoint_override")
        if endpoint and "://" not in endpoint:
            endpoint = f"{scheme}://{endpoint}"
        config = botocore.config.Config(
            signature_version=None if is_signed else botocore.UNSIGNED,
            connect_timeout=5,
            read_timeout=30,
            retries={"total_max_attempts": 1},  # `Retrier` retries, and reports that it does
            max_pool_connections=80,
            request_checksum_calculation="when_required",  # many servers lack the newer checksums
            response_checksum_validation="when_required",
        )
        return self._session.create_client(
            "s3",
            region_name=self._options.get("region") or os.environ.get("AWS_REGION") or None,
            endpoint_url=endpoint or None,
            use_ssl=scheme != "http",
            config=config,
        )

    @functools.cached_property
    def _client(self) -> Any:
        try:
            unsigned = self._new_client(is_signed=False)
            if not _is_aws(unsigned):  # so nobody asks EC2's metadata service who we are
                self._session.get_component("credential_provider").remove("iam-role")
            return self._new_client(is_signed=True) if self._session.get_credentials() else unsigned
        except (ValueError, exceptions.BotoCoreError) as error:
            raise InputError(f"s3://{self._name} cannot be reached: {error}") from None

    @property
    def server(self) -> dict[str, str]:
        """The options of a URI that lead to this same server, wherever they were set."""
        meta = self._client.meta
        region = {} if meta.region_name == "aws-global" else {"region": meta.region_name}
        return region | ({} if _is_aws(self._client) else {"endpoint_override": meta.endpoint_url})

    def once(self, operation: str, name: str | None = None, **arguments: Any) -> dict[str, Any]:
        """The answer to a request about the file `name`, with any body read in full."""
        arguments |= {"Bucket": self._name} | ({"Key": self.prefix + name} if name else {})
        try:
            answer: dict[str, Any] = getattr(self._client, operation)(**arguments)
            self.has_answered = True
            return answer | {"Body": answer["Body"].read()} if "Body" in answer else answer
        except (exceptions.ClientError, exceptions.BotoCoreError) as error:
            self.has_answered |= isinstance(error, exceptions.ClientError)
            found = _translated(error)
            if isinstance(found, Unavailable) and not self.has_answered:
                self.retrier.seconds = min(self.retrier.seconds, BRIEF)  # it may be a wrong address
            raise found from None

    def ask(self, operation: str, name: str | None = None, **arguments: Any) -> dict[str, Any]:
        """Like `once`, but through any outage."""
        return self.retrier.call(functools.partial(self.once, operation, name, **arguments))


def _is_aws(client: Any) -> bool:
    host = urlsplit(client.meta.endpoint_url).hostname or ""
    return host.endswith((".amazonaws.com", ".amazonaws.com.cn"))


class _Ranges(io.RawIOBase):
    """It keeps the last range, so a row group that was just checked is not fetched again."""

    def __init__(self, bucket: Bucket, name: str, size: int, tail: dict[str, Any]) -> None:
        self._bucket, self._name, self._size, self._tag = bucket, name, size, tail["ETag"]
        self._at, self._block, self._first = 0, tail["Body"], size - len(tail["Body"])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, end = self._at, self._size if size < 0 else min(self._at + size, self._size)
        if start < end and not self._first <= start < end <= self._first + len(self._block):
            wanted = f"bytes={start}-{end - 1}"
            answer = self._bucket.ask("get_object", self._name, Range=wanted, IfMatch=self._tag)
            self._block, self._first = answer["Body"], start
        self._at = max(start, end)
        return bytes(self._block[start - self._first : end - self._first])


def opened(bucket: Bucket, name: str) -> Any:
    try:
        tail = bucket.ask("get_object", name, Range=f"bytes=-{_TAIL}")
    except StoreError as error:
        if "416 " not in str(error):
            raise
        return arrow_reader(b"")  # an empty object has no range
    size = int(tail.get("ContentRange", f"/{len(tail['Body'])}").rpartition("/")[2])
    if size == len(tail["Body"]):
        return arrow_reader(tail["Body"])
    return pa.PythonFile(_Ranges(bucket, name, size, tail), "r")
