"""The page in headless Chromium, at the widths of a phone and a desktop."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from eegjax.report import write_report
from tests.report.studies import make_full_study

WIDTHS = (360, 1100)
# Iframes have exact widths, unlike a headless window. They share the harness's origin, so its script can measure them.
HARNESS = """<!doctype html><meta charset="utf-8">FRAMES<output></output><script>
onload = () => document.querySelector("output").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    page.querySelectorAll("details").forEach(details => details.open = true);
    const boxes = selector => [...page.querySelectorAll(selector)].map(element => element.getBoundingClientRect());
    const center = box => (box.left + box.right) / 2;
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      imageWidths: [...page.images].map(image => image.naturalWidth),
      verdictTop: boxes("#verdict")[0].top,
      zero: center(boxes("#gains .line")[0]),
      helpsFrom: boxes("#gains .helps .bar").map(box => box.left),
      hurtsUpTo: boxes("#gains .hurts .bar").map(box => box.right),
    };
  }));
</script>"""


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not browser:
        (pytest.fail if os.environ.get("EEGJAX_REQUIRE_ALL_TESTS") else pytest.skip)("chromium is not on PATH")
    directory = tmp_path_factory.mktemp("browser")
    write_report(
        make_full_study("_with_a_long_name_and_no_space_in_it", classes=8, extra_arms=32), directory / "report.html"
    )
    page = html.escape((directory / "report.html").read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width="{width}" height="700" srcdoc="{page}"></iframe>' for width in WIDTHS)
    (directory / "harness.html").write_text(HARNESS.replace("FRAMES", frames), encoding="utf-8")
    command = [
        browser,
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync", "--hide-scrollbars"),
        *("--disable-background-networking", "--disable-component-update", f"--user-data-dir={directory / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        *("--dump-dom", (directory / "harness.html").as_uri()),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout
    return dict(zip(WIDTHS, json.loads(re.search("<output>(.+)</output>", dom)[1]), strict=True))


@pytest.mark.parametrize("width", WIDTHS)
class TestLayout:
    def test_page_has_no_horizontal_overflow(self, layouts, width):
        assert layouts[width]["overflow"] == 0

    def test_all_images_load(self, layouts, width):
        assert len(layouts[width]["imageWidths"]) > 10 and all(layouts[width]["imageWidths"])

    def test_verdict_is_within_initial_viewport(self, layouts, width):
        assert layouts[width]["verdictTop"] < 450

    def test_interval_bar_position_matches_verdict(self, layouts, width):
        layout = layouts[width]
        assert max(layout["hurtsUpTo"]) < layout["zero"] < min(layout["helpsFrom"])
