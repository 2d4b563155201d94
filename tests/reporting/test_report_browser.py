"""The report in a real browser."""

import shutil

import pytest

pytestmark = pytest.mark.xdist_group("report")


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
