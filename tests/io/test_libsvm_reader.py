import bz2
import gzip
import lzma
import random
import struct
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from adsaga.io import DataError, _text, read, read_libsvm

pytestmark = pytest.mark.filterwarnings("ignore::adsaga.io.DataWarning")  # they are among the notes

CLEAN = "1 1:0.5 3:-1.25\n-1 2:4\n2.5\n"
X_CLEAN, Y_CLEAN = [[0.5, 0, -1.25], [0, 4, 0], [0, 0, 0]], [1, -1, 2.5]


@pytest.fixture(params=[7, 2**18], ids=["tiny blocks", "one block"])
def write(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "BLOCK_BYTES", request.param)

    def write(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def random_text(rng):
    base, end = rng.choice([0, 1]), rng.choice(["\n", "\r\n"])
    has_query_ids = rng.random() < 0.3
    spellings = ["{:.0f}", "{:+.3f}", "{:g}", "{:.16g}", "{!r}", "{:.18e}", "{:.25f}", "{:.2E}"]

    def number():
        return rng.choice(spellings).format(rng.gauss(0, 1) * 10 ** rng.randint(-9, 9))

    lines = [f"0 {'qid:1 ' * has_query_ids}{base}:1"]
    for _ in range(rng.randint(0, 30)):
        indices = sorted(rng.sample(range(base, 2000), rng.randint(0, 12)))
        words = [number(), *["qid:7"] * has_query_ids, *(f"{index}:{number()}" for index in indices)]
        lines.append(rng.choice([" ", "\t", "  "]).join(words) + rng.choice(["", " ", " # 9:9 note"]))
        lines += rng.choice([[], [], [""], ["# a comment"]])
    return end.join(lines) + rng.choice([end, ""])


def test_random_files_give_the_bits_that_scikit_learn_gives(write):
    for seed in range(100):
        path = write(random_text(random.Random(seed)))
        (X, y), (X_expected, y_expected) = read_libsvm(path), load_svmlight_file(path)
        assert X.shape == X_expected.shape
        assert X.data.tobytes() == X_expected.data.tobytes()
        assert y.tobytes() == y_expected.tobytes()
        np.testing.assert_array_equal(X.indices, X_expected.indices)
        np.testing.assert_array_equal(X.indptr, X_expected.indptr)


def test_numbers_round_as_python_rounds_them(tmp_path):
    rng = random.Random(0)
    words = [
        "4.9e-324",
        "2.2250738585072011e-308",
        "1.7976931348623157e308",
        "9007199254740993",
        "1e23",
        "-0",
    ]
    words += [
        "1e-999",
        "0e999999999999999999999",
        ".5",
        "5.",
        "18446744073709551616",
        "0." + "0" * 400 + "1e400",
    ]
    for _ in range(10_000):
        (value,) = struct.unpack("d", struct.pack("Q", rng.randrange(0x7FE << 52)))
        with localcontext(prec=800):
            tie = (Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2
        near = Decimal(2 * rng.getrandbits(52) + 2**53 + 1) / 2 ** rng.choice([0, 1, 2, rng.randrange(90)])
        words += [
            repr(value),
            f"{tie:.{rng.randint(15, 22)}e}",
            f"{rng.getrandbits(64)}e{rng.randint(-30, 30)}",
            f"{near:.{rng.randint(15, 18)}e}",
        ]
    (tmp_path / "numbers").write_text("".join(f"{word} 1:1\n" for word in words))
    assert (
        read_libsvm(tmp_path / "numbers")[1].tobytes() == np.array([float(word) for word in words]).tobytes()
    )


def test_a_matrix_larger_than_the_first_guess_survives_a_round_trip(tmp_path):
    X = sparse.random(3000, 400, density=0.1, format="csr", random_state=0)
    X.data = np.round(X.data, 2) + 1
    with gzip.open(tmp_path / "data.gz", "wb", compresslevel=1) as file:
        dump_svmlight_file(X, np.arange(3000), file)
    found, y = read_libsvm(tmp_path / "data.gz")
    assert abs(found - X).max() < 1e-14
    np.testing.assert_array_equal(y, np.arange(3000))


SAVED_AGAIN = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "blank lines and spaces": "\n  \n" + CLEAN.replace("\n", " \n\n\t"),
    "comments": "# Größe\n" + CLEAN.replace("\n", "#1:2\n"),
    "from zero": "1 0:0.5 2:-1.25\n-1 1:4\n2.5\n",
    "unsorted": "1 3:-1.25 1:0.5\n-1 2:4\n2.5\n",
    "query ids": "+1 qid:1 1:0.5 3:-1.25\n-1 qid:1 2:4\n2.5 qid:2\n",
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    **{module.__name__: module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]},
    "two gzip members": gzip.compress(CLEAN[:9].encode()) + gzip.compress(CLEAN[9:].encode()),
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_every_way_to_save_a_file_gives_the_same_rows(write, way):
    data = read(write(SAVED_AGAIN[way]))
    assert data.X.toarray().tolist() == X_CLEAN
    assert data.y.tolist() == Y_CLEAN
    assert np.all(np.diff(data.X[0].indices) > 0)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cat 1:2", "the label 'cat' is not"),
        ("1,2 1:2", "the label '1,2' is not one"),
        ("nan 1:2", "the label 'nan'"),
        ("1:2 3:4", "has no label"),
        ("1 2", "expected index:value .* '2'"),
        ("1 -2:1", "expected index:value .* '-2:1'"),
        ("1 2:", "the value in '2:'"),
        ("1 2:0,5", "the value in '2:0,5'"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:1e", "the value in '2:1e'"),
        ("1 2:1\0", "the value in"),
        ("1 5:1 2:1 05:3", "index 5 occurs twice"),
        ("1 268435457:1", "above the limit of 268,435,456"),
        ("1 " + "9" * 99 + ":1", "above the limit"),
    ],
)
def test_a_bad_line_is_named(write, line, cause, end):
    path = write((CLEAN + "\n" + line + "\n" + CLEAN).replace("\n", end), "bad.svm")
    with pytest.raises(DataError, match=f"bad.svm, line 5: .*{cause}"):
        read(path)


