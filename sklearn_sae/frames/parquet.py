"""A population's units in Parquet files. Imported only when one is used, as it needs pyarrow."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from ..exceptions import FrameMismatchWarning, warn
from ..inputs.messages import listing
from . import partitions

try:
    import pyarrow as pa
    from pyarrow import dataset, fs
except ImportError as error:
    raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from error

_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


class ParquetFile(NamedTuple):
    """One file: where it is, the columns that its folders' names give, and a hash of its footer."""

    path: str
    keys: dict[str, Any]
    fingerprint: str | None


class ParquetPartitions(partitions.Partitions):
    """Record batches of a Parquet file or directory.

    It holds paths and plain facts, because pyarrow's own objects do not load under other versions
    of pyarrow. Only what no path describes, such as a remote file system, is kept as given.
    """

    def __init__(self, source: Any) -> None:
        if not isinstance(source, dataset.Dataset):
            source = _discover(os.fspath(source))
        self._adopt(source)
        if self._other is None:
            _warn_of_mixed_files(source)

    def _adopt(self, source: dataset.Dataset) -> None:
        self.columns = [name for name in source.schema.names if not name.startswith("__index_")]
        self._schema = source.schema.remove_metadata().serialize().to_pybytes()
        self._other, self._filesystem, self.files = None, None, []
        if not _is_plain_parquet(source):
            self._other = source
            return
        if not isinstance(source.filesystem, fs.LocalFileSystem):
            self._filesystem = source.filesystem
        for fragment in source.get_fragments():
            path = fragment.path if self._filesystem else os.path.abspath(fragment.path)
            keys = dataset.get_partition_keys(fragment.partition_expression)
            self.files.append(ParquetFile(path, keys, self._fingerprint(path)))

    def _fingerprint(self, path: str) -> str | None:
        """The footer lists each column's size and range, and unlike a date survives copying."""
        try:
            with (self._filesystem or fs.LocalFileSystem()).open_input_file(path) as file:
                end = max(file.size() - 8, 0)
                length = min(int.from_bytes(file.read_at(4, end), "little"), end)
                return hashlib.sha256(file.read_at(length, end - length)).hexdigest()
        except FileNotFoundError:
            return None

    def _fragments(self, schema: pa.Schema) -> Iterator[dataset.Fragment]:
        if self._other is not None:
            yield from self._other.get_fragments()
        for path, keys, fingerprint in self.files:
            found = self._fingerprint(path)
            if found is None:
                raise FileNotFoundError(
                    f"The frame's units are in {path}, which is gone. Put the file back, or make "
                    "the frame again with DomainFrame.from_units."
                )
            if fingerprint not in (None, found):
                raise ValueError(
                    f"{path} has changed since the frame was made from it. Make the frame again "
                    "with DomainFrame.from_units."
                )
            filesystem = self._filesystem or fs.LocalFileSystem()
            yield dataset.ParquetFileFormat().make_fragment(path, filesystem, _where(keys, schema))

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        schema, start = pa.ipc.read_schema(pa.py_buffer(self._schema)), 0
        wanted = self._present(columns)
        plain = pa.schema([(name, _plain_type(schema.field(name).type)) for name in wanted])
        # One row group at a time: a scan of the whole data set reads ahead without bound.
        for fragment in self._fragments(schema):
            for group in fragment.split_by_row_group():
                table = group.to_table(schema=schema, columns=wanted).cast(plain)
                for batch in table.to_batches(partitions.BLOCK_ROWS):
                    if len(batch):
                        part = batch.to_pandas(ignore_metadata=True)
                        yield part.set_axis(pd.RangeIndex(start, start + len(part)))
                        start += len(part)


def _is_plain_parquet(source: dataset.Dataset) -> bool:
    """Whether paths are enough to read a data set again: it is Parquet files, not encrypted."""
    if not isinstance(source, dataset.FileSystemDataset) or source.filesystem is None:
        return False
    if not isinstance(source.format, dataset.ParquetFileFormat):
        return False
    try:
        return source.format.default_fragment_scan_options.parquet_decryption_config is None
    except NotImplementedError:  # this build of pyarrow has no encryption
        return True


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """The type to read a column as, so that pandas sees text as text and decimals as numbers."""
    if pa.types.is_decimal(kind):
        return pa.int64() if kind.scale == 0 and kind.precision <= 18 else pa.float64()
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _where(keys: dict[str, Any], schema: pa.Schema) -> dataset.Expression:
    """What a file's folders say of its rows, in the form from which pyarrow fills in columns."""
    expression = dataset.scalar(True)
    for name, value in keys.items():
        column, kind = dataset.field(name), schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        expression &= column.is_null() if value is None else column == pa.scalar(value, kind)
    return expression


def _discover(path: str) -> dataset.FileSystemDataset:
    """The files under a path, with a column for each folder name such as ``region=north``.

    pyarrow's own discovery would read the code 001 as 1, and refuses a column that is in both the
    files and their folders' names.
    """
    found = dataset.dataset(path, format="parquet")
    schema, keys = found.schema, [_folder_keys(file, path) for file in found.files]
    described = (schema.pandas_metadata or {}).get("columns", [])
    text = {each["name"] for each in described if each["pandas_type"] in ("unicode", "object")}
    for name in dict.fromkeys(name for each in keys for name in each):
        values = [each[name] for each in keys if each.get(name) is not None]
        is_number = name not in text and all(map(_PLAIN_INTEGER.fullmatch, values))
        for each in keys:
            if name in found.schema.names:
                each.pop(name, None)
            elif is_number and each.get(name) is not None:
                each[name] = int(each[name])
        if name not in found.schema.names:
            schema = schema.append(pa.field(name, pa.int64() if is_number else pa.string()))
    where = [_where(each, schema) for each in keys]
    return dataset.FileSystemDataset.from_paths(
        found.files, schema, found.format, found.filesystem, where
    )


def _folder_keys(file: str, root: str) -> dict[str, Any]:
    root = root.replace(os.sep, "/").partition("://")[2] or root.replace(os.sep, "/")
    below = file if file == root else file.removeprefix(root)
    pairs = (folder.partition("=") for folder in below.split("/")[:-1] if "=" in folder)
    return {unquote(k): None if v == _MISSING_KEY else unquote(v) for k, _, v in pairs}


def _warn_of_mixed_files(source: dataset.FileSystemDataset) -> None:
    kinds: dict[frozenset[str], str] = {}
    for fragment in source.get_fragments():
        names = fragment.physical_schema.names
        kinds.setdefault(frozenset(n for n in names if not n.startswith("__index_")), fragment.path)
    if len(kinds) > 1:
        odd = sorted(frozenset.union(*kinds) - frozenset.intersection(*kinds))
        warn(
            f"The files {listing(list(kinds.values()))} have different columns: only some have "
            f"{listing(odd)}. They may be different censuses, yet all count as one population. "
            "Give the path of one census, or move the others out of the folder.",
            FrameMismatchWarning,
        )
