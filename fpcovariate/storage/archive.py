"""The container: a zip of one JSON document and numbered .npy arrays, within size limits."""

import hashlib
import io
import json
import math
import re
import zipfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from fpcovariate import limits
from fpcovariate._version import __version__
from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError

FORMAT = "fpcovariate model"
VERSION = 3

_DOCUMENT = "model.json"
# Parsed JSON takes many times the room of its text, so it gets a small share of the limit.
_DOCUMENT_SHARE = 16
_NPY_START = b"\x93NUMPY\x01\x00"
# Only plain numbers, so there is nothing for NumPy to unpickle or to parse as Python.
_NPY_HEADER = re.compile(
    rb"\{'descr': '([<>|](?:b1|[iu][1248]|f[48]))', 'fortran_order': (True|False), "
    rb"'shape': \(([0-9, ]{0,200})\),? ?\} *\n"
)


class Unreadable(FPCAError):
    """A file that is refused for a reason other than damage. The message follows its name."""


def require(condition: object, part: str) -> None:
    """Signal damage in `part` of the file."""
    if not condition:
        raise ValueError(f"invalid {part}")


def pack(content: Any, arrays: list[Array]) -> bytes:
    """The file's bytes. They hold no date, so one model always gives the same file."""
    members = {}
    for number, array in enumerate(arrays):
        stream = io.BytesIO()
        np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
        members[_member(number)] = stream.getvalue()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "checksum": _checksum(content, map(_digest, members.values())),
        "model": content,
    }
    members = {_DOCUMENT: _compact(document), **members}
    if excess := _excess(sum(map(len, members.values())), len(members[_DOCUMENT])):
        raise FPCAError(f"The model {excess}. Save it with remove_data=True.")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return stream.getvalue()


def _compact(content: Any) -> bytes:
    return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _checksum(content: Any, digests: Iterable[bytes]) -> str:
    return _digest(b"".join([_digest(_compact(content)), *digests])).hex()


def _member(number: int) -> str:
    return f"arrays/{number}.npy"


def _excess(total: int, document: int) -> str:
    """What is too large, or nothing."""
    for what, size, most in (
        ("data", total, limits.MAX_MODEL_BYTES),
        ("JSON", document, limits.MAX_MODEL_BYTES // _DOCUMENT_SHARE),
    ):
        if size > most:
            return f"unpacks to {size:,} bytes of {what}, over the limit of {most:,}"
    return ""


class Archive:
    """An open model file. `content` is the stored model as JSON types, in format `version`."""

    def __init__(self, stream: IO[bytes]) -> None:
        foreign = Unreadable("is not an fpcovariate model. Give a file written by `fit.save`.")
        start = stream.read(4)
        if not start:
            raise Unreadable("is empty. Copy it again, or save the model again.")
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        if not zipfile.is_zipfile(stream):
            raise Unreadable("is truncated or damaged. Copy it again, or save the model again.")
        self._zip = zipfile.ZipFile(stream)
        self._digests: dict[int, bytes] = {}
        if _DOCUMENT not in self._zip.namelist():
            raise foreign
        total = sum(entry.file_size for entry in self._zip.infolist())
        if excess := _excess(total, self._zip.getinfo(_DOCUMENT).file_size):
            raise Unreadable(f"{excess}. Ask for a copy saved with remove_data=True.")
        document = json.loads(self._bytes(_DOCUMENT))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        version = document["version"]
        require(type(version) is int and version >= 1, "format version")
        if version > VERSION:
            raise Unreadable(
                f"has format version {version}, which is newer than the {VERSION} that "
                f"fpcovariate {__version__} reads. Upgrade with `pip install -U fpcovariate`."
            )
        self.version, self.content, self._claimed = version, document["model"], document["checksum"]

    def verify(self) -> None:
        """Refuse a file that was edited, however plausibly. Call it after reading the arrays."""
        digests = [self._digests[number] for number in sorted(self._digests)]
        if _checksum(self.content, digests) != self._claimed:
            raise Unreadable(
                "was changed after it was saved: its checksum is wrong. Use the original file."
            )

    def _bytes(self, name: str) -> bytes:
        entry = self._zip.getinfo(name)
        # zipfile bounds its output only for these methods, and only if it is given a size.
        require(entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "compression")
        with self._zip.open(entry) as member:
            return member.read(entry.file_size)

    def array(self, number: int) -> Array:
        """Array `number`. Each is read once at most, so that the size limit bounds the memory."""
        require(type(number) is int and number not in self._digests, "reference to an array")
        data = self._bytes(_member(number))
        self._digests[number] = _digest(data)
        start = 10 + int.from_bytes(data[8:10], "little")
        header = _NPY_HEADER.fullmatch(data[10:start]) if data.startswith(_NPY_START) else None
        if header is None:
            raise ValueError(f"{_member(number)} is not an array of plain numbers")
        dtype = np.dtype(header[1].decode())
        shape = tuple(map(int, header[3].replace(b",", b" ").split()))
        require(math.prod(shape) * dtype.itemsize == len(data) - start, "size of an array")
        # An empty array could claim any length along its other axes.
        require(math.prod(filter(None, shape)) <= limits.MAX_MODEL_BYTES // 8, "shape of an array")
        values = np.frombuffer(data, dtype, offset=start).astype(dtype.newbyteorder("="))
        return values.reshape(shape, order="F" if header[2] == b"True" else "C")
