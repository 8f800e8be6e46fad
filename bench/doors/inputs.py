"""The inputs, by name. Most are made up, and another seed then draws other rows from the same truth."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit
from sklearn.decomposition import TruncatedSVD
from sklearn.preprocessing import normalize

from bench.harness.cache import cached
from bench.harness.workloads import Matrix, load_data, one_hot


class Input(NamedTuple):
    X: Matrix
    scores: np.ndarray  # the true margins, with a column for each class; or real labels
    frame: pd.DataFrame | None = None  # the table that X encodes
    seed: int = 0

    def target(self, kind: str) -> np.ndarray:
        if kind == "given":
            return self.scores
        random, z = np.random.default_rng([self.seed, 1]), self.scores[:, 0]
        return {
            "numbers": lambda: z + random.standard_t(4, len(z)),
            "targets": lambda: self.scores @ random.normal(size=(6, 40)) + random.standard_t(4, (len(z), 40)),
            "labels": lambda: (random.random(len(z)) < expit(2 * z)).astype(int),
            "classes": lambda: (2 * self.scores + random.gumbel(size=self.scores.shape)).argmax(axis=1),
            "shares": lambda: random.binomial(8, expit(z)) / 8,
            "counts": lambda: random.poisson(random.gamma(3, np.exp(z / 2) / 3)).astype(float),
            "amounts": lambda: random.gamma(5, np.exp(z / 2) / 5),
        }[kind]()


def _with_truth(X: Matrix, spread: np.ndarray | float, seed: int, frame: pd.DataFrame | None = None) -> Input:
    """A tenth of the columns have most of the effect."""
    truth = np.random.default_rng(7)
    sizes = spread * np.where(truth.random(X.shape[1]) < 0.1, 2.5, 0.5)
    return Input(X, X @ (sizes[:, None] * truth.standard_normal((X.shape[1], 6))), frame, seed)


def _categories(
    random: np.random.Generator, n_rows: int, sizes: tuple[int, ...], skew: float
) -> pd.DataFrame:
    """Levels are named so that their order as text is that of their columns."""
    frame = {}
    for number, size in enumerate(sizes):
        chances = (np.arange(size) + 5.0) ** -skew
        seen, codes = np.unique(random.choice(size, n_rows, p=chances / chances.sum()), return_inverse=True)
        frame[f"c{number}"] = pd.Categorical.from_codes(codes, [f"level {each:07}" for each in seen])
    return pd.DataFrame(frame)


def table(n_rows: int, n_numbers: int, sizes: tuple[int, ...], seed: int = 0) -> Input:
    """Related numbers in units from 0.1 to 10, and some small categories."""
    random, truth = np.random.default_rng(seed), np.random.default_rng(5)
    numbers = random.standard_normal((n_rows, 3)) @ truth.normal(0, 0.5, (3, n_numbers))
    units = 10 ** truth.uniform(-1, 1, n_numbers)
    numbers = (numbers + random.standard_normal(numbers.shape)) * units
    levels = _categories(random, n_rows, sizes, skew=1)
    X = np.hstack([numbers, one_hot(levels).toarray()])
    spread = np.append(1 / units, np.ones(sum(sizes))) / (n_numbers + len(sizes)) ** 0.5
    return _with_truth(X, spread, seed, pd.DataFrame(numbers).add_prefix("x").join(levels))


def text(n_rows: int, n_words: int, length: int, seed: int = 0) -> Input:
    """Unit rows of words that follow Zipf's law, weighted by their rarity."""
    random, chances = np.random.default_rng(seed), 1 / (np.arange(n_words) + 10)
    words = random.choice(n_words, n_rows * length, p=chances / chances.sum())
    rows = np.repeat(np.arange(n_rows), length)
    X = sparse.csr_matrix((np.log(words + 3.0), (rows, words)), (n_rows, n_words))
    return _with_truth(normalize(X), 1.0, seed)


def _hashed_text(seed: int = 0) -> Input:
    """In as many columns as HashingVectorizer's default, of which most are empty."""
    X, scores, _, _ = text(30_000, 40_000, 60, seed)
    places = np.sort(np.random.default_rng(3).choice(2**20, X.shape[1], replace=False)).astype(np.int32)
    return Input(
        sparse.csr_matrix((X.data, places[X.indices], X.indptr), (X.shape[0], 2**20)), scores, seed=seed
    )


