"""The live page's server, without a browser."""

import json
import threading
import time
from contextlib import contextmanager
from http.client import HTTPConnection

import pytest

from labrtn.reports.monitor import RunMonitor
from labrtn.view.live.background import BackgroundCache, FrameStore
from labrtn.view.live.server import Server
from labrtn.view.live.state import LivePage
from tests.benches import PMOS
from tests.cli.commands import labrtn
from tests.view.helpers import NOTES


@contextmanager
def serving(run, review=False):
    with Server("127.0.0.1", 0, review=review) as server:
        threading.Thread(
            target=server.serve, args=(LivePage(RunMonitor(run), FrameStore(), {}),), daemon=True
        ).start()
        assert get(server, "/page.js")[0] == 200
        yield server
        server.shutdown()


def get(server, path, **headers):
    connection = HTTPConnection(*server.server_address)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def once(server, path, is_ready):
    while not is_ready(answer := json.loads(get(server, path)[1])):
        time.sleep(0.1)
    return answer


def contents(run):
    return {file: (file.stat().st_mtime_ns, file.stat().st_size) for file in [run, *run.rglob("*")]}


def test_every_part_of_a_finished_run_is_served_and_the_run_is_left_untouched(campaign):
    before = contents(campaign)
    with serving(campaign) as server:
        note = once(server, "/state", lambda state: "…" not in state["population_note"])["population_note"]
        assert "From 64 analyzed traces." in note
        population = json.loads(get(server, "/population")[1])
        assert {"shift", "tdds-map", "amplitudes"} <= {panel["name"] for panel in population["panels"]}
        assert "Mean threshold shift after 1 ks of stress" in population["findings"]

        trace = once(server, f"/trace?link=device/{PMOS}", lambda trace: not trace["pending"])
        assert [link.split("/")[0] for link, _ in trace["choices"]] == ["idvg", "rtn", *["recovery"] * 3]
        assert trace["link"] == trace["choices"][-1][0]
        assert [view["name"] for view in trace["views"]] == ["lag", "histogram", "dwells", "spectrum"]
        sweep = once(server, "/trace?link=idvg/0", lambda trace: not trace["pending"])
        assert sweep["timeline"][0]["plot"]["x"]["name"] == "Gate voltage Vg"
        for panel in [*population["panels"], *trace["timeline"]]:
            assert get(server, f"/frame?name={panel['plot']['frame']}")[0] == 200
    assert contents(campaign) == before


def test_an_empty_run_has_a_page_and_bad_requests_are_refused(empty):
    with serving(empty) as server:
        assert "has stopped unexpectedly" in get(server, "/")[1]
        assert "no trace to show" in get(server, "/trace")[1]
        assert "No trace of this device" in get(server, "/trace?link=device/1")[1]
        assert "No trace is untrusted" in get(server, "/doubts")[1]
        assert all(get(server, f"/chip?colouring={name}")[0] == 200 for name in ("mode", "shift", "traps"))
        for path in (
            "/journal.jsonl",
            "/chip?colouring=x",
            "/frame?name=x",
            "/trace?from=2&to=1",
            "/trace?from=a",
        ):
            assert get(server, path)[0] == 404
        assert get(server, "/", Host="localhost:8000")[0] == 200  # as through a tunnel
        assert get(server, "/", Host="elsewhere.invalid")[0] == 403

        taken = labrtn("watch", empty, "--port", server.server_address[1], "--no-browser")
        assert (taken.code, taken.out) == (2, "")
        assert "--port 0" in taken.err


@pytest.mark.parametrize(
    ("more", "message"), [([], "is not a run"), (["--results", "x"], "no result set 'x'")]
)
def test_watch_names_what_is_wrong(empty, more, message):
    refused = labrtn("watch", empty if more else empty.parent, *more)
    assert refused.code == 2
    assert message in refused.err


def test_slow_work_holds_no_request_up_and_only_the_latest_is_kept():
    go, done = threading.Event(), []

    def compute(key):
        go.wait()
        done.append(key)
        return 1 / int(key)

    recent = BackgroundCache(compute)
    assert (recent.get("1", 0.01), recent.get("2", 0)) == (None, None)
    go.set()
    assert [recent.get(key, 60) for key in "1415781"] == [1, 1 / 4, 1, 1 / 5, 1 / 7, 1 / 8, 1]
    assert recent.get("4", 60) == 1 / 4
    assert "".join(done) == "145784"
    with pytest.raises(ZeroDivisionError):
        recent.get("0", 60)


def post(server, body, **headers):
    connection = HTTPConnection(*server.server_address)
    connection.request("POST", "/review", body if isinstance(body, str) else json.dumps(body), headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_a_correction_needs_review_mode_the_token_and_the_page_s_own_origin(copied):
    request, before = {"action": "exclude_device", "device": PMOS}, contents(copied)
    with serving(copied) as server:
        assert post(server, request, **{"X-Review-Token": ""})[0] == 403
    with serving(copied, review=True) as server:
        token, origin = {"X-Review-Token": server.token}, server.url.partition("/?")[0]
        assert server.token not in get(server, "/")[1]
        for headers in (
            {},
            {"X-Review-Token": server.token[:-1] + "é"},
            token | {"Origin": "http://other.example"},
            token | {"Origin": "http://127.0.0.1:1"},
            token | {"Origin": "null"},
            token | {"Host": "other.example", "Origin": "http://other.example"},
        ):
            assert post(server, request, **headers)[0] == 403
        malformed = "[", [], {"action": "refit"}, request | {"device": "28"}, request | {"reason": None}
        assert [post(server, body, **token)[0] for body in malformed] == [400] * 5
        assert contents(copied) == before
        assert post(server, request | {"reason": NOTES}, **token, Origin=origin)[0] == 200
        get(server, "/state")
        listed = json.loads(get(server, "/doubts")[1])["corrections"]
        assert f"exclude device {PMOS}" in listed
        assert "<script" not in listed


def test_review_mode_is_refused_on_an_address_that_other_computers_reach(campaign):
    refused = labrtn("watch", campaign, "--review", "--address", "0.0.0.0", "--port", 0, "--no-browser")
    assert (refused.code, "only on this computer" in refused.err) == (2, True)
