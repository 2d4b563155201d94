"""The site that `make docs` builds."""

import subprocess
import sys

import pytest

import shortcut_train as st
from tests.pages import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]


def build(pages, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs", pages, site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    done = build(ROOT / "docs", folder := tmp_path_factory.mktemp("site"))
    assert done.returncode == 0, done.stderr
    return folder


def test_a_link_to_a_missing_page_or_heading_fails_the_build(tmp_path):
    (tmp_path / "index.md").write_text(
        "# Start\n\n## Pages\n\n| [Other](other.md) |\n\n[a](gone.md) [b](other.md#lost)\n"
    )
    (tmp_path / "other.md").write_text("# Other\n")
    done = build(tmp_path, tmp_path / "site")
    assert done.returncode != 0 and "gone" in done.stderr and "lost" in done.stderr


def test_every_equation_is_typeset_with_no_network(chromium, site):
    files = [file for file in site.glob("*.html") if 'class="math' in file.read_text()]
    assert site / "training.html" in files
    with chromium.new_page(offline=True) as page:
        for file in files:
            page.goto(file.as_uri())
            page.evaluate("MathJax.startup.promise")
            assert page.locator("mjx-container").count() == page.locator(".math").count(), file.name
            # MathJax draws an unknown command in red.
            assert page.locator('mjx-merror, mjx-mtext[style*="red"]').count() == 0, file.name


def test_the_search_finds_a_page_and_a_function(chromium, site):
    with chromium.new_page(offline=True) as page:
        for word, found in (("Scharfetter", "methods.html"), ("load_run", "api.html#shortcut_train.load_run")):
            page.goto(f"{(site / 'search.html').as_uri()}?q={word}")
            page.wait_for_selector(f'#search-results a[href^="{found}"]')


def test_the_api_reference_has_every_public_name(site):
    text = (site / "api.html").read_text()
    assert [name for name in st.__all__ if f'id="shortcut_train.{name}"' not in text] == []
