"""A population's units in Arrow data sets. Imported only when one is used, as it needs pyarrow."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from ..exceptions import FrameMismatchWarning, warn
from ..inputs.messages import listing
from . import partitions

try:
    import pyarrow as pa
    from pyarrow import compute, dataset, fs
except ImportError as error:
    raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from error

_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
# The types of folder names, by what pandas says of their column in the files.
_KEY_TYPES = {
    "unicode": pa.string(),
    "object": pa.string(),
    "float32": pa.float32(),
    "float64": pa.float64(),
    "decimal": pa.float64(),
    "date": pa.date32(),
    "datetime": pa.timestamp("us"),
}


class ParquetFile(NamedTuple):
    """One file: where it is, the columns that its folders' names give, and a hash of its footer.

    ``row_groups`` are those that belong to the population; None is all.
    """

    path: str
    keys: dict[str, Any]
    fingerprint: str | None
    row_groups: list[int] | None = None


def arrow_partitions(source: Any) -> partitions.Partitions:
    """The units behind a path, a data set or a fragment of one."""
    if isinstance(source, pa.RecordBatch):
        source = dataset.dataset(source)
    if isinstance(source, dataset.FileFragment):
        found = source.physical_schema, source.format, source.filesystem
        source = dataset.FileSystemDataset([source], *found)
    if not isinstance(source, dataset.Dataset | str | os.PathLike):
        raise TypeError(
            f"The units cannot be read again and again from a {type(source).__name__}. Pass a "
            "path, a table, or a data set from pyarrow.dataset.dataset()."
        )
    units = ParquetPartitions(source)
    if isinstance(source, dataset.InMemoryDataset):
        table = _as_pandas(source.to_table(columns=units.columns))
        return partitions.MemoryPartitions(
            table.set_index(units.index_names) if units.index_names else table
        )
    return units


class ParquetPartitions(partitions.Partitions):
    """Record batches of a Parquet file or directory, or of another Arrow data set.

    It holds paths and plain facts, because pyarrow's own objects do not load under other versions
    of pyarrow. Only what no path describes, such as a filter or a remote disk, is kept as given.
    """

    def __init__(self, source: Any) -> None:
        if not isinstance(source, dataset.Dataset):
            source, self.untyped = _discover(os.path.expanduser(source))
        self._adopt(source)
        stored = (source.schema.pandas_metadata or {}).get("index_columns", [])
        self.index_names = [name for name in stored if name in self.columns]
        if self._other is None:
            _warn_of_mixed_files(source)

    def _adopt(self, source: dataset.Dataset) -> None:
        self.columns = [name for name in source.schema.names if not partitions.is_row_number(name)]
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
            groups = [group.id for group in fragment.row_groups]
            self.files.append(ParquetFile(path, keys, self._fingerprint(path), groups))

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
        for path, keys, fingerprint, groups in self.files:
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
            place = path, self._filesystem or fs.LocalFileSystem(), _where(keys, schema)
            yield dataset.ParquetFileFormat().make_fragment(*place, row_groups=groups)

    def _tables(self, columns: list[str]) -> Iterator[pa.Table]:
        """One row group or batch at a time: a scan of the whole reads ahead without bound."""
        if self._other is not None:
            ahead = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
            for batch in self._other.to_batches(columns=columns, **ahead):
                yield pa.Table.from_batches([batch])
        schema = pa.ipc.read_schema(pa.py_buffer(self._schema))
        for fragment in self._fragments(schema):
            for group in fragment.split_by_row_group():
                yield group.to_table(schema=schema, columns=columns)

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        start = 0
        for table in self._tables(self._present(columns)):
            for first in range(0, len(table), partitions.BLOCK_ROWS):
                part = _as_pandas(table.slice(first, partitions.BLOCK_ROWS))
                yield part.set_axis(pd.RangeIndex(start, start + len(part)))
                start += len(part)
        if not start:
            raise ValueError("The population's data set has no rows. Check its path or its filter.")


def _is_plain_parquet(source: dataset.Dataset) -> bool:
    """Whether paths are enough to read a data set again: plain Parquet files, with no filter."""
    if not isinstance(source, dataset.FileSystemDataset) or source.filesystem is None:
        return False
    if not isinstance(source.format, dataset.ParquetFileFormat):
        return False
    try:
        source.get_fragments()
    except ValueError:  # it has a filter
        return False
    try:
        return source.format.default_fragment_scan_options.parquet_decryption_config is None
    except NotImplementedError:  # this build of pyarrow has no encryption
        return True


def _as_pandas(table: pa.Table) -> pd.DataFrame:
    """With text as text and decimals as numbers. Long codes keep all their digits."""

    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if not pa.types.is_decimal(column.type):
            is_view = pa.types.is_string_view(column.type)
            return column.cast(pa.large_string()) if is_view else column
        floats = column.cast(pa.float64())
        largest = compute.max(compute.abs(floats)).as_py() or 0
        if column.type.scale == 0 and largest < 2**63:
            return column.cast(pa.decimal128(38, 0)).cast(pa.int64())
        return floats if largest < 2**53 else column

    return pa.table(list(map(plain, table.columns)), table.column_names).to_pandas()


def _where(keys: dict[str, Any], schema: pa.Schema) -> dataset.Expression:
    """What a file's folders say of its rows, in the form from which pyarrow fills in columns."""
    expression = dataset.scalar(True)
    for name, value in keys.items():
        column, kind = dataset.field(name), schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        expression &= column.is_null() if value is None else column == pa.scalar(value, kind)
    return expression


