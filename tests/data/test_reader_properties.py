"""Seeded properties of the readers, and fuzzing. Set PCDEMAND_FUZZ to a multiple of the usual number of cases."""

import csv
import gzip
import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcdemand as pcd
from pcdemand.cli.check import check
from pcdemand.data.markets import MarketData
from pcdemand.data.readers.tables import read_frame

EFFORT = int(os.environ.get("PCDEMAND_FUZZ", "1"))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20 * EFFORT)

TABLE = pd.DataFrame(
    {"market_ids": ["NA", "NA", "é"], "product_ids": ["01", "2", "01"], "shares": [0.25, 0, 0.5], "x": [1200, 2.5, -3]}
)
PIECES = [
    *"\"',;\t|\n\r .%-01e\\#\xa0\ufeff\x1a\x0c\x85",
    '""',
    "NA",
    "inf",
    "1,234",
    "1.234",
    "9" * 30,
    "True",
    "shares",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table"


@seeded
@given(
    columns=st.lists(
        st.tuples(st.lists(st.integers(-(10**7), 10**7), min_size=2, max_size=2), st.integers(0, 4), st.booleans()),
        min_size=1,
        max_size=3,
    ),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]),
    separator=st.sampled_from(";\t|"),
)
def test_numbers_are_read_exactly_or_called_ambiguous(path, columns, marks, separator):
    table, truth, translation = {"market_ids": ["a", "b"]}, {}, str.maketrans(dict(zip(".,", marks, strict=True)))
    for k, (digits, places, percent) in enumerate(columns):
        table[f"x{k}"] = [f"{n / 10**places:,.{places}f}".translate(translation) + "%" * percent for n in digits]
        truth[f"x{k}"] = [float(f"{n}e-{places + 2 * percent}") for n in digits]
    pd.DataFrame(table).to_csv(path, sep=separator, index=False)
    try:
        assert read_frame(path, "products").drop(columns="market_ids").to_dict("list") == truth
    except pcd.InputError as error:
        cells = pd.Series([cell for name in truth for cell in table[name]])
        assert "could be" in str(error)
        assert cells[cells.str.contains("[.,]")].str.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}%?").all()


@seeded
@given(
    labels=st.lists(st.text("aZé0 ,;\t|\"'#%", max_size=6).map("<{}>".format), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Sales; by town, 2024"], []], [["Sales", ""]]]),
)
def test_what_a_csv_writer_wrote_is_read_back(path, labels, separator, ending, encoding, quoting, title):
    rows, stream = [[label, k / 8] for k, label in enumerate(labels)], io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([*title, ["market_ids", "shares"], *rows])
    path.write_bytes(stream.getvalue().encode(encoding))
    assert read_frame(path, "products").to_numpy().tolist() == rows


@seeded
@given(st.permutations(range(8)), st.sampled_from([int, float, str, "category"]), st.booleans())
def test_neither_row_order_nor_the_type_of_ids_changes_the_arrangement(order, kind, named):
    table = pd.DataFrame({"market_ids": [2, 10] * 4, "product_ids": np.repeat([1, 3, 20, 100], 2)})
    table = table.assign(shares=np.arange(8) / 50).drop(columns=[] if named else "product_ids")
    markets = pcd.Markets(table.iloc[order].astype(dict.fromkeys(table.filter(like="_ids"), kind)))
    assert (50 * MarketData.of(markets).shares).round().tolist() == [0, 2, 4, 6, 1, 3, 5, 7]
    assert markets.products.index.tolist() == order


def accepted(path):
    """Any error but InputError fails the test, and so does a message of several lines."""
    try:
        return "can be used" in check(path)
    except pcd.InputError as error:
        assert "\n" not in str(error)
        return False


def mutate(data, pieces, rng):
    for _ in range(rng.integers(1, 4)):
        at, piece = rng.integers(len(data) + 1), pieces[rng.integers(len(pieces))]
        data = data[:at] + piece + data[at + rng.choice([0, 0, len(piece), 3, 20]) :]
    return data


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "quoting": csv.QUOTE_ALL}])
def test_damaged_text_is_read_or_refused(path, options):
    rng, text, outcomes = np.random.default_rng(0), TABLE.to_csv(index=False, **options), set()
    for _ in range(35 * EFFORT):
        path.write_bytes(mutate(text, PIECES, rng).encode(rng.choice(["utf-8", "utf-16", "cp1252"]), "replace"))
        outcomes.add(accepted(path))
    assert outcomes == {True, False}


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: TABLE.to_csv().encode("utf-16"),
        lambda: gzip.compress(TABLE.to_csv().encode(), mtime=0),
        *(
            lambda method=method: saved(lambda stream: TABLE.to_csv(stream, compression=method))
            for method in ("bz2", "xz", {"method": "zip", "archive_name": "t"}, {"method": "tar", "archive_name": "t"})
        ),
        TABLE.to_parquet,
        lambda: saved(TABLE.to_stata),
        lambda: saved(TABLE.to_excel),
    ],
    ids=["utf-16", "gzip", "bzip2", "xz", "zip", "tar", "parquet", "stata", "excel"],
)
def test_damaged_bytes_are_read_or_refused(path, make):
    rng, data, outcomes = np.random.default_rng(0), make(), []
    mutants = [mutate(data, [b"", rng.bytes(1), rng.bytes(4)], rng) for _ in range(15 * EFFORT)]
    for damaged in (data, data[: len(data) // 20], *mutants):
        path.write_bytes(damaged)
        outcomes.append(accepted(path))
    assert outcomes[:2] == [True, False]


def test_odd_cells_in_a_workbook_are_read_or_refused(path):
    rng, outcomes = np.random.default_rng(0), set()
    odd = [None, True, 1e300, pd.Timestamp("2024-01-31"), pd.Timedelta(hours=3), *filter(str.isprintable, PIECES)]
    for _ in range(15 * EFFORT):
        cells = np.vstack([TABLE.columns, TABLE.to_numpy()])
        for _ in range(2):
            cells[rng.integers(4), rng.integers(4)] = odd[rng.integers(len(odd))]
        path.write_bytes(
            saved(lambda stream, cells=cells: pd.DataFrame(cells).to_excel(stream, header=False, index=False))
        )
        outcomes.add(accepted(path))
    assert outcomes == {True, False}


SPEC = """
[data]
products = "table.csv"
columns = {prices = "x"}
[model]
linear = "1 + I(x**2)"
random = "0 + center(`x`)"
shock = "uniform"
endogenous = []
fixed = {"beta[1]" = 1}
[estimator]
draws = 64
bounds = {"beta[I(x**2)]" = [0, 1]}
"""


def test_a_damaged_spec_is_read_or_refused(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    assert accepted(tmp_path / "spec.toml")
    rng, outcomes, lines = np.random.default_rng(0), set(), SPEC.splitlines()
    values = ["1", "-1.5", "nan", "true", "''", "[]", "[1, 'x']", "{}", "{x = 1}", "{x = []}", "2024-01-31", "9" * 30]
    for case in range(80 * EFFORT):
        changed, k = list(lines), rng.choice([k for k, line in enumerate(lines) if "=" in line])
        key, _, value = lines[k].partition(" = ")
        pieces = [*"()`'{}[]~|:*.,+-/^ 0x", "\\n", "\\u0000", "C(", "log("]
        value = value[0] + mutate(value[1:-1], pieces, rng) + value[-1] if case % 3 else rng.choice(values)
        changed[k] = f"{key} = {value}"
        (tmp_path / "spec.toml").write_text("\n".join(changed))
        outcomes.add(accepted(tmp_path / "spec.toml"))
    assert False in outcomes
