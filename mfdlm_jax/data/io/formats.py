"""A file of any supported format to a table. The content decides which, not the extension."""

import gzip
import io
import os
import zlib
from pathlib import Path

import pandas as pd

from mfdlm_jax.data.io.decoding import decode
from mfdlm_jax.data.io.delimited import split_rows
from mfdlm_jax.data.io.find_table import locate_table
from mfdlm_jax.data.io.workbook import old_sheet_rows, sheet_rows
from mfdlm_jax.data.limits import MAX_FILE_BYTES, check_table
from mfdlm_jax.data.tables.options import Options
from mfdlm_jax.data.tables.table import Table
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath

_OTHER_USES = {
    ".nc": "Open a stored fit with mf.load (mfdlm report), and other NetCDF with xarray and Curves.from_xarray.",
    ".npz": "Signals go to mf.spectra (mfdlm contrast), and arrays of curves to Curves.from_arrays.",
}


def load(path: FilePath, options: Options) -> Table | pd.DataFrame:
    """The table in a text file or a workbook, or the frame in a Parquet file."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f'decimal (--decimal) is "." or ",", not {options.decimal!r}.')
    raw, name = _read_bytes(path), Path(path).name
    if raw.startswith(b"PAR1"):
        return _parquet(raw, name)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
        cells, sheet = (sheet_rows if raw.startswith(b"PK") else old_sheet_rows)(raw, name, options.sheet)
        table = locate_table(cells, name, options, None)
        table.notes.append(f"sheet {sheet!r}")
        return table
    text, guess = decode(raw, name, options.encoding)
    del raw
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    rows, delimiter = split_rows(text, name, options.delimiter)
    table = locate_table(rows, name, options, delimiter)
    table.guessed_encoding = guess
    return table


def stem(path: FilePath) -> str:
    return Path(Path(path).name.removesuffix(".gz")).stem


def _read_bytes(path: FilePath) -> bytes:
    if "://" in str(path):
        raise InputError(f"{path} is a URL. Download the file and pass its path.")
    file = Path(os.path.expanduser(path))
    too_large = InputError(
        f"{path} is larger than {MAX_FILE_BYTES // 10**6} MB, the limit for one file. Keep only the rows and "
        "columns you need, or load it yourself and call Curves.from_arrays."
    )
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Name the files in it.")
        if file.suffix.lower() in _OTHER_USES:
            raise InputError(f"{path} is not a table of curves. {_OTHER_USES[file.suffix.lower()]}")
        if file.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        with file.open("rb") as stream:
            raw = stream.read(MAX_FILE_BYTES + 1)
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise too_large
    return raw


def _parquet(raw: bytes, name: str) -> pd.DataFrame:
    import pyarrow  # slow to import, and most files are not Parquet
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        check_table(name, file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}).") from None
