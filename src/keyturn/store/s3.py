"""A store in an S3 bucket, or in any other that obeys If-None-Match."""

import io
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from functools import cached_property
from typing import Any

from keyturn import files
from keyturn.cloud.aws_errors import FAILURES, CallFailed, explain
from keyturn.cloud.aws_service import Service
from keyturn.errors import BadInput
from keyturn.protocol import names
from keyturn.protocol.limits import MIB
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.store.base import Missing, NotWritten, StoreUnavailable, Upload, checked_name

# A link cannot be taken back, and the agent makes a fresh one on demand.
LINK_SECONDS = 3600
_PROBE = names.WORKERS + "probe"
# Keys go into signed payloads, and may have 1,024 bytes in all.
_ADDRESS = re.compile(r"s3://([a-z0-9][a-z0-9.-]{1,61}[a-z0-9])(?:/([\w./=+@-]{0,512}))?", re.ASCII)


class S3Store:
    def __init__(self, address: str) -> None:
        self.address = address
        self.bucket, self._prefix = _parse(address)
        # boto3 puts the bucket in the path when the endpoint is not AWS's own.
        self._s3 = Service("s3")

    def probe(self) -> None:
        # The third try is for a sweep that removes the object between the first two.
        if all(self.create(_PROBE, b"probe") for _ in range(3)):
            raise self._unfit()

    def key(self, name: str) -> str:
        return self._prefix + checked_name(name)

    def link(self, name: str) -> str:
        with self._trying("link to", name) as where:
            sign = self._signer.generate_presigned_url
            return str(sign("get_object", where, ExpiresIn=LINK_SECONDS))

    def read(self, name: str, limit: int) -> bytes | None:
        with self._trying("read", name) as where:
            if (body := self._open(where)) is None:
                return None
            data = b""
            with closing(body):
                while len(data) <= limit and (chunk := body.read(limit + 1 - len(data))):
                    data += chunk
            return data

    def stream(self, name: str) -> Iterator[bytes]:
        with self._trying("read", name) as where:
            if (body := self._open(where)) is None:
                raise Missing(f"{name} is not in {self.address}.")
            with closing(body):
                yield from body.iter_chunks(MIB)

    def create(self, name: str, data: bytes) -> bool:
        """After a lost reply the name may be taken by this very write: read it and compare."""
        with self._trying("write", name) as where:
            try:
                self._s3.call("put_object", "ETag", **where, Body=data, IfNoneMatch="*")
            except CallFailed as failure:
                if failure.code in ("PreconditionFailed", "412"):
                    return False
                if failure.code == "NotImplemented" and name == _PROBE:
                    raise self._unfit() from None
                if failure.may_have_landed:
                    raise
                raise NotWritten(f"cannot write {name} in {self.address}: {failure}") from None
            return True

    def write(self, name: str, data: bytes) -> None:
        with self._trying("write", name) as where:
            self._s3.call("put_object", "ETag", **where, Body=data)

    def upload(self, name: str) -> Upload:
        return _Upload(self._s3, self._where(name), f"write {name} in {self.address}")

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        return (name for name, _ in self._list(folder, after))

    def older(self, folder: str, time: datetime) -> Iterator[str]:
        return (name for name, written in self._list(folder) if written < time)

    def delete(self, name: str) -> None:
        with self._trying("delete", name) as where:
            self._s3.call("delete_object", **where)

    def _open(self, where: dict[str, str]) -> Any:
        try:
            return self._s3.call("get_object", **where)["Body"]
        except CallFailed as failure:
            # Not any 404, which may mean no bucket, and never a 403.
            if failure.code == "NoSuchKey":
                return None
            raise

    def _list(self, folder: str, after: str = "") -> Iterator[tuple[str, datetime]]:
        where = {"Bucket": self.bucket, "Prefix": self.key(folder.removesuffix("/")) + "/"}
        where |= {"StartAfter": self.key(after)} if after else {}
        with _trying(f"list {folder} in {self.address}"):
            pages = self._s3.pages("list_objects_v2", "IsTruncated", "ContinuationToken", **where)
            for each in (each for page in pages for each in page.get("Contents", [])):
                # S3's console makes objects such as `output/` to stand for folders.
                if files.is_below(name := each["Key"].removeprefix(self._prefix)):
                    yield name, each["LastModified"]

    @cached_property
    def _signer(self) -> Any:
        """boto3 follows a bucket to another region, but a link must be signed for it at once."""
        where = {"Bucket": self.bucket, "Prefix": self._prefix + names.WORKERS}
        reply = self._s3.call("list_objects_v2", **where, MaxKeys=1)
        region = reply["ResponseMetadata"]["HTTPHeaders"].get("x-amz-bucket-region")
        # Only this style keeps boto3 from linking to S3's global host.
        style = "virtual" if ".amazonaws.com" in self._s3.client.meta.endpoint_url else "path"
        return self._s3.make_client(
            region_name=region or self._s3.region,
            signature_version="s3v4",
            s3={"addressing_style": style},
        )

    def _where(self, name: str) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": self.key(name)}

    @contextmanager
    def _trying(self, action: str, name: str) -> Iterator[dict[str, str]]:
        with _trying(f"{action} {name} in {self.address}"):
            yield self._where(name)

    def _unfit(self) -> BadInput:
        return BadInput(
            f"KEYTURN_STORE: {self.address} does not obey If-None-Match, so a command could run "
            "twice. Use Amazon S3, a store with conditional writes, or a directory."
        )