def test_damaged_text_is_read_or_refused_and_never_crashes(write):
    rng = random.Random(0)
    n_refused = 0
    for seed in range(150):
        text = bytearray(random_text(random.Random(seed)).encode()[:300])
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(b"\0\xff:.e-+ \n\r#q09")
        try:
            read_libsvm(write(bytes(text)))[0].check_format(full_check=True)
        except DataError:
            n_refused += 1
    assert 0 < n_refused < 150


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_that_is_cut_short_is_refused(write, module):
    with pytest.raises(DataError, match="damaged or cut short"):
        read(write(module.compress(CLEAN.encode() * 50)[:-6]))


def test_a_line_past_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(_text, "MAX_LINE_BYTES", 1000)
    with pytest.raises(DataError, match="line 4: the line is longer than the limit"):
        read(write(CLEAN + "1" + " 1:1" * 2**17))


@pytest.mark.parametrize(
    ("text", "cause"), [("", "is empty"), ("# nothing\n\n", "no rows"), ("1\n-1\n", "no features")]
)
def test_a_file_without_data_is_refused(write, text, cause):
    with pytest.raises(DataError, match=cause):
        read(write(text))


def test_files_are_joined_with_one_index_base(write):
    X, y = read_libsvm([write("1 2:5", "a"), write("", "empty"), write("2 0:7\n", "b")])
    assert X.toarray().tolist() == [[0, 0, 5], [7, 0, 0]]
    assert y.tolist() == [1, 2]


def test_a_schema_fixes_the_width_and_the_index_base(write):
    schema = read(write("1 0:1 2:1\n")).schema
    assert read(write("1 1:5\n"), schema=schema).X.toarray().tolist() == [[0, 5, 0]]
    wider = read(write("1 1:5 4:6\n"), schema=schema)
    assert wider.X.toarray().tolist() == [[0, 5, 0]]
    assert wider.notes == ("Ignored 2 columns beyond the model's 3",)
    with pytest.raises(DataError, match=r"line 1: '0:5' has index 0.*--index-base 0"):
        read(write("1 0:5\n"), schema=read(write(CLEAN, "from one")).schema)


def test_rows_need_no_label_when_no_target_is_wanted(write):
    data = read(write("1:2 3:4\n0 2:1\n"), with_target=False)
    assert data.X.toarray().tolist() == [[2, 0, 4], [0, 1, 0]]
    assert data.y is None


def test_progress_rises_to_one(write):
    fractions = []
    read([write(CLEAN * 9, "a"), write(gzip.compress(CLEAN.encode()), "b")], progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
