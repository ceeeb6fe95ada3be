"""The file: a zip with a header, a JSON document and arrays in NumPy's format."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from math import prod
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

# Raised whenever a saved object changes. A reader then migrates the older ones.
FORMAT = 1
_NAME, _HEADER, _DOCUMENT = "sklearn-sae model", "header.json", "model.json"
_LARGEST_HEADER = 10_000
_PLAIN_KINDS = "biufUMm"
# What reading raises of a file whose bytes or whose contents make no sense.
_DAMAGE = (
    *(BadZipFile, zlib.error, EOFError, RuntimeError, ArithmeticError),
    *(LookupError, TypeError, ValueError, AttributeError, AssertionError),
)


class Unreadable(ValueError):
    """A file that is refused for a reason that needs no further words."""


def pack(header: dict[str, Any], document: Any, arrays: Sequence[np.ndarray]) -> bytes:
    """The bytes of a file."""
    members = {
        _HEADER: json.dumps({"name": _NAME, "format": FORMAT, **header}, indent=1).encode(),
        _DOCUMENT: json.dumps(document, allow_nan=False, separators=(",", ":")).encode(),
    }
    for number, array in enumerate(arrays):
        npy.write_array(buffer := BytesIO(), array, version=(1, 0), allow_pickle=False)
        members[f"arrays/{number}.npy"] = buffer.getvalue()
    with ZipFile(buffer := BytesIO(), "w") as file:
        for name, content in members.items():
            file.writestr(ZipInfo(name), content, ZIP_DEFLATED)
    return buffer.getvalue()


class Archive:
    """An open file whose size and format have been checked. Nothing else is read until asked."""

    def __init__(self, file: ZipFile, max_bytes: int) -> None:
        self._file, self._max_bytes = file, max_bytes
        self.require_room(sum(member.file_size for member in file.infolist()))
        if _HEADER not in file.namelist() or file.getinfo(_HEADER).file_size > _LARGEST_HEADER:
            raise ValueError(f"It has no valid {_HEADER}.")
        self.header = json.loads(self._read(_HEADER))
        number = self.header["format"]
        if self.header["name"] != _NAME or type(number) is not int or number < 1:
            raise ValueError("Its header names no format of sklearn-sae.")
        if number > FORMAT:
            raise Unreadable(
                f"This model was saved in format {number} by a later release of sklearn-sae, and "
                f"this one reads formats up to {FORMAT}. Upgrade to load it."
            )

    def require_room(self, size: float) -> None:
        """Refuse what would take more memory than the caller allows."""
        if size > self._max_bytes:
            raise Unreadable(
                f"This file is too large: it would take {size:,.0f} bytes, and the limit is "
                f"{self._max_bytes:,}. If you trust it, raise max_bytes."
            )

    def _read(self, name: str) -> bytes:
        member = self._file.getinfo(name)
        if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) or member.header_offset < 0:
            raise ValueError(f"The entry of {name} is not one that save writes.")
        with self._file.open(member) as content:  # no further than its declared size
            return content.read(member.file_size + 1)

    def document(self) -> Any:
        self.require_room(8 * self._file.getinfo(_DOCUMENT).file_size)  # as Python's objects
        return json.loads(self._read(_DOCUMENT))

    def array(self, number: int) -> np.ndarray:
        """From its bytes alone, so neither a pickle nor a false shape can take effect."""
        content = BytesIO(self._read(f"arrays/{number:d}.npy"))
        npy.read_magic(content)
        shape, is_fortran, dtype = npy.read_array_header_1_0(content)
        data = content.read()
        if dtype.kind not in _PLAIN_KINDS or not dtype.itemsize:
            raise ValueError(f"Array {number} holds {dtype}, and not numbers, dates or text.")
        if prod(shape) * dtype.itemsize != len(data):
            raise ValueError(f"Array {number} does not have its declared shape.")
        array = np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")
        return array.astype(dtype.newbyteorder("="))


@contextmanager
def opened(source: Any, max_bytes: int) -> Iterator[Archive]:
    """Whatever goes wrong with the contents, in the block too, is one kind of ``ValueError``."""
    try:
        with ZipFile(source) as file:
            yield Archive(file, max_bytes)
    except Unreadable:
        raise
    except _DAMAGE as error:
        raise ValueError(
            "This file is damaged, or is not a model written by sklearn_sae.save. Copy it again; "
            f"a pickle is read with pickle.load. {type(error).__name__}: {error}"
        ) from error
