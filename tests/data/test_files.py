"""Files as people save them give the clean file's estimates, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import tarfile
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow
import pytest
from helpers import make_agents

import pcdemand as pcd
from pcdemand.data.markets import MarketData
from pcdemand.model.problem import Problem
from pcdemand.runtime import size_limits

MODEL = pcd.Model("1 + x1 + prices + C(kind)", shock="logit")
# The products "01" and "1" show that leading zeros are kept.
pytestmark = pytest.mark.filterwarnings("ignore:.*has both '01' and '1'")

TOWNS = ["Zürich", "NA", "São Paulo", "Besançon, Doubs", "Cœur d\u2019Alene", "007"]


def make_clean():
    rng, n = np.random.default_rng(0), 5 * len(TOWNS)
    cost = rng.uniform(1, 3, n).round(3)  # by themselves these could be thousands
    return pd.DataFrame(
        {
            "market_ids": np.repeat(TOWNS, 5),
            "product_ids": np.tile(["01", "1", "002", "10", "11"], len(TOWNS)),
            "shares": rng.uniform(0.01, 0.15, n).round(5),
            "prices": (1000 * cost + rng.normal(0, 200, n)).round(2),
            "x1": rng.normal(size=n).round(4),
            "kind": rng.choice(["a", "b", "c"], n),
            "demand_instruments0": cost,
            "demand_instruments1": rng.integers(500, 900_000, n),
        }
    )


CLEAN = make_clean()
TEXT = CLEAN.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines(keepends=True)


def spelled(decimal=".", thousands="", percent=None):
    """The table as a spreadsheet shows it."""
    marks = str.maketrans({".": decimal, ",": thousands})
    shown = CLEAN.assign(**{name: CLEAN[name].map("{:,}".format) for name in CLEAN.select_dtypes("number")})
    if percent:
        shown["shares"] = (100 * CLEAN["shares"]).map("{:.3f}".format) + percent
    return shown.assign(**{name: shown[name].str.translate(marks) for name in CLEAN.select_dtypes("number")})


def delimited(table, separator=",", **options):
    return table.to_csv(index=False, sep=separator, **options).encode()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(data):
    stream, member = io.BytesIO(), tarfile.TarInfo("table.csv")
    member.size = len(data)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def rows_of(table):
    return [list(table.columns), *table.to_numpy().tolist()]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def stata(table, **options):
    return written(lambda stream: table.to_stata(stream, write_index=False, **{"version": 118, **options}))


FILES = {
    "byte-order mark": lambda: TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda: delimited(CLEAN, "\t").decode().encode("utf-16"),
    "unmarked UTF-16": lambda: TEXT.encode("utf-16-be"),
    "UTF-32": lambda: TEXT.encode("utf-32"),
    "Windows-1252": lambda: TEXT.encode("cp1252"),
    "separate accents": lambda: (HEADER + unicodedata.normalize("NFD", LINES[0]) + "".join(LINES[1:])).encode(),
    "Windows line ends": lambda: delimited(CLEAN, lineterminator="\r\n"),
    "old Mac line ends": lambda: delimited(CLEAN, lineterminator="\r"),
    "bars": lambda: delimited(CLEAN, "|"),
    "all quoted": lambda: delimited(CLEAN, quoting=1),
    "decimal commas": lambda: delimited(spelled(","), ";"),
    "quoted decimal commas": lambda: delimited(spelled(",")),
    "thousands commas": lambda: delimited(spelled(".", ",")),
    "thousands points": lambda: delimited(spelled(",", "."), ";"),
    "thousands spaces": lambda: delimited(spelled(",", "\u202f", "\xa0%"), ";"),
    "thousands apostrophes": lambda: delimited(spelled(".", "'"), "\t"),
    "percent signs": lambda: delimited(spelled(percent="%")),
    "typographic minus": lambda: TEXT.replace(",-", ",\u2212").encode(),
    "capital headers": lambda: delimited(CLEAN.rename(columns=str.upper)),
    "headers as words": lambda: delimited(CLEAN.rename(columns=lambda name: f" {name.replace('_', ' ').title()}\xa0")),
    "spaces around values": lambda: delimited(CLEAN.map(lambda cell: f" {cell} "), ";"),
    "title": lambda: ("Sales, by town; 2024\nSource: our survey\n\n" + TEXT).encode(),
    "padded title": lambda: ("Sales,,,,,,,\nYear,2024,,,,,,\n,,,,,,,\n" + TEXT).encode(),
    "separator line": lambda: b"sep=;\n" + delimited(CLEAN, ";"),
    "blank rows": lambda: ("\n" + HEADER + "\n \n".join(LINES) + ",,\n,,,,,,,,,,\n").encode(),
    "rows of separators": lambda: (HEADER + ",,,,,,,\n".join(LINES) + "\xa0,,,,,,,\n").encode(),
    "trailing separators": lambda: (HEADER + "".join(LINES).replace("\n", ",\n")).encode(),
    "shuffled rows": lambda: delimited(CLEAN.sample(frac=1, random_state=0)),
    "index column": lambda: CLEAN.to_csv().encode(),
    "gaps in the numbering": lambda: TEXT.replace("instruments1", "instruments12").replace("ts0", "ts3").encode(),
    "named instruments": lambda: TEXT.replace("instruments1", "instruments_size").encode(),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "bzip2": lambda: bz2.compress(TEXT.encode()),
    "xz": lambda: lzma.compress(TEXT.encode()),
    "Zstandard": lambda: pyarrow.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": lambda: zipped({"data/table.csv": TEXT, "__MACOSX/data/._table.csv": "\0"}),
    "tar": lambda: tarred(TEXT.encode()),
    "Parquet": lambda: CLEAN.to_parquet(),
    "Parquet with ids as its index": lambda: CLEAN.set_index(["market_ids", "product_ids"]).to_parquet(),
    "gzipped Parquet": lambda: gzip.compress(CLEAN.to_parquet()),
    "Stata": lambda: stata(CLEAN),
    "Stata with value labels": lambda: stata(CLEAN.astype({"market_ids": "category", "kind": "category"})),
    "Stata with one value labelled": lambda: stata(
        CLEAN, value_labels={"demand_instruments1": {int(CLEAN["demand_instruments1"][0]): "least"}}
    ),
    "zipped Stata": lambda: zipped({"table.dta": stata(CLEAN)}),
    "Excel": lambda: workbook(data=rows_of(CLEAN)),
    "Excel with a title and notes": lambda: workbook(
        notes=[["Collected in 2024"]], data=[["Sales"], [], *([None, *row] for row in rows_of(CLEAN)), [], [" "]]
    ),
    "Excel with numbers as text": lambda: workbook(data=rows_of(spelled(",", ".", "%").assign(x1=CLEAN["x1"]))),
    "gzipped Excel": lambda: gzip.compress(workbook(data=rows_of(CLEAN))),
}
FRAMES = {
    "pandas": lambda: CLEAN,
    "categories": lambda: CLEAN.astype({"market_ids": "category", "product_ids": "category"}),
    "nullable types": lambda: CLEAN.convert_dtypes(),
    "Arrow types": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "capital headers": lambda: CLEAN.rename(columns=str.upper),
    "polars": lambda: pl.DataFrame(CLEAN.to_dict("list")),
    "lazy polars": lambda: pl.LazyFrame(CLEAN[::-1].to_dict("list")).cast({"kind": pl.Categorical}),
}


@pytest.fixture
def save(tmp_path):
    def save(data):
        (tmp_path / "table").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "table"

    return save


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.csv"
    path.write_text(TEXT, encoding="utf-8")
    return pcd.fit(MODEL, pcd.Markets(path)).tidy()


def assert_as_clean(source, expected):
    markets = pcd.Markets(source)
    ids = markets.products[["market_ids", "product_ids"]].to_numpy().tolist()
    assert sorted(ids) == sorted(CLEAN[["market_ids", "product_ids"]].to_numpy().tolist())
    pd.testing.assert_frame_equal(pcd.fit(MODEL, markets).tidy(), expected, check_exact=True)


@pytest.mark.parametrize("form", FILES)
def test_a_file_gives_the_clean_estimates(form, save, expected):
    assert_as_clean(save(FILES[form]()), expected)


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_gives_the_clean_estimates(form, expected):
    assert_as_clean(FRAMES[form](), expected)


@pytest.mark.parametrize(
    "data, message",
    [
        ('market_ids,quantities,market_size\na,"1,234",9000\n', r"'1,234' in row 0 .*1234 or 1\.234, and no other"),
        ("market_ids;quantities;market_size\na;15;20.000\n", r"'market_size' is '20.000'.*20000 or 20\.000"),
        ("market_ids;shares;x;y\na;0,5;2.5;1,234\n", "'y' is '1,234'.*other columns use both"),
        (workbook(a=[["market_ids", "shares", "x"], ["a", 0.5, "1.234"]]), "'x' is '1.234'.*could be"),
        ("market_ids;shares\na;0,25\na;0.25\n", "'0,25' in row 0.*whole column uses them alike"),
        ("market_ids,shares\na,25%\na,0.5\n", "'25%' in row 0.*whole column has them"),
        ("market_ids;shares\na;0,25\na;0,1\na;#DIV/0!\n", "'#DIV/0!' in row 2"),
        ("market_ids,shares\na,$0.25\n", r"'\$0.25' in row 0.*no unit"),
        ("market_ids,shares\na,0.25\nb,\n", "missing in row 1.*Write 0"),
        ("market_ids,shares\n1,0.25\nNA,0.1\n", "'market_ids' is missing in row 1"),
        ("market_ids,shares\na,0.25\n#N/A,0.1\n", "'market_ids' is missing in row 1"),
        ("market_ids,shares\n1,0.25\n1.0,0.1\n", "'1.0' in row 1.*Spell them alike"),
        ("market_ids,shares\nBern,0.25\nBe\u200brn,0.1\n", "row 1.*Other rows have 'Bern'"),
        ("market_ids,shares\nBern,0.25\n\x1b[32mBern\x1b[0m,0.1\n", "row 1.*Other rows have 'Bern'"),
        ("market_ids,shares\na,0.25\nb,0.1\nTotal,0.35\n", "row of totals"),
        ("market_ids,shares\n,(%)\na,25\n", "row of units"),
        ("a,0.25\nmarket_ids,shares\nb,0.1\n", "looks like data.*above"),
        ("Title\n\nmarket_ids,shares\na,0.25\nSource: us\n", "Line 5 .*1 fields.*if it is a note"),
        ("market_ids,shares,x\na,0.2,1\na,0,25,\n", "Line 3 .*4 fields.*quotes"),
        ('market_ids,shares\na,0.1\n"b,0.2\nc,0.3\n', "Line 3 .*quote that does not close"),
        ('market_ids,note,shares\na,",0.1\nb,",0.2\n', "Line 2 .*quote that does not close"),
        ("market_ids,Shares,SHARES\na,0.1,0.2\n", "'Shares' and 'SHARES'; either could be 'shares'"),
        ("market_ids,shares\nМосква,0.2\n".encode("cp1251"), "Line 2 .*code page other than Western.*UTF-8"),  # noqa: RUF001
        ("market_ids,shares\nŁódź,0.2\n".encode("cp1250"), "Line 2 .*code page other than Western"),
        ("market_ids,shares\n北京,0.2\n".encode("gbk"), "Line 2 .*code page other than Western"),
        ("market_ids,shares\nZürich,0.2\n".encode() + b"Gen\xe8ve,0.1\n", "Line 3 .*mixes two encodings"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (b"market_ids,shares\na\0,0.1\n", "Line 2 .*zero byte"),
        (gzip.compress(TEXT.encode())[:-20], "cannot be unpacked"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), r"2 files, \['a.csv', 'b.csv'\]"),
        (CLEAN.to_parquet()[:-20], "cannot be read as Parquet"),
        (stata(CLEAN)[:900], "cannot be read as Stata"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot be read as a workbook"),
        (workbook(), "no rows"),
        (workbook(old=rows_of(CLEAN), new=rows_of(CLEAN)), "several sheets.*'old', 'new'. Name the right one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_with_the_cause(save, data, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.Markets(save(data))


@pytest.mark.parametrize(
    "text, values",
    [
        ("market_ids,x,quantities,market_size\na,1.234,1,9\n", [1.234]),
        ("market_ids;x;shares\na;1.234;0.5\n", [1.234]),
        ("market_ids;x;shares\na;1.234;0,5\n", [1234]),
        ("market_ids;x;shares\na;1,234;0,5\n", [1.234]),
        ("market_ids;x;shares\na;1,234;0.5\n", [1234]),
        ("market_ids;x;shares\na;1,234;0\nb;2,5;0\n", [1.234, 2.5]),
        ("market_ids;x;shares\na;1,234;0\nb;12,34,567;0\n", [1234, 1234567]),
        ("market_ids;x;shares\na;0;0\nb;-2,5 %;0\n", [0, -0.025]),
        ('market_ids,note,x,shares\na,"two\nlines",3,0\n', [3]),
    ],
)
def test_the_other_numbers_settle_what_a_mark_means(save, text, values):
    assert pcd.Markets(save(text)).products["x"].tolist() == values


def test_faults_in_columns_that_are_not_used_do_no_harm(save):
    markets = pcd.Markets(save("market_ids;shares;share_limit;x\na;0,5;NA;1.5\na;0,1;NA;2,5\na;0;0,01;?\n"))
    assert MarketData.of(markets).share_limits.max() == 0.01 and markets.products["x"].tolist() == ["1.5", "2,5", "?"]


def test_one_workbook_holds_products_and_agents(save):
    path = save(workbook(Products=rows_of(CLEAN), Agents=rows_of(make_agents(TOWNS, 2))))
    assert "30 rows, 0.0% zero shares, 12 agents" in repr(pcd.Markets(path, path))


def test_mapped_columns_are_found_in_any_case_and_below_a_title(save, expected):
    table = CLEAN.rename(columns={"market_ids": "TOWN", "product_ids": "Code", "prices": "Unit Price"})
    names = {"market_ids": "town", "product_ids": "code", "prices": "unit_price"}
    markets = pcd.Markets(save(b"Sales\n" + delimited(table)), columns=names)
    assert markets.products["product_ids"].equals(CLEAN["product_ids"])
    fit = pcd.fit(pcd.Model("1 + x1 + unit_price + C(kind)", shock="logit"), markets)
    np.testing.assert_array_equal(fit.params, expected["estimate"])


def test_a_price_is_endogenous_under_every_name_that_finds_it():
    markets = pcd.Markets(CLEAN.rename(columns={"prices": "Prices"}))
    for name in ("prices", "Prices"):
        assert Problem.of(pcd.Model(name, shock="logit"), markets).endogenous == (name,)
    with pytest.raises(pcd.InputError, match="Did you mean 'prices'"):
        Problem.of(pcd.Model("PRICES", shock="logit"), markets)


@pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
@pytest.mark.parametrize("header, names", [("PRICES", None), ("RENT", {"prices": "rent"})])
def test_a_counterfactual_sees_an_edit_under_the_header_as_written(header, names):
    table = CLEAN.rename(columns=str.upper).rename(columns={"PRICES": header})
    plain = pcd.fit(MODEL, pcd.Markets(CLEAN)).counterfactual(CLEAN.assign(prices=2 * CLEAN["prices"]))
    fit = pcd.fit(MODEL, pcd.Markets(table, columns=names))
    changed = fit.counterfactual(table.assign(**{header: 2 * table[header]}))
    pd.testing.assert_frame_equal(changed.products, plain.products)


def test_a_checked_table_can_be_checked_again(expected):
    assert_as_clean(pcd.Markets(CLEAN.rename(columns=str.upper)).products, expected)


@pytest.mark.parametrize("kind", [int, float, str, "category"])
def test_agents_find_their_markets_however_ids_are_stored_and_rows_ordered(kind):
    products, agents = pd.DataFrame({"market_ids": [10, 2, 1], "shares": 0.1}), make_agents([1, 2, 10], 4)
    agents = agents.drop(columns="weights")[["child", "market_ids", "income"]]
    plain = MarketData.of(pcd.Markets(products, agents)).agents
    other = MarketData.of(
        pcd.Markets(products.astype({"market_ids": str}), agents.astype({"market_ids": kind})[::-1])
    ).agents
    np.testing.assert_array_equal(other.numbers("income"), plain.numbers("income"))
    np.testing.assert_array_equal(other.numbers("market_ids"), np.repeat([1, 2, 10], 4))


@pytest.mark.parametrize("form", ["bars", "gzip", "zip", "Excel"])
def test_a_file_past_the_limit_is_refused(form, save, monkeypatch):
    monkeypatch.setattr(size_limits, "MOST_FILE_BYTES", 1200)
    with pytest.raises(pcd.InputError, match=r"holds at least .* and the limit is"):
        pcd.Markets(save(FILES[form]()))


@pytest.mark.parametrize("separator, mark", [(",", "."), (";", ",")])
def test_every_digit_of_a_tiny_share_is_read(separator, mark, tmp_path):
    """pandas 2 stops after 17 digits unless it is told otherwise."""
    shares = ["0.00000000000000000123", "0.0000000000000012345", "0.25"]
    lines = [f"{k}{separator}{share.replace('.', mark)}" for k, share in enumerate(shares)]
    (tmp_path / "t.csv").write_text("\n".join([f"market_ids{separator}shares", *lines]))
    for source in (tmp_path / "t.csv", {"market_ids": range(3), "shares": shares}):
        assert MarketData.of(pcd.Markets(source)).shares.tolist() == [1.23e-18, 1.2345e-15, 0.25]
