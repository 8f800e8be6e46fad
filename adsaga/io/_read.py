"""The public readers."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from adsaga.io._dataset import Dataset, Options, Schema
from adsaga.io._errors import DataError
from adsaga.io._formats import detect_format
from adsaga.io._libsvm import read_libsvm_parts
from adsaga.io._numpy import read_sparse_parts
from adsaga.io._sources import Part, Source, find_source, share_out
from adsaga.io._team import Team

FilePath = str | os.PathLike[str]
_SPARSE_READERS = {"libsvm": read_libsvm_parts, "sparse npz": read_sparse_parts}


def read(
    paths: FilePath | Iterable[FilePath],
    *,
    target: str | None = None,
    schema: Schema | None = None,
    with_target: bool = True,
    ignore: str | Iterable[str] = (),
    categorical: str | Iterable[str] = (),
    missing: Literal["error", "drop", "fill"] | None = None,
    index_base: Literal[0, 1] | None = None,
    format: Literal["libsvm", "csv"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    comm: Any = None,
    progress: Callable[[float], object] | None = None,
) -> Dataset:
    """Read LIBSVM text, CSV, TSV, Parquet, ``.npy`` or ``.npz`` into features and a target.

    Text may be compressed with gzip, bzip2 or xz. An argument left at None is worked out from the file.
    Where a file could be read in two ways, the error names the flag of the command line that settles it;
    each flag is the argument of the same name here.

    Parameters
    ----------
    paths : path or iterable of paths
        Their rows are joined in order. ``"-"`` is standard input.
    target : str, optional
        The column to predict, by name or by number from 1. By default it is the last one, or the schema's.
    schema : dict, optional
        The `schema` of an earlier `Dataset`, or the ``schema_`` of a model from ``adsaga fit``. The result
        then has the same features: columns are matched by name, and an unseen category is all zeros.
    with_target : bool, default True
        If false, the files need no target, and `y` is None.
    ignore, categorical : str or iterable of str
        Columns to leave out, and columns to one-hot encode whatever they hold.
    missing : {"error", "drop", "fill"}, optional
        What an empty cell does. "drop" leaves its row out. "fill" gives it the column's mean, or a category
        of its own. The default is "error", unless the schema was made with "fill".
    index_base : {0, 1}, optional
        The index of a LIBSVM file's first column. By default it is the schema's, or 0 if that index occurs.
    format : {"libsvm", "csv"}, optional
        The kind of a text file; "csv" stands for any delimiter.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy"}, optional
        How to read a date such as 01/02/2024.
    header : bool, optional
        Whether the table's first row holds names.
    skip_lines : int, optional
        The number of lines above the table.
    comm : mpi4py.MPI.Comm, optional
        If given, every rank must make the same call. Each gets a share of the rows and the same schema,
        and an error is raised on all.
    progress : callable, optional
        Called now and then with the fraction that has been read.

    Returns
    -------
    Dataset

    Raises
    ------
    DataError
        If a file is damaged, ambiguous, past a limit or without rows.
    OSError
        If a file cannot be opened.
    """
    options = Options(
        schema=schema,
        with_target=with_target,
        target=None if target is None else str(target),
        ignore=_names(ignore),
        categorical=_names(categorical),
        missing=missing,
        index_base=index_base,
        format=format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        header=header,
        skip_lines=skip_lines,
    )
    names = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not names:
        raise ValueError("no file was given")
    team = Team(comm)
    with ExitStack() as cleanup:
        sources = team.run(lambda: [find_source(name, cleanup, shared=team.size > 1) for name in names])
        _check_sources(sources, team)
        dataset = _read_parts(share_out(sources, team.rank, team.size, progress), options, team)

    outcomes = team.gather(lambda: (dataset.X.shape[0], dataset.notes))
    if not any(n_rows for n_rows, _ in outcomes):
        raise sources[0].error("there are no rows of data")
    if dataset.X.shape[1] == 0:
        raise sources[0].error("there are labels but no features")
    notes = [f"{source.name} is empty" for source in sources if not source.size]
    notes += [note for _, some in outcomes for note in some]
    return replace(dataset, notes=tuple(dict.fromkeys(notes)))


def read_libsvm(
    paths: FilePath | Iterable[FilePath],
    *,
    n_features: int | None = None,
    index_base: Literal[0, 1] | None = None,
    comm: Any = None,
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Read LIBSVM text, plain or compressed, as scikit-learn's ``load_svmlight_file`` does.

    Parameters
    ----------
    paths, index_base, comm
        As in `read`.
    n_features : int, optional
        The width of the result: narrower rows are padded, and further columns are left out.

    Returns
    -------
    X : CSR matrix of float64, with sorted indices
    y : ndarray of float64
    """
    if n_features is not None and n_features < 1:
        raise ValueError(f"n_features must be 1 or more, not {n_features}")
    schema = None if n_features is None else {"n_features": n_features}
    dataset = read(paths, format="libsvm", schema=schema, index_base=index_base, comm=comm)
    assert dataset.y is not None
    return sparse.csr_matrix(dataset.X), dataset.y


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _check_sources(sources: Sequence[Source], team: Team) -> None:
    """Ranks cut the files by their sizes, so they would lose or repeat rows if they saw other sizes."""
    views = team.gather(lambda: hash(tuple(source.size for source in sources)))
    for rank, view in enumerate(views):
        if view != views[0]:
            raise DataError(f"{sources[0].name}: rank {rank} sees other files than rank 0; all need the same")
    if not any(source.size for source in sources):
        raise sources[0].error("the file is empty")


def _read_parts(parts: Sequence[Part], options: Options, team: Team) -> Dataset:
    found = team.gather(lambda: {part.source: detect_format(part.source, options) for part in parts})
    formats = {source: format for some in found for source, format in some.items()}
    first = next(iter(formats))
    reader = _SPARSE_READERS.get(formats[first])
    for source, format in formats.items():
        if _SPARSE_READERS.get(format) is not reader:
            raise source.error(f"this {format} file cannot be joined to {first.name} ({formats[first]})")
    if reader is None:
        from adsaga.io._tables import read_table_parts  # only tables pay for importing pyarrow

        return read_table_parts(parts, formats, options, team)

    for flag in ("target", "ignore", "categorical"):
        if getattr(options, flag):
            raise first.error(f"--{flag} names a column of a table, but this is a {formats[first]} file")
    if any(column["kind"] == "text" for column in (options.schema or {}).get("columns", ())):
        raise first.error(f"the model needs a table with text columns, but this is a {formats[first]} file")
    return reader(parts, options, team)
