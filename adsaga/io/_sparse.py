"""Rows whose columns have numbers and no names, as LIBSVM files and sparse matrices hold them."""

import numpy as np
from scipy import sparse

from adsaga.io._dataset import Dataset, Options
from adsaga.io._errors import counted


def sparse_dataset(
    X: sparse.csr_matrix, y: np.ndarray | None, options: Options, notes: list[str], **facts: int
) -> Dataset:
    """Bring `X` to the schema's width, or else make a schema of its own width and the `facts`."""
    schema = options.schema or {"n_features": X.shape[1], **facts}
    width = schema["n_features"]
    if X.shape[1] > width:
        notes = [*notes, f"Ignored {counted(X.shape[1] - width, 'column')} beyond the model's {width:,}"]
    X.resize(X.shape[0], width)
    return Dataset(X, y if options.with_target else None, schema, tuple(notes))
