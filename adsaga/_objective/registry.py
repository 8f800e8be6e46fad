"""The losses, by the names that users give. It imports nothing heavy, so that `adsaga --help` can read it."""

from typing import NamedTuple


class Entry(NamedTuple):
    class_name: str  # in `losses`
    classifies: bool
    log_link: bool = False  # whether it predicts exp(margin)


LOSSES = {
    "log_loss": Entry("Logistic", classifies=True),
    "squared_hinge": Entry("SquaredHinge", classifies=True),
    "squared_error": Entry("SquaredError", classifies=False),
    "huber": Entry("Huber", classifies=False),
    "poisson": Entry("Poisson", classifies=False, log_link=True),
    "gamma": Entry("Gamma", classifies=False, log_link=True),
    "tweedie": Entry("Tweedie", classifies=False, log_link=True),
}

CLASSIFIER_LOSSES = tuple(name for name, entry in LOSSES.items() if entry.classifies)
REGRESSOR_LOSSES = tuple(name for name, entry in LOSSES.items() if not entry.classifies)
