"""Array aliases that the whole package shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Labels: TypeAlias = NDArray[Any]
Data: TypeAlias = Any  # an array, a SciPy sparse matrix, a DataFrame or nested lists

EPSILON = float(np.finfo(np.float64).eps)