def levels(n_rows: int, n_numbers: int, sizes: tuple[int, ...], skew: float, seed: int = 0) -> Input:
    """Large, unrelated categories."""
    random = np.random.default_rng(seed)
    numbers = pd.DataFrame(random.standard_normal((n_rows, n_numbers))).add_prefix("x")
    categories = _categories(random, n_rows, sizes, skew)
    X = sparse.hstack([sparse.csr_matrix(numbers.to_numpy()), one_hot(categories)], format="csr")
    return _with_truth(X, 0.4, seed, numbers.join(categories))


def dense(n_rows: int, n_columns: int, seed: int = 0) -> Input:
    random = np.random.default_rng(seed)
    X = random.standard_normal((n_rows, n_columns))
    X += random.standard_normal((n_rows, 1))
    return _with_truth(X, n_columns**-0.5, seed, pd.DataFrame(X, copy=False).add_prefix("x"))


def _answers(n_rows: int, n_questions: int, seed: int = 0) -> Input:
    """Many columns of plain strings, as of a questionnaire."""
    choices = np.array(["Agree", "Disagree", "No opinion", "Strongly agree"])
    codes = np.random.default_rng(seed).integers(len(choices), size=(n_rows, n_questions))
    frame = pd.DataFrame(choices[codes]).add_prefix("q")
    return _with_truth(one_hot(frame.astype("category")), n_questions**-0.5, seed, frame)


def _dummies(seed: int = 0) -> Input:
    """Booleans beside numbers, as `get_dummies` leaves them."""
    X, scores, frame, _ = table(50_000, 5, (30,) * 10, seed)
    return Input(X, scores, pd.get_dummies(frame), seed)


def _a_class_for_each_row(n_rows: int, seed: int = 0) -> Input:
    return Input(np.random.default_rng(seed).standard_normal((n_rows, 5)), np.arange(n_rows))


def _reuters_components(seed: int = 0) -> Input:
    words, topics = load_data("reuters")
    components = cached("reuters-svd", lambda: TruncatedSVD(256, random_state=0).fit_transform(words))
    return Input(normalize(components), topics.astype(int))


def _word_counts(seed: int = 0) -> Input:
    counts, signs = load_data("imdb-counts")
    return Input(counts, (signs > 0).astype(int))


INPUTS: dict[str, Callable[..., Input]] = {
    "small table": partial(table, 1000, 6, (3, 5)),
    "large table": partial(table, 200_000, 24, (4, 8, 14)),
    "long table": partial(table, 1_500_000, 24, (4, 8, 14)),
    "small numbers": partial(dense, 500, 10),
    "large numbers": partial(dense, 100_000, 50),
    "small text": partial(text, 600, 3000, 30),
    "large text": partial(text, 30_000, 40_000, 60),
    "long text": partial(text, 400_000, 100_000, 60),
    "hashed text": _hashed_text,
    "a file of text": partial(text, 150_000, 40_000, 60),
    "small levels": partial(levels, 3000, 2, (300, 40), 1),
    "large levels": partial(levels, 200_000, 2, (20_000, 3000, 30), 1),
    "two categories": partial(levels, 1_000_000, 1, (50_000, 5000), 0),
    "wide levels": partial(levels, 20_000, 0, (8000, 10_000, 2000), 1),
    "50,000 x 784": partial(dense, 50_000, 784),
    "genes": partial(dense, 120, 12_000),
    "genes and a category": partial(table, 120, 12_000, (2,)),
    "300 numbers and a category": partial(table, 60_000, 300, (5,)),
    "answers": partial(_answers, 20_000, 100),
    "dummies": _dummies,
    "3,000 x 5": partial(_a_class_for_each_row, 3000),
    "R52's components": _reuters_components,
    "IMDB's word counts": _word_counts,
}


@lru_cache(2)
def load(name: str, seed: int = 0) -> Input:
    return INPUTS[name](seed=seed)
