"""Downloads, from a server on loopback that stands in for every publisher."""

import http.server
import threading

import geopandas
import migration_files as made
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.migration import read_country
from pcdemand.migration.data import sources

FLOWS = "/countyoutflow1112.csv"


class Publisher(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = self.server.files[self.path]
        status, headers, body = self.server.faults.get(self.path, lambda body: (200, sized(body), body))(body)
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


def sized(body):
    return {"Content-Length": str(len(body))}


def half(body):
    return body[: body.index(b"\n", len(body) // 2) + 1]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return made.write_folder(tmp_path_factory.mktemp("raw"))


@pytest.fixture(scope="module")
def published(original, tmp_path_factory):
    """The files as their publishers pack them."""
    folder = tmp_path_factory.mktemp("published")
    geopandas.read_file(made.shapes().encode()).to_crs("EPSG:4269").to_file(folder / "counties.shp")
    shapes = {path.name: path for path in folder.iterdir()}
    effects = {"replicate/data/online_table_3.dta": original / "opportunity_insights/online_table_3.dta"}
    crosswalk = {"cw_cty_czone.dta": original / "crosswalk/cw_cty_czone.dta"}
    paths = {
        FLOWS: original / "irs_county/countyoutflow1112.csv",
        "/1112inmigall.csv": original / "irs_state/1112inmigall.csv",
        "/cw_cty_czone.zip": made.write_zip(folder / "crosswalk.zip", crosswalk),
        "/2018/12/cz_covariates.csv": original / "opportunity_insights/cz_covariates.csv",
        "/2018/04/replicate-4.zip": made.write_zip(folder / "effects.zip", effects),
        "/descriptive/table1/online_data_tables.xls": original / "opportunity_insights/online_data_tables.xlsx",
        "/docs/reference/cenpop2010/county/CenPop2010_Mean_CO.txt": next(original.glob("geography/*.csv")),
        "/tiger/GENZ2010/gz_2010_us_050_00_20m.zip": made.write_zip(folder / "shapes.zip", shapes),
    }
    return {address: path.read_bytes() for address, path in paths.items()}


@pytest.fixture(autouse=True)
def server(published, monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.files, server.faults, server.requests = published, {}, []
        monkeypatch.setattr(
            sources, "PUBLISHERS", dict.fromkeys(sources.PUBLISHERS, f"http://127.0.0.1:{server.server_port}")
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_each_file_is_fetched_once_and_only_when_allowed(server, original, tmp_path):
    with pytest.raises(pcd.InputError, match="allow downloads"):
        read_country(tmp_path, 2011)
    assert not server.requests and not list(tmp_path.iterdir())
    local = read_country(original, 2011, download=True)
    for _ in range(2):
        fetched = read_country(tmp_path, 2011, download=True)
        assert sorted(server.requests) == sorted(server.files)
        for table in ("zones", "pairs", "incomes", "mover_incomes", "mover_rates"):
            pd.testing.assert_frame_equal(getattr(fetched, table), getattr(local, table))
        pd.testing.assert_frame_equal(fetched.shapes.bounds, local.shapes.bounds, atol=1e-4)


@pytest.mark.parametrize(
    "address, fault, words",
    [
        (FLOWS, lambda body: (404, sized(b""), b""), "404"),
        (FLOWS, lambda body: (200, sized(body), body[:-3]), "IncompleteRead"),
        (
            FLOWS,
            lambda body: (200, {"Transfer-Encoding": "chunked"}, b"%x\r\n%s\r\n" % (len(body), body)),
            "IncompleteRead",
        ),
        (FLOWS, lambda body: (200, {}, body[:-3]), "no length"),
        (FLOWS, lambda body: (206, sized(body[:-3]), body[:-3]), "status 206"),
        (FLOWS, lambda body: (200, sized(half(body)), half(body)), "cut short"),
        (FLOWS, lambda body: (200, sized(b"<p>") | {"Content-Type": "text/html"}, b"<p>"), "text/html"),
        ("/cw_cty_czone.zip", lambda body: (200, {}, body[:-30]), "not a whole zip"),
        ("/cw_cty_czone.zip", lambda body: (200, {}, body.replace(b"cw_cty", b"cw_old")), "0 files named"),
    ],
)
def test_a_failed_download_is_not_kept(address, fault, words, server, tmp_path):
    server.faults[address] = fault
    with pytest.raises(pcd.InputError, match=f"{address} failed.*{words}.*save it as"):
        read_country(tmp_path, 2011, download=True)
    assert not list((tmp_path / ("irs_county" if address == FLOWS else "crosswalk")).iterdir())


def test_a_second_try_resumes_at_the_file_that_failed(server, tmp_path):
    server.faults[FLOWS] = lambda body: (503, sized(b""), b"")
    with pytest.raises(pcd.InputError, match="503"):
        read_country(tmp_path, 2011, download=True)
    server.faults.clear()
    read_country(tmp_path, 2011, download=True)
    assert sorted(server.requests) == sorted([*server.files, FLOWS])