def _discover(path: str) -> tuple[dataset.FileSystemDataset, list[str]]:
    """The files under a path, with a column for each folder name such as ``region=north``.

    pyarrow's own discovery would read the code 001 as 1, skips ``_STATE=1``, and refuses a column
    that is in both the files and their folders' names. Also gives the columns of integers that may
    have been text: pandas does not record the type of a categorical's values.
    """
    listed = dataset.dataset(path, pa.schema([]), "parquet", ignore_prefixes=["."])
    files = [file for file in listed.files if not _is_hidden(file, path)]
    if not files:
        raise ValueError(f"There is no Parquet file in {path}.")
    schema = dataset.dataset(files[0], format="parquet", filesystem=listed.filesystem).schema
    described = (schema.pandas_metadata or {}).get("columns", [])
    kinds = {each["name"]: each["pandas_type"] for each in described}
    keys, untyped = [_folder_keys(file, path, schema.names) for file in files], []
    for name in dict.fromkeys(name for each in keys for name in each):
        values = _typed([each.get(name) for each in keys], kinds.get(name))
        schema = schema.append(pa.field(name, values.type))
        if values.type == pa.int64() and kinds.get(name) == "categorical":
            untyped.append(name)
        for each, value in zip(keys, values.to_pylist(), strict=True):
            each[name] = value
    where = [_where(each, schema) for each in keys]
    found = dataset.FileSystemDataset.from_paths(
        files, schema, listed.format, listed.filesystem, where
    )
    return found, untyped


def _typed(values: list[str | None], pandas_type: Any) -> pa.Array:
    """A column's values from the names of its folders."""
    texts, known = pa.array(values, pa.string()), {value for value in values if value is not None}
    if pandas_type in _KEY_TYPES:
        with suppress(pa.ArrowInvalid):
            return texts.cast(_KEY_TYPES[pandas_type])
    if pandas_type == "datetime":  # pandas 2 writes nine decimals of a second
        with suppress(pa.ArrowInvalid):
            return texts.cast(pa.timestamp("ns"))
    if all(map(_PLAIN_INTEGER.fullmatch, known)):
        return texts.cast(pa.int64())
    return texts.cast(pa.bool_()) if known <= {"true", "false", "True", "False"} else texts


def _below(file: str, root: str) -> list[str]:
    """The folders between the root and a file, and then its name. For the root itself, all."""
    root = root.replace(os.sep, "/").partition("://")[2] or root.replace(os.sep, "/")
    return (file if file == root else file.removeprefix(root)).split("/")


def _is_hidden(file: str, root: str) -> bool:
    """Writers leave such files and folders as ``_SUCCESS`` and ``_temporary`` beside the data."""
    parts = [] if os.path.isfile(root) else _below(file, root)
    return any(part.startswith("_") and "=" not in part for part in parts)


def _folder_keys(file: str, root: str, in_files: list[str]) -> dict[str, Any]:
    pairs = (folder.partition("=") for folder in _below(file, root)[:-1] if "=" in folder)
    keys = {unquote(k): None if v == _MISSING_KEY else unquote(v) for k, _, v in pairs}
    return {name: value for name, value in keys.items() if name not in in_files}


def _warn_of_mixed_files(source: dataset.FileSystemDataset) -> None:
    kinds: dict[frozenset[str], str] = {}
    for fragment in source.get_fragments():
        names = fragment.physical_schema.names
        kinds.setdefault(
            frozenset(n for n in names if not partitions.is_row_number(n)), fragment.path
        )
    if len(kinds) > 1:
        odd = sorted(frozenset.union(*kinds) - frozenset.intersection(*kinds))
        warn(
            f"The files {listing(list(kinds.values()))} have different columns: only some have "
            f"{listing(odd)}. They may be different censuses, yet all count as one population. "
            "Give the path of one census, or move the others out of the folder.",
            FrameMismatchWarning,
        )
