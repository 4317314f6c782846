"""The creek table, from a made-up file in the publisher's columns. Only loopback is contacted."""

import http.server
import socket
import threading

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mixreg_sp import datasets
from mixreg_sp.exceptions import DataError, MixtureError

HEADER = "YEAR,SPECIES,LENGTH1,LENGTH2,WEIGHT"
ROWS = """
1987,ONCL,60,,2.5
1987,ONCL,61,,
1993,RHOL,40,70,1.5
1993,DITE,,90,4
1993,,50,,3
1994,DITE,55,101,6.25
"""
EXPECTED = pd.DataFrame(
    {"species": ["trout", "salamander"], "length_mm": [60, 55], "weight_g": [2.5, 6.25]}
)


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """An empty cache, and as the publisher a port of ours on which nothing listens."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets, "_CREEK_ROWS", len(EXPECTED))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_CREEK_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield


@pytest.fixture
def answers(offline, monkeypatch):
    """What the server says in turn: a status, a text, and the bytes it withholds, if it tells."""
    queue = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, text, withheld = queue.pop(0)
            self.send_response(status)
            if withheld is not None:
                self.send_header("Content-Length", str(len(text) + withheld))
            self.end_headers()
            self.wfile.write(text.encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(datasets, "_CREEK_URL", f"http://127.0.0.1:{server.server_port}/")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield queue
        server.shutdown()


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        (HEADER + ROWS).lower(),
        "\ufeff" + (HEADER.title() + ROWS).replace("\n", "\r\n"),
        EXPECTED.to_csv(),
    ],
)
def test_a_file_is_read_in_any_letter_case(tmp_path, text):
    (tmp_path / "creek.csv").write_bytes(text.encode())
    assert_frame_equal(datasets.load_creek(tmp_path / "creek.csv"), EXPECTED)


def test_another_file_is_refused(tmp_path):
    (tmp_path / "other.csv").write_text("species,length\nONCL,3\n")
    with pytest.raises(DataError, match="species, length1 and weight"):
        datasets.load_creek(str(tmp_path / "other.csv"))


def test_it_is_downloaded_once_and_again_if_the_cache_is_damaged(answers, tmp_path):
    answers += [(200, HEADER + ROWS, 0)] * 2
    for _ in range(2):
        assert_frame_equal(datasets.load_creek(), EXPECTED)
    assert len(answers) == 1
    (cached,) = (tmp_path / "cache/mixreg_sp").iterdir()
    cached.write_text(HEADER + ROWS[:30])
    assert_frame_equal(datasets.load_creek(), EXPECTED)
    assert cached.read_text() == HEADER + ROWS


@pytest.mark.parametrize(
    "answer", [(403, "", 0), (200, "<html>Please log in</html>", 0), (200, HEADER + ROWS, 99)]
)
def test_a_bad_answer_is_not_kept(answers, tmp_path, answer):
    answers.append(answer)
    with pytest.raises(MixtureError, match=r"could not be downloaded.* account.* path="):
        datasets.load_creek()
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    "text", [HEADER + ROWS[:30], HEADER + ",NOTES" + ROWS.replace("5\n", "5,\n")[:-3]]
)
def test_a_reply_of_unstated_length_that_was_cut_short_is_not_kept(answers, tmp_path, text):
    answers += [(200, text, None), (200, HEADER + ROWS, None)]
    with pytest.raises(MixtureError, match="cut short"):
        datasets.load_creek()
    assert not (tmp_path / "cache").exists()
    assert_frame_equal(datasets.load_creek(), EXPECTED)


def test_offline_it_says_what_to_do():
    with pytest.raises(MixtureError, match=r"http://127.* path= or copy it to .*creek\.csv"):
        datasets.load_creek()
