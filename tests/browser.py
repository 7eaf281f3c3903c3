"""The report in a real browser. It needs Chromium and playwright: pytest tests/browser.py"""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import pymcglm as pm

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
NAME = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_fits_the_screen_and_needs_nothing_else(width, tmp_path, penguins):
    data = penguins.assign(sex=penguins["sex"].cat.rename_categories({"male": NAME}))
    pm.mcglm("cbind(bill_length_mm, flipper_length_mm) ~ species + sex", data).report(
        tmp_path / "r.html"
    )
    with sync_playwright() as playwright:
        path = os.environ.get("CHROMIUM") or shutil.which("chromium")
        page = playwright.chromium.launch(executable_path=path, args=QUIET).new_page(
            viewport={"width": width, "height": 800}
        )
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = page.evaluate("[...document.images].map(i => i.naturalWidth && i.clientWidth)")
        assert len(sizes) > 10
        assert min(sizes) >= 300
        assert NAME in page.inner_text("#comparisons")
        page.get_by_role("link", name="MANOVA").click()
        p_value = page.locator("#manova td").last.bounding_box()
        assert 0 < p_value["y"] < 800
        assert p_value["x"] + p_value["width"] <= width
