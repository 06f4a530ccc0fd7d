"""The page's filters, in headless Chromium."""

import os
import shutil
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

NASTY = "</td><script>document.title='ran'</script><img/src=x/onerror=document.title='ran'>"
TRAIN = "Ada\tB-PER\nByron\tI-PER\nleft\tO\nYork\tB-LOC\nand\tO\n\n" * 2
DEV = f'left\tB-<i>"x\nand\tO\n\nleft\tO\nYork\tO\n{NASTY}\tO\n\nYork\tB-ORG\nand\tO\n\nAda\tB-PER\nByron\tO\n'


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = os.environ.get("CHAINTAG_CHROMIUM") or shutil.which("chromium")
    if not program:
        pytest.skip("there is no chromium on the PATH, and CHAINTAG_CHROMIUM is not set")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def opened(cli, browser):
    Path("train").write_text(TRAIN)
    Path("dev").write_text(DEV)
    cli("dev -t train --baseline -o first")
    cli("dev -t train --crf --tag_dict --report page.html")

    def open_page(name, width=1200):
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.goto(Path(name).resolve().as_uri())
        return page

    return open_page


def shown(listing, name):
    return listing.locator(f'tbody tr:visible td[data-name="{name}"]').all_inner_texts()


def choose(listing, menu, option):
    select = listing.locator("label", has_text=menu).filter(has=listing.page.locator("select")).locator("select")
    labels = select.first.locator("option").all_inner_texts()
    select.first.select_option(index=next(i for i, label in enumerate(labels) if label.startswith(option)))


def test_errors_are_filtered(opened):
    listing = opened("page.html").locator(".listing")
    assert {"Missed", "Spurious", "Wrong type", "Wrong boundary"} == set(shown(listing, "Kind"))
    choose(listing, "Type", "LOC")
    assert shown(listing, "Line")[:1] == ["5"] and set(shown(listing, "Kind")) == {"Spurious", "Wrong type"}
    choose(listing, "Kind", "Wrong type")
    assert shown(listing, "Gold") == ["York (ORG)"] and listing.locator("output").inner_text() == "1 shown"

    choose(listing, "Type", "All")
    choose(listing, "Kind", "All")
    listing.locator("input").fill("byRON")
    assert shown(listing, "Kind") == ["Wrong boundary"]


def test_errors_are_sorted_by_confidence(cli, opened):
    cli("endev -t ensup --report page.html")
    listing = opened("page.html").locator(".listing")
    everything = shown(listing, "Kind")
    for order, is_reversed in (("Surest", True), ("Least", False)):
        choose(listing, "Order", order)
        confidences = [int(cell[:-1]) for cell in shown(listing, "Confidence")]
        assert confidences == sorted(confidences, reverse=is_reversed) and len(set(confidences)) > 1
    choose(listing, "Order", "As in")
    assert shown(listing, "Kind") == everything


def test_users_text_stays_text_and_fits_a_phone(cli, opened):
    Path("<b>second").write_text(DEV.replace("B-ORG", "O"))
    cli("dev --report systems.html --score first <b>second")
    for name in ("page.html", "systems.html"):
        page = opened(name, width=380)
        assert page.title() == "dev · chaintag" and not page.locator("body img, td *:not(mark, a), i").count()
        assert NASTY[:40] in page.inner_text("body") and page.evaluate("document.documentElement.scrollWidth") <= 380
        listing = page.locator(".listing").first
        choose(listing, "Type", '<i>"x')
        assert shown(listing, "Gold") == ['left (<i>"x)']
    assert shown(listing, "Right") == ["<b>second"]