def part_bytes(sent: int) -> int:
    """S3's least, doubled after each 1,000 parts, so that its 10,000 hold nearly 5 TiB."""
    return 5 * MIB << sent // 1000


class _Upload:
    """Holds one part in memory. What fits in one goes as a plain object."""

    def __init__(self, s3: Service, where: dict[str, str], action: str) -> None:
        self._s3 = s3
        self._where = where
        self._action = action
        self._held = io.BytesIO()
        self._size = 0
        self._parts: list[dict[str, Any]] = []
        self._id: str | None = None

    def write(self, data: bytes) -> None:
        self._size += len(data)
        rest = memoryview(data)
        with _trying(self._action):
            while len(rest) > (room := part_bytes(len(self._parts)) - self._held.tell()):
                self._held.write(rest[:room])
                rest = rest[room:]
                self._send_part()
        self._held.write(rest)

    def commit(self) -> None:
        with _trying(self._action):
            if self._id is None:
                self._call("put_object", "ETag", Body=self._held.getvalue())
            else:
                self._send_part()
                self._complete()
        self._id = None

    def close(self) -> None:
        self._held.close()
        upload_id, self._id = self._id, None
        if upload_id:
            # What cannot be aborted now is left to the bucket's lifecycle rule.
            with suppress(CallFailed):
                self._call("abort_multipart_upload", UploadId=upload_id)

    def _send_part(self) -> None:
        self._id = self._id or self._call("create_multipart_upload", "UploadId")["UploadId"]
        part = {"PartNumber": len(self._parts) + 1}
        sent = self._call(
            "upload_part", "ETag", UploadId=self._id, Body=self._held.getvalue(), **part
        )
        self._parts.append(part | {"ETag": sent["ETag"]})
        self._held = io.BytesIO()

    def _complete(self) -> None:
        whole = {"UploadId": self._id, "MultipartUpload": {"Parts": self._parts}}
        try:
            self._call("complete_multipart_upload", "ETag", **whole)
        except CallFailed as failure:
            # An attempt whose reply was lost has used the upload up.
            if not (failure.may_have_landed and failure.code == "NoSuchUpload"):
                raise
            if self._call("head_object", "ContentLength")["ContentLength"] != self._size:
                raise

    def _call(self, operation: str, expect: str | None = None, **parameters: Any) -> Any:
        return self._s3.call(operation, expect, **self._where, **parameters)


def _parse(address: str) -> tuple[str, str]:
    """The bucket, and a prefix that is empty or ends in a slash."""
    match = _ADDRESS.fullmatch(address)
    prefix = ((match and match[2]) or "").removesuffix("/")
    if not match or (match[2] and not files.is_below(prefix)):
        raise BadInput(
            f"KEYTURN_STORE: {address!r} is not an address in S3. Give s3://BUCKET or "
            "s3://BUCKET/PREFIX, with a prefix of at most 512 of a-z A-Z 0-9 _ . / = + @ -."
        )
    if match[1] == LOCAL_BUCKET:
        raise BadInput(
            f"KEYTURN_STORE: in a payload, the bucket {LOCAL_BUCKET!r} means a directory store. "
            "Use a bucket of another name."
        )
    return match[1], prefix and f"{prefix}/"


@contextmanager
def _trying(action: str) -> Iterator[None]:
    try:
        yield
    except CallFailed as failure:
        raise StoreUnavailable(f"cannot {action}: {failure}") from None
    except FAILURES as error:
        # Reading an object's body, and signing a link to it, are no calls of their own.
        raise StoreUnavailable(f"cannot {action}: {explain('s3:GetObject', error)}") from None
