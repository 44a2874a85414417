"""Tables as people save them give the clean one's values, or a message."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InputError

LINKS = pd.DataFrame({
    "from": [1, 2, 3],
    "to": [2, 3, 1],
    "capacity": [1600, 25900.25, 900],
    "free_flow_time": [1.5, 2, 1.125],
    "toll": [np.nan, 0.5, np.nan],
    "street": ["Große Straße", "Rue d'Été, nord; sud", "A4"],
    "width": [3.5, 7, 3.25],
})  # fmt: skip
CSV = LINKS.to_csv(index=False)
DEMAND = "origin,destination,trips\n1,3,1500\n2,1,2.5\n"
HEADER = "from,to,capacity,free_flow_time\n"


def load(folder, links=CSV, demand=DEMAND, **others):
    for name, content in {"links": links, "demand": demand, **others}.items():
        content = content.encode() if isinstance(content, str) else content
        (folder / f"{name}.{'xlsx' if content.startswith(b'PK') else 'csv'}").write_bytes(content)
    return roadopt.load(folder)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(file)
    return file.getvalue()


ROWS = [list(LINKS), *LINKS.to_numpy().tolist()]
SAVED = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "semicolons": LINKS.to_csv(index=False, sep=";", decimal=","),
    "semicolons and points": LINKS.to_csv(index=False, sep=";"),
    "tabs": LINKS.to_csv(index=False, sep="\t"),
    "tabs and commas": LINKS.to_csv(index=False, sep="\t", decimal=","),
    "excel's hint": "sep=;\r\n" + LINKS.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n"),
    "headers": CSV.replace(HEADER[:-1], " FROM ,To,Capacity,Free-Flow Time"),
    "camel case": CSV.replace("free_flow_time", "FreeFlowTime"),
    "title": f"Links of the town, 2024; draft\n\n{CSV}",
    "dated title": f"Export,2024-01-01,10:00,1st run\n{CSV}",
    "padded title": f"Links,,,,,,\n,,,,,,\n{CSV},,,,,,\n",
    "index": LINKS.to_csv(),
    "index saved twice": pd.read_csv(io.StringIO(LINKS.to_csv())).to_csv(),
    "float nodes": LINKS.astype({"from": float, "to": float}).to_csv(index=False),
    "float nodes with commas": LINKS.astype({"from": float}).to_csv(index=False, sep=";", decimal=","),
    "last delimiter": CSV.replace("\n", ",\n"),
    "last delimiter of rows": CSV.replace("\n", ",\n").replace(",\n", "\n", 1),
    "old mac": CSV.replace("\n", "\r"),
    "thousands": CSV.replace("1600.0", '"1,600"').replace("25900.25", '"25,900.25"'),
    "spaced thousands": CSV.replace("1600.0", "1\u00a0600").replace("25900.25", "25'900.25"),
    "xlsx": workbook(Sheet1=ROWS),
    "xlsx among notes": workbook(notes=[["made in", 2024]], roads=[["Links"], [], *([None, *row] for row in ROWS)]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_gives_the_clean_one(tmp_path, way):
    links = load(tmp_path, SAVED[way]).links
    assert_frame_equal(links, LINKS.assign(b=0.15, power=4.0), check_exact=True)


def test_a_code_page_is_guessed_aloud_or_named(tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match="row 2: not UTF-8, so read as Windows-1252: 'Große Straße'"):
        assert load(tmp_path, CSV.encode("cp1252")).links.street.equals(LINKS.street)
    with pytest.raises(InputError, match="row 5: only part of the file is UTF-8"):
        load(tmp_path, CSV.encode() + b"1,3,1,1,,caf\xe9,1\n")
    monkeypatch.setenv("ROADOPT_ENCODING", "cp932")
    assert load(tmp_path, CSV.replace("A4", "表参道").encode("cp932", "ignore")).links.street[2] == "表参道"


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (HEADER + '1,2,"1,600",5\n', r"row 2: capacity is ambiguous.*'1,600'"),
        (HEADER + "1,2,1,600,0.5\n", r"row 2: 5 cells.*1,600, is ambiguous"),
        (HEADER[:-1] + ",toll\n1,2,900,1,\n2,3,1,600,5,\n", r"row 3: 6 cells"),
        (HEADER.replace(",", ";") + "1;2;1,600;2\n", r"row 2: capacity is ambiguous"),
        (HEADER.replace(",", ";") + "1;2;1.600;2\n", r"row 2: capacity is ambiguous"),
        (HEADER + '1,2,"1,600",5\n2,3,1700,5\n3,1,900,5', r"row 2: capacity is ambiguous"),
        (HEADER.replace(",", ";") + "1;2.000;900;2,5\n", r"row 2: to is ambiguous"),
        (HEADER + '1,2,"1,60,0",2\n', r"row 2: capacity is not a number"),
        ("1,2,900,1\n" + HEADER + "2,3,900,1\n", r"row 1: there are numbers above the header"),
        (HEADER[:-1] + ",Capacity\n1,2,9,1,8\n", r"column 'capacity' comes twice"),
        (HEADER.replace("from", "form") + "1,2,9,1\n", r"'from' is missing \(is it 'form'\?\)"),
        (workbook(a=ROWS, b=ROWS), r"ambiguous which sheet to read of a, b"),
        (workbook(a=[ROWS[0], [1, 2, 900, 1, "=1+1"]]), r"row 2: a formula has no value"),
        (b"\xd0\xcf\x11\xe0\0\0", r"not text; save the file as UTF-8 or .xlsx"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "binary",
)
def test_what_could_be_misread_is_refused(tmp_path, links, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, links)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (CSV.replace("toll", "tol"), r"'tol' is kept but not used \(did you mean 'toll'\?\)"),
        (CSV.replace("width", "Length (furlongs)"), r"did you mean 'length'"),
        (CSV.replace("width", "beta"), r"did you mean 'power'"),
        (CSV + '3,"1,003",9,1,,x,1\n', r"to '1,003' is ambiguous"),
    ],
    ids=["slip", "unit", "synonym", "node"],
)
def test_a_doubt_is_voiced_once(tmp_path, links, message):
    with pytest.warns(UserWarning, match=message):
        city = load(tmp_path, links)
    with warnings.catch_warnings(action="error"):
        roadopt.load(city)


@given(
    st.lists(st.integers(1, 10**9), min_size=1, max_size=4), st.integers(0, 3), st.booleans(), st.sampled_from(",;\t")
)
def test_no_notation_is_read_as_another_number(tmp_path_factory, digits, places, grouped, delimiter):
    """Whole numbers with points, or three decimals after a comma, are left to the examples above."""
    numbers = [number / 10**places for number in digits]
    english = [f"{number:{',' * grouped}.{places}f}" for number in numbers]
    german = [text.translate({44: 46, 46: 44}) for text in english]
    for cells, half in ((english, "0.5"), (german, "0,5")):
        links = pd.DataFrame({"from": 1, "to": 2, "capacity": cells, "free_flow_time": half})
        try:
            city = load(tmp_path_factory.mktemp("city"), links.to_csv(index=False, sep=delimiter), DEMAND[:25])
        except InputError as error:
            assert "ambiguous" in str(error)
            assert grouped and not places
        else:
            assert city.links.capacity.tolist() == numbers


@pytest.mark.parametrize(
    "demand",
    [
        ",1,2,3\n1,0,0,1500\n2,2.5,,\n3,0,0,0\n",
        "Morning peak\nfrom/to;1;2;3;\n1;0;0;1500;\n2;2,5;0;0;\n3;0;0;0;\n",
        "origin,3,1\n1.0,1500,0.0\n2.0,0,2.5\n",
        "O,D,Demand\n1,3,1500\n2,1,2.5\n",
        workbook(peak=[[None, 1, 2, 3], [1, 0, 0, 1500], [2, 2.5], [3]]),
    ],
    ids=["square", "semicolons", "pivot", "aliases", "xlsx"],
)
def test_demand_in_any_shape_gives_the_same_rows(tmp_path, demand):
    assert_frame_equal(load(tmp_path, demand=demand).demand, pd.read_csv(io.StringIO(DEMAND)))


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        ("0,1,2\n1,0,3\n2,3,0\n", "ambiguous without a header"),
        ("zone,,2\n1,0,5\n2,1,0\n", "row 3: destination is blank"),
        (",1,2,Total\n1,0,5,9\n2,1,0,1\n", "row 2: destination is not a node of the network: 'Total'"),
        (",1,2\n1,0,5\n2,-1,0\n", "row 3: trips is negative"),
        (",1,2\n1,0,5\n1,1,0\n", "row 3: this origin comes twice"),
        (",1,2\n1,0,5\n2,1,0\nTotal,1,9\n", "row 4: origin is not a node of the network: 'Total'"),
    ],
)
def test_a_faulty_matrix_is_refused(tmp_path, demand, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, demand=demand)


def test_pandas_tables_go_in_as_they_come():
    rows = pd.read_csv(io.StringIO(DEMAND))
    square = pd.DataFrame([[0, 0, 1500], [2.5, 0, 0], [0, 0, 0]], index=[1, 2, 3], columns=[1, 2, 3])
    pivot = rows.pivot(index="origin", columns="destination", values="trips")
    for demand in (rows, square, pivot, rows.set_index(["origin", "destination"])):
        city = roadopt.load(LINKS.set_index(["from", "to"]), demand)
        assert_frame_equal(city.demand, rows)
        assert_frame_equal(city.links[list(LINKS)], LINKS)


def test_a_cell_that_spells_a_header_is_not_the_header(tmp_path):
    assert load(tmp_path, nodes="Node\n,node,kind\n0,1,node\n1,2,zone\n").nodes.kind[:2].tolist() == ["node", "zone"]


def test_notes_without_a_header_are_kept(tmp_path):
    links = load(tmp_path, HEADER[:-1] + ",,\n1,3,9,1,7,new\n2,1,9,1,8,\n").links
    assert links.iloc[0, 4:6].tolist() == [7, "new"]


def test_a_workbook_is_an_instance(tmp_path):
    demand, nodes = [["Origin", "Destination", "Trips"], [1, 3, 5]], [["node", "through"], [1, False]]
    (tmp_path / "town.xlsx").write_bytes(workbook(Links=ROWS, Demand=demand, Nodes=nodes))
    city = roadopt.load(tmp_path / "town.xlsx")
    assert (city.name, city.demand.trips.tolist(), city.nodes.through.tolist()) == ("town", [5], [False, True, True])


def test_columns_that_only_some_problems_read_may_have_any_case(tmp_path):
    links = load(tmp_path, HEADER[:-1] + ",Dedicable,Toll All\n1,3,9,1,0,2\n2,1,9,1,1,3\n").links
    assert (links.dedicable.tolist(), links.toll_all.tolist()) == ([0, 1], [2, 3])


@pytest.mark.parametrize("regions", [[7, 2, 7], [7, 2], ["NA", "1", "007"], ["=north", "1e3"]], ids=str)
def test_regions_pass_unharmed(tmp_path, regions):
    nodes = pd.DataFrame({"node": range(1, len(regions) + 1), "Region": regions}).to_csv(index=False)
    city = load(tmp_path, nodes=nodes)
    for to in ("csv", "gmns"):
        with warnings.catch_warnings(action="ignore"):
            roadopt.save(city, tmp_path / to, to)
        read = roadopt.load(roadopt.load(tmp_path / to)).nodes.region
        assert [(cell, type(cell)) for cell in read.dropna().tolist()] == [(cell, type(cell)) for cell in regions]
