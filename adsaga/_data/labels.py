"""From a classifier's labels to its classes, where possible without sorting the rows."""

import numpy as np

from adsaga._types import Labels


def distinct(y: Labels) -> Labels:
    """The labels that occur, in sorted order."""
    if len(y) and y.dtype.kind in "biuf":
        low, high = y.min(), y.max()
        if ((y == low) | (y == high)).all():  # two classes need no sort
            return np.array([low, high] if low < high else [low])
    return np.array(sorted(set(y.tolist())), object) if y.dtype == object else np.unique(y)


def class_indices(classes: Labels, y: Labels) -> np.ndarray:
    """Each label's position among the classes, which must be sorted and include them all."""
    if len(classes) == 2:
        return (y == classes[1]).astype(np.intp)
    if y.dtype == object:  # Python hashes a string once, and compares two slowly
        numbers = {label: number for number, label in enumerate(classes.tolist())}
        return np.fromiter(map(numbers.__getitem__, y.tolist()), np.intp, len(y))
    return np.searchsorted(classes, y)
