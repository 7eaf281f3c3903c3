"""The report in a real browser. It needs Chromium and playwright: pytest tests/browser.py

`python -m tests.browser` redraws the README's picture, docs/report.png.
"""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import pymcglm as pm

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
NAME = "<img src=x onerror=alert(1)>"


def new_page(playwright, width):
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    browser = playwright.chromium.launch(executable_path=path, args=QUIET)
    return browser.new_page(viewport={"width": width, "height": 800})


@pytest.mark.parametrize(
    ("width", "more"), [(400, ""), (1280, ""), (400, ", bill_depth_mm, body_mass_g")]
)
def test_the_report_fits_the_screen_and_needs_nothing_else(width, more, tmp_path, penguins):
    data = penguins.assign(sex=penguins["sex"].cat.rename_categories({"male": NAME}))
    pm.mcglm(f"cbind(bill_length_mm, flipper_length_mm{more}) ~ species * sex", data).report(
        tmp_path / "r.html"
    )
    with sync_playwright() as playwright:
        page = new_page(playwright, width)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = page.evaluate("[...document.images].map(i => i.naturalWidth && i.clientWidth)")
        assert len(sizes) == (3 if more else 6)
        assert min(sizes) >= 300
        assert NAME in page.inner_text("#means_and_comparisons")
        assert not page.get_by_text("Convention").evaluate("p => p.checkVisibility()")
        for table in page.locator("table:visible").all():
            corner = table.locator("td").last.bounding_box()
            assert corner["x"] + corner["width"] <= width
        p_value = page.locator("#summary td").last.bounding_box()
        assert 0 < p_value["y"] < 800
        assert p_value["x"] + p_value["width"] <= width
        page.emulate_media(media="print")
        assert page.get_by_text("Convention").evaluate("p => p.checkVisibility()")


def draw_the_readme_s_picture(folder):
    """The top of the report, beside its first plots and comparisons."""
    formulas = ["bill_length_mm ~ species * sex", "body_mass_g ~ species * sex"]
    pm.mcglm(formulas, pm.datasets.load("penguins")).report(folder / "r.html")
    width, height = 720, 725
    with sync_playwright() as playwright:
        page = new_page(playwright, width)
        page.goto((folder / "r.html").as_uri())
        plots = int(page.locator(".pictures").first.bounding_box()["y"]) - 10
        page.screenshot(path=folder / "r.png", full_page=True)
    whole, picture = Image.open(folder / "r.png"), Image.new("RGB", (2 * width + 2, height), "gray")
    for k, top in enumerate([0, plots]):
        picture.paste(whole.crop((0, top, width, top + height)), (k * (width + 2), 0))
    picture.quantize(128).save(Path(__file__).parents[1] / "docs" / "report.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw_the_readme_s_picture(Path(scratch))
