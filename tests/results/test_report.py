"""The report, in a real browser with no network."""

import shutil
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure
from results.made_up import AWKWARD_NAMES, made_up_result

from fastsiren.results.event_figures import draw_reach
from fastsiren.results.page import Page

EVENTS = 10_000


@pytest.fixture(scope="module")
def browser(unavailable):
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        unavailable("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture(scope="module")
def result():
    return made_up_result(EVENTS, searches=("ztf", "<u>$a_$"))


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    result.save(folder)
    # Away from the other files, so that it cannot lean on them.
    return (folder / "report.html").rename(tmp_path_factory.mktemp("alone") / "report.html")


@pytest.fixture
def page(browser, report):
    context = browser.new_context(offline=True)
    page, requests, errors = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(report.as_uri())
    yield page
    context.close()
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert not errors


def column(table, number):
    return table.locator(f"tbody td:nth-child({number})").all_text_contents()


def test_it_leads_with_the_result_and_the_warnings(page, result):
    median = result.interval("H0")["median"]
    assert f"H₀ = {median:.2f}" in page.inner_text(".headline")
    assert "Without that correction it would be 68.6" in page.inner_text("main")
    assert page.locator(".warnings li").all_text_contents() == result.warnings
    box = page.locator(".warnings").bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"]


def test_every_figure_is_shown(page):
    widths = [image.evaluate("image => image.naturalWidth") for image in page.locator("img").all()]
    assert len(widths) == 5 and min(widths) > 500


def test_users_text_stays_text(page):
    assert column(page.locator(".long-table").first, 1)[:5] == AWKWARD_NAMES
    assert page.locator("b, i, u").count() == 0
    settings = tomllib.loads(page.locator("pre").last.inner_text())
    assert settings == {"catalogue": {"events": "<i>e</i>.csv"}}


def test_ten_thousand_events_can_be_paged_sorted_and_filtered(page, result):
    events, table = result.tables["events"], page.locator(".long-table").first
    assert table.locator("tbody tr").count() == 25
    table.get_by_role("button", name="Next").click()
    assert table.locator(".count").inner_text() == f"Rows 26–50 of {EVENTS}"
    assert column(table, 1)[0] == events["name"][np.argsort(-np.abs(events["h0_shift"]))[25]]

    table.get_by_role("button", name="Distance").click()
    assert column(table, 1)[0] == events["name"][np.argmin(events["distance"])]
    for extreme in (np.nanmin, np.nanmax):  # Empty cells go last either way.
        table.get_by_role("button", name="Redshift").click()
        assert float(column(table, 4)[0]) == pytest.approx(extreme(events["redshift"]), abs=1e-4)

    table.get_by_role("searchbox").fill("gw9876")
    assert column(table, 1) == ["GW9876"]
    table.get_by_role("searchbox").fill("found")
    assert table.locator(".count").inner_text().endswith(f"of {sum(events['redshift'] > 0)}")


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.locator("html").evaluate("root => root.scrollWidth") <= 375


def test_no_block_of_the_toolkit_lets_markup_through():
    text, page = '<b>"x"</b>', Page("<b>")
    page.headline(text, {"lower": 1, "median": 2, "upper": 3}, text)
    for add in (page.heading, page.paragraph, page.code):
        add(text)
    for add in (page.warnings, page.bullets):
        add([text])
    for add in (page.table, page.long_table):
        add({text: [text, None], "number": [np.nan, 1.5]})
    page.figure(bytes(24), text)
    assert "<b>" not in page.html() and '"x"' not in page.html()


def test_each_search_is_drawn_over_its_own_events():
    result, figure = made_up_result(60, searches=("ztf", "ztf2")), Figure(layout="constrained")
    events = result.tables["events"]
    draw_reach(result, figure)
    for axes, other in zip(figure.axes, ("ztf2", "ztf"), strict=True):
        (found,) = [line for line in axes.lines if line.get_label() == "found"]
        shown = (events["counterpart"] == "found") & (events["search"] != other)
        np.testing.assert_array_equal(found.get_xdata(), events["cos_iota"][shown])
        np.testing.assert_array_equal(found.get_ydata(), events["distance"][shown])


@pytest.mark.parametrize(("nearer", "scale"), [(1, "linear"), (10, "log")])
def test_the_events_and_the_reach_both_stay_in_the_figure(nearer, scale):
    result, figure = made_up_result(), Figure(layout="constrained")
    distance = result.tables["events"]["distance"]
    distance /= nearer
    draw_reach(result, figure)
    (axes,) = figure.axes
    bottom, top = axes.get_ylim()
    assert axes.get_yscale() == scale
    assert bottom < distance.min() and top > max(*distance, *result.tables["reach"]["upper"])
