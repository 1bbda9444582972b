"""A change of datum fetches no grid, though conda lets PROJ do so."""

import http.server
import threading

import pytest
from support import launch

pytest.importorskip("rasterio")

SCRIPT = """
import sys, urllib.request, numpy as np, rasterio.warp
from fracdolfinx.sites._gis.crs import transformed

print(*transformed(np.array([[-93.0, 38.0]]), "EPSG:4326", "EPSG:26715")[0], flush=True)
try:
    urllib.request.urlopen(sys.argv[1] + "/done")
    rasterio.warp.transform("EPSG:4326", "EPSG:26714", [-99.0], [38.0])
except Exception:  # the server has no grids
    pass
"""


def test_a_transformation_asks_no_server(monkeypatch, tmp_path):
    asked = []

    class Recorder(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200 if self.path.endswith("/done") else 404)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        for name in ("PROJ_NETWORK_ENDPOINT", "http_proxy", "https_proxy"):
            monkeypatch.setenv(name, address)
        monkeypatch.setenv("PROJ_NETWORK", "ON")
        monkeypatch.setenv("PROJ_USER_WRITABLE_DIRECTORY", str(tmp_path))
        run = launch.python("-c", SCRIPT, address)
        server.shutdown()
    assert run.returncode == 0, run.stderr
    # Only rasterio, which comes afterwards, asks. So the setting was in force, and is restored.
    assert asked[0].endswith("/done") and asked[1].endswith(".tif")
    assert 500_005 < float(run.stdout.split()[0]) < 500_030  # NAD27's meridian lies to the west
