"""Results in an S3 bucket, on AWS or on a compatible server.

A staged file is a multipart upload that is not yet complete. Committing announces it in the lock
and completes it, which moves no data. An upload can be completed only once.
"""

import contextlib
import io
import itertools
import re
import secrets
from collections.abc import Iterator, Sequence
from typing import IO, Any
from urllib.parse import parse_qsl, urlencode

from volsim.errors import InputError, suggest
from volsim.store.backends import retrying
from volsim.store.backends.bucket import Bucket, opened
from volsim.store.backends.folder import LOCK, STEM, Folder, Invitation, Staged
from volsim.store.backends.lease import Lease, LostLock, has_conditional_writes, look

_OPTIONS = ("endpoint_override", "scheme", "region")  # as pyarrow's own URIs name them
# Not those of a folder inside this one.
_OURS = re.compile(rf"\w+/({STEM}|part-[0-9a-f]{{16}})\.\w+|chains/[0-9a-f]{{16}}-[.\w]+")
_DELETED_AT_ONCE = 200


class S3Folder(Folder):
    def __init__(self, uri: str) -> None:
        path, _, query = uri.removeprefix("s3://").partition("?")
        self._root, self._options = path.rstrip("/"), dict(parse_qsl(query, keep_blank_values=True))
        bucket = self._root.partition("/")[0]
        if ":" in bucket or "@" in bucket + self._options.get("endpoint_override", ""):
            raise InputError(
                "an S3 URI starts with its bucket, and holds no keys or host. Set "
                "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL instead"
            )
        for name in self._options.keys() - _OPTIONS:
            raise InputError(f"an S3 URI has no option {name}. {suggest(name, _OPTIONS)}")
        if {"", ".", ".."} & set(self._root.split("/")):
            raise InputError(f"{uri} must look like s3://bucket/folder")
        super().__init__(f"s3://{self._root}{'?' if query else ''}{query}")
        self._bucket = Bucket(self._root, self._options, self.retrier)
        self._lease: Lease | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Only its URI travels, and never a key."""
        return type(self), (self._location,)

    def exists(self, name: str) -> bool:
        try:
            return bool(self._bucket.ask("head_object", name))
        except FileNotFoundError:
            return False

    def names(self, subfolder: str) -> list[str]:
        found, prefix = list[str](), self._bucket.prefix
        wanted = {"Prefix": f"{prefix}{subfolder}/", "Delimiter": "/"}
        while True:
            page = self._bucket.ask("list_objects_v2", None, **wanted)
            found += [each["Key"].removeprefix(prefix) for each in page.get("Contents", ())]
            if not page["IsTruncated"]:
                return sorted(found)
            wanted["ContinuationToken"] = page["NextContinuationToken"]

    def open(self, name: str) -> Any:
        return opened(self._bucket, name)

    def read(self, name: str) -> bytes:
        return bytes(self._bucket.ask("get_object", name)["Body"])

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        yield (content := io.BytesIO())
        if self._lease:
            self.commit([self.stage(name, content.getbuffer())])
        else:  # a report or the like, which any reader may add
            self._bucket.ask("put_object", name, Body=content.getvalue())

    def stage(self, name: str, content: bytes | memoryview) -> Staged:
        ask, mark = self._bucket.ask, secrets.token_hex(8)
        upload = ask("create_multipart_upload", name, Metadata={"upload": mark})["UploadId"]
        tag = ask("upload_part", name, UploadId=upload, PartNumber=1, Body=bytes(content))["ETag"]
        return Staged(name, (upload, tag, mark))

    def _complete(self, name: str, upload: str, tag: str) -> None:
        parts = {"Parts": [{"PartNumber": 1, "ETag": tag}]}
        try:
            self._bucket.once(
                "complete_multipart_upload", name, UploadId=upload, MultipartUpload=parts
            )
        except retrying.Unavailable:
            with contextlib.suppress(retrying.StoreError):  # moto answers 500 if the upload is gone
                self._bucket.once("list_parts", name, UploadId=upload)
            raise

    def _make(self, name: str, handle: Sequence[str]) -> bool:
        """Complete an upload, or with no handle delete the file. Returns whether it was to do."""
        try:
            if handle:
                self.retrier.call(lambda: self._complete(name, *handle[:2]))
            else:
                self._bucket.ask("delete_object", name)
        except FileNotFoundError:
            return not handle
        return True

    def _has_arrived(self, name: str, handle: Sequence[str]) -> bool:
        """Whether the file is that upload, as it is if only the answer to completing was lost."""
        with contextlib.suppress(FileNotFoundError):
            fields = self._bucket.ask("head_object", name)["Metadata"]
            return handle[2] in fields.values()
        return False

    def commit(self, files: Sequence[Staged]) -> None:
        assert self._lease, "only the holder of the lock commits"
        with self._lease.announcing(list(files)):
            for name, handle in files:
                if not (self._make(name, handle) or self._has_arrived(name, handle)):
                    if look(self._bucket).owner != self._lease.owner:
                        raise LostLock
                    raise retrying.StoreError(f"the server lost the upload of {name}")

    def delete(self, *names: str) -> None:
        left = iter(names)
        while some := [Staged(name, ()) for name in itertools.islice(left, _DELETED_AT_ONCE)]:
            self.commit(some)

    def invitation(self) -> Invitation:
        """It names the driver's server, so that a worker's own settings lead it to no other."""
        assert self._lease
        return Invitation(f"s3://{self._root}?{urlencode(self._bucket.server)}", self._lease.owner)

    def accept(self, token: str) -> bool:
        self.retrier.seconds = 0
        if is_the_same := look(self._bucket).owner == token:
            self.retrier.seconds = retrying.of_a_run()
        return is_the_same

    def check(self) -> None:
        if self._lease and self._lease.is_lost:
            raise LostLock

    def _discard_uploads(self) -> None:
        """Where they can be listed, that is. MinIO cannot, and discards them itself after a day."""
        prefix = self._bucket.prefix
        with contextlib.suppress(OSError):
            listed = self._bucket.ask("list_multipart_uploads", Prefix=prefix)
            # A run that takes over after this has only uploads that are not in the list.
            assert self._lease
            with self._lease.announcing([]):
                for each in listed.get("Uploads", ()):
                    if _OURS.fullmatch(name := each["Key"].removeprefix(prefix)):
                        self._bucket.ask("abort_multipart_upload", name, UploadId=each["UploadId"])

    def _acquire(self) -> tuple[Lease, list[Any]]:
        self.retrier.seconds = retrying.of_a_run()
        look(self._bucket)
        self.retrier.seconds = retrying.of_a_run()  # again, now that the server has answered
        lease = Lease(self._bucket, fenced := has_conditional_writes(self._bucket))
        lacking = "its server has no conditional writes, so a lock is never taken over"
        if (changes := lease.acquire()) is None:
            if fenced:
                raise self.in_use()
            raise InputError(
                f"{self} is locked by another run, and {lacking}. If that run has surely ended, "
                f"delete {LOCK} there"
            )
        if not fenced:
            self.retrier.say(f"Warning: for {self}, {lacking}. After a crash, delete {LOCK} there.")
        return lease, changes

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        try:
            try:
                self._lease, changes = self._acquire()
                for change in changes:
                    self._make(*change)
                self._lease.settled()
            except OSError as error:
                raise InputError(f"{self} cannot be written: {error.strerror or error}") from None
            yield
            self.retrier.seconds = retrying.BRIEF
            self._discard_uploads()
        finally:
            self.retrier.seconds = retrying.BRIEF
            if self._lease:
                self._lease.release()
            self._lease = None
