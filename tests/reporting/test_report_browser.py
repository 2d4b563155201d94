"""The report in a real browser."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

pytestmark = pytest.mark.xdist_group("report")
# Without these, Chromium itself calls home.
QUIET = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("There is no chromium on PATH. Install it to test the report in a browser.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, args=[*QUIET, "--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        yield browser
        browser.close()


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize("report", ["sweep_report", "awkward_report"])
def test_the_page_alone_loads_with_no_error_or_request_and_fits_the_screen(chromium, request, tmp_path, report, width):
    folder = request.getfixturevalue(report)
    shutil.copy(folder / "report.html", tmp_path)
    address, complaints, requests = (tmp_path / "report.html").as_uri(), [], []
    with chromium.new_page(viewport={"width": width, "height": 800}, offline=True) as page:
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.on("request", lambda sent: requests.append(sent.url))
        page.goto(address)
        images = page.evaluate("[...document.images].map(image => [image.naturalWidth, image.width])")
        assert complaints == []
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert len(images) == len(list(folder.glob("figures/*.png")))
        assert all(pixels > 0 and 320 <= shown <= width for pixels, shown in images)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("tbody tr").first.bounding_box()["y"] < 400
