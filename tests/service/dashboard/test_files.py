import re

import httpx


def test_the_page_allows_nothing_inline_and_nothing_from_elsewhere(server):
    for path in ("/", "/dashboard/index.html"):
        headers = server.http.get(path).headers
        policy = dict(rule.split(" ", 1) for rule in headers["content-security-policy"].split("; "))
        assert policy.pop("require-trusted-types-for") == "'script'"
        assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
        assert set(policy.values()) == {"'none'", "'self'"}


def test_modules_are_revalidated_so_that_an_upgrade_takes_effect(server):
    module = server.http.get("/dashboard/js/main.js")
    assert module.headers["cache-control"] == "no-cache"
    assert module.headers["content-type"].startswith("text/javascript")
    again = server.http.get("/dashboard/js/main.js", headers={"If-None-Match": module.headers["etag"]})
    assert again.status_code == httpx.codes.NOT_MODIFIED


def test_uplot_comes_with_its_licence(server):
    assert re.match(r"The MIT License", server.http.get("/dashboard/vendor/uplot/LICENSE").text)


def test_a_missing_file_is_a_problem_document(server):
    assert server.http.get("/dashboard/js/absent.js").json()["code"] == "not_found"
