"""What the proxy variables mean."""

import pytest

from apodotiko.transport.proxies import proxy_for
from tests.support.proxies import set_proxy_variables

PROXY = "http://proxy.example:3128"


@pytest.fixture(autouse=True)
def without_the_machines_proxy(monkeypatch):
    set_proxy_variables(monkeypatch)


@pytest.mark.parametrize(
    ("entry", "covered", "not_covered"),
    [
        ("10.96.0.0/12", "10.111.0.1:9000", "10.112.0.1"),
        ("10.96.0.1/12", "10.97.0.1", "store.example"),
        ("10.0.0.1", "10.0.0.1:9000", "110.0.0.1"),
        ("10.0.0.1:9000", "10.0.0.1:9000", "10.0.0.1"),
        ("fd00::/8", "[fd12::1]:9000", "[fe80::1]"),
        ("[fd00::]/8", "[fd12::1]", "10.0.0.1"),
        ("::1", "[0:0::1]:9000", "[::2]"),
        ("[::1]:9000", "[::1]:9000", "[::1]:9001"),
        ("svc", "minio.store.svc", "notsvc"),
        (".Cluster.Local", "minio.store.svc.CLUSTER.local.:9000", "cluster.local.example"),
        (".example.org", "example.org", "example.com"),
        ("*.example.org", "s3.example.org", "badexample.org"),
        ("example.org:443", "s3.example.org", "s3.example.org:9000"),
        ("0.1", "a.0.1", "10.0.0.1"),
    ],
)
def test_an_entry_of_no_proxy(entry, covered, not_covered, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", PROXY)
    monkeypatch.setenv("NO_PROXY", f"localhost, 10.0.0.0/99,,{entry} ,other")
    assert [proxy_for(f"https://{host}/path") for host in (covered, not_covered)] == [None, PROXY]


def test_the_scheme_chooses_the_variable_and_lower_case_wins(monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", PROXY)
    assert [proxy_for("http://store"), proxy_for("https://store")] == [PROXY, None]
    monkeypatch.setenv("http_proxy", "other.example:8080")
    assert proxy_for("http://store") == "http://other.example:8080"
    monkeypatch.setenv("no_proxy", "other,*")
    assert [proxy_for("http://store"), proxy_for("http://10.0.0.1")] == [None, None]
