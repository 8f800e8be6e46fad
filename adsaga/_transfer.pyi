from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from adsaga._types import Floats

class ColumnSet:
    members: NDArray[np.int32]
    def __init__(self, n_columns: int, arrays: Iterable[np.ndarray]) -> None: ...
    def index(self, columns: np.ndarray) -> NDArray[np.int32]: ...

def add_rows(total: Floats, rows: NDArray[np.int32], terms: Floats) -> None: ...
def add_differences(total: Floats, rows: NDArray[np.int32], after: Floats, before: Floats) -> None: ...
