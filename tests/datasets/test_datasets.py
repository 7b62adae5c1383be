"""The shipped data, and downloads from a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import irtkit as irt
from irtkit.datasets import download

CONTENT = b"a,b\n0,1\n"
FILE = download.RemoteFile("owner/repo/commit/small.csv", hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests.append(self.path)
            self.send_response(self.server.status)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests, running.content, running.status = [], CONTENT, 200
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(download, "_SERVER", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.delenv("IRTKIT_DATA", raising=False)
        yield running
        running.shutdown()


def test_downloads_once(server):
    assert download.fetch(FILE) == download.fetch(FILE) == CONTENT
    assert server.requests == ["/owner/repo/commit/small.csv"]


def test_damaged_cache_is_replaced(server, tmp_path):
    download.fetch(FILE)
    (tmp_path / "irtkit" / "small.csv").write_bytes(b"a,")
    assert download.fetch(FILE) == (tmp_path / "irtkit" / "small.csv").read_bytes() == CONTENT


def test_wrong_checksum_is_not_kept(server, tmp_path):
    server.content = b"<html>Please sign in</html>"
    with pytest.raises(irt.DownloadError, match="SHA-256"):
        download.fetch(FILE)
    assert not list(tmp_path.rglob("*"))


def test_http_error(server):
    server.status = 404
    with pytest.raises(irt.DownloadError, match="404"):
        download.fetch(FILE)


def test_offline_error_says_which_file_goes_where(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(irt.DownloadError, match="IRTKIT_DATA") as error:
        irt.datasets.hads()
    assert str(tmp_path / "irtkit" / "HADS.csv") in str(error.value)
    assert "ERRTG/ERRTG.github.io/1a1183fccfce0dd25021b72854603d19e878066d/HADS.csv" in str(
        error.value
    )


def test_own_folder_comes_first(server, tmp_path, monkeypatch):
    monkeypatch.setenv("IRTKIT_DATA", str(tmp_path))
    (tmp_path / "small.csv").write_bytes(CONTENT)
    assert download.fetch(FILE) == CONTENT
    (tmp_path / "small.csv").write_bytes(b"edited")
    with pytest.raises(irt.DownloadError, match="not the expected file"):
        download.fetch(FILE)
    assert server.requests == []


def test_unwritable_cache_still_gives_the_data(server, tmp_path):
    (tmp_path / "irtkit").touch()
    with pytest.warns(irt.DataWarning, match="not cached"):
        assert download.fetch(FILE) == CONTENT


def test_real_files_through_the_download(data_folder, server):
    server.content = (data_folder / "HADS.csv").read_bytes()
    assert irt.datasets.hads().shape == (296, 14)
    server.content = (data_folder / "fractionsdata.txt").read_bytes()
    fraction = irt.datasets.fraction_subtraction()
    assert (fraction.index[-1], fraction.columns[-1]) == (536, "i20")


def test_shipped_data():
    verbal = irt.datasets.verbal_aggression()
    assert verbal.shape == (316, 26)
    assert verbal["gender"].value_counts().to_dict() == {"female": 243, "male": 73}
    assert irt.datasets.lsat6().sum().tolist() == [924, 709, 553, 763, 870]
    assert irt.datasets.lsat7().sum().tolist() == [828, 658, 772, 606, 843]
