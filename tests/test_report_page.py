"""`report.html` in a real browser, which may load nothing but the file itself."""

import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import need
from networks import table

import roadopt

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
LINKS = "Bokeh.documents.flatMap((each) => each.get_model_by_name('links') ?? [])[0].data"
MAP = "[...Bokeh.index].find((view) => view.model.name === 'map')"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    need(program, "Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def opened(browser, blank_pictures):
    page, faults = browser.new_page(viewport={"width": 1200, "height": 1300}, offline=True), []
    page.set_default_timeout(20_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))

    def open_report(folder, ready="#map[data-shown]"):
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector(ready)
        return page

    yield open_report
    page.close()
    assert faults == []


def point_at(page, link):
    """Move the mouse to the middle of a link, and return the tooltip's values by name."""
    page.locator("#map").scroll_into_view_if_needed()
    x, y = page.evaluate(f"""() => {{
        const view = {MAP}, {{xs, ys}} = {LINKS}, box = view.canvas_view.el.getBoundingClientRect();
        const middle = (line) => (line[0] + line[1]) / 2;
        return [box.x + view.frame.x_scale.compute(middle(xs[{link}])), box.y + view.frame.y_scale.compute(middle(ys[{link}]))];
    }}""")  # noqa: E501
    page.mouse.move(x - 1, y)
    page.mouse.move(x, y)
    rows = page.locator("table.tip tr")
    rows.first.wait_for()
    return dict(zip(rows.locator("th").all_text_contents(), rows.locator("td").all_text_contents(), strict=True))


def extent(page):
    return page.evaluate(f"[{MAP}.model.x_range.start, {MAP}.model.x_range.end]")


def test_a_design_is_summed_up_and_its_map_switches_between_views(tmp_path, opened):
    result = roadopt.select("sioux-pricing-8", budget_share=0.2, out=tmp_path, progress=False)
    page, (built,) = opened(tmp_path), np.flatnonzero(result.links.built)
    assert page.locator("#headline td:nth-child(2)").all_text_contents()[0] == "7,480,225.34"
    assert page.locator("#convergence canvas").count() > 0
    assert page.locator(".key:visible li").all_text_contents()[:3] == ["built", "not built", "existing roads"]
    widths = {}
    for name in ("before", "after", "difference"):
        page.get_by_label(name.capitalize()).check()
        page.wait_for_selector(f"#map[data-shown={name}]")
        widths[name] = np.array(page.evaluate(f"Array.from({LINKS}.width)"))
    amounts = result.links.baseline_flow, result.links.flow, (result.links.flow - result.links.baseline_flow).abs()
    for width, amount in zip(widths.values(), amounts, strict=True):
        wide = width > 2  # Thinner ones are widened to be seen.
        assert width[wide] / width.max() == pytest.approx(amount[wide] / amount.max(), abs=0.02)
    values = point_at(page, built)
    assert (values["from"], values["to"], values["baseline_flow"]) == ("8", "5", "0")
    assert values["flow"] == f"{result.links.flow[built]:,.2f}"


def test_chicago_pans_zooms_and_sorts(shared, tmp_path, opened):
    result = roadopt.assign(shared / "data/tntp/Chicago-Sketch", gap=1e-4, out=tmp_path, progress=False)
    page = opened(tmp_path)
    assert page.evaluate(f"{LINKS}.xs.length") == 2950
    whole, box = extent(page), page.locator("#map").bounding_box()
    page.mouse.move(x := box["x"] + box["width"] / 2, y := box["y"] + box["height"] / 2)
    page.mouse.wheel(0, -500)
    page.wait_for_function(f"{MAP}.model.x_range.start > {whole[0]}")
    zoomed = extent(page)
    page.mouse.down()
    page.mouse.move(x - 100, y, steps=3)
    page.mouse.up()
    page.wait_for_function(f"{MAP}.model.x_range.start > {zoomed[0]}")
    assert np.diff(extent(page)) == pytest.approx(np.diff(zoomed))
    assert np.diff(zoomed) < np.diff(whole)
    links = page.locator("table[data-name=links]")
    for flow in (result.links.flow.min(), result.links.flow.max()):
        links.locator("thead button", has_text="flow").click()
        assert float(links.locator("tbody tr:first-child td:nth-child(3)").inner_text().replace(",", "")) == round(
            flow, 2
        )


def test_the_users_text_stays_text(tmp_path, opened):
    text = '</script><img src=x onerror="throw 1"> @{x} $$y$$ $x {{ 1 }}'
    links = table("from to capacity free_flow_time", (text, "b", 10, 1), ("b", "c", 10, 1))
    links = links.assign(**{"link_id": [text, "007"], f"{text}_id": 1})
    demand = table("origin destination trips", (text, "c", 5))
    roadopt.assign(roadopt.Instance(links, demand, name=text, source=text), out=tmp_path, progress=False)
    page = opened(tmp_path)
    values = point_at(page, 0)
    assert (values["from"], values["link_id"], values[f"{text}_id"]) == (text, text, "1")
    assert text in page.locator("h1").text_content()
    assert page.locator("table[data-name=links] td").first.text_content() == text
    assert page.locator("img").count() == 0
    assert "Made-up layout" in page.locator("p[data-view]:visible").text_content()


def test_a_result_that_was_read_from_a_folder_gets_a_page_without_a_map(tmp_path, opened):
    roadopt.assign("hou-7", out=tmp_path / "first", progress=False)
    roadopt.load_result(tmp_path / "first").save(tmp_path / "again")
    page = opened(tmp_path / "again", "#convergence canvas")
    assert page.locator("#map").count() == 0
    assert page.locator("table[data-name=links] tbody tr").count() == len(pd.read_csv(tmp_path / "first/links.csv"))
