"""Whatever a file holds, reading it raises no error but the package's own.

For a longer run with a new seed: `FUZZ_EXAMPLES=5000 pytest tests/test_fuzz.py`.
"""

import os
import re
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import networkx as nx
import pytest
from hypothesis import given, settings, strategies as st

import roadopt

LINKS = "from,to,capacity,free_flow_time,length,max_toll,expand_cost,built\n1,2,10,1.5,1,,1,\n2,1,10,1,2,3,,0\n"
DEMAND = "origin,destination,class,period,trips\n1,2,car,am,5\n2,1,car,am,2.5\n"
SAMPLES = {
    "folder": {
        "links.csv": LINKS,
        "demand.csv": DEMAND,
        "nodes.csv": "node,x,y,through,region\n1,0.5,1,1,a\n2,3,4,0,b\n",
        "instance.toml": 'format_version = 1\nname = "a"\nbudget = 3\n'
        "[classes.car]\npce = 1\n[expansion]\ncost_power = 1\n",
    },
    "matrix": {"links.csv": LINKS.replace(",", ";").replace(".", ","), "demand.csv": ";1;2\n1;0;2,5\n2;3;0\n"},
    "tntp": {
        "a_net.tntp": "<NUMBER OF LINKS> 1\n<NUMBER OF NEW LINKS> 1\n<FIRST THRU NODE> 2\n~ header\n"
        "\t1\t2\t10\t1\t1\t0.15\t4\t0\t;\n\t2\t1\t10\t1\t1\t0.15\t4\t9\t;\n",
        "a_trips.tntp": "<TOTAL OD FLOW> 7\nOrigin 1\n2 : 5; 1 : 0;\nOrigin 2\n1 : 2;\n",
        "a_node.tntp": "Node X Y ;\n1 0 0 ;\n2 1 1 ;\n",
    },
    "gmns": {
        "link.csv": "link_id,from_node_id,to_node_id,directed,length,capacity,free_speed,lanes,allowed_uses,geometry\n"
        '1,1,2,false,1.2,900,50,2,auto,"LINESTRING (4 52, 4 52.01)"\n2,2,1,true,1.2,900,50,1,,\n',
        "node.csv": "node_id,x_coord,y_coord,zone_id,node_type\n1,4,52,1,centroid\n2,4,52.01,2,\n",
        "config.csv": "dataset_name,long_length,speed,crs\nx,km,kph,4326\n",
        "demand.csv": "orig_taz,dest_taz,total\n1,2,5\n",
    },
}
PIECES = [
    *(text.encode() for text in ',;\t\n\r"\'~:<>[]=. 0-²٣é\ufeff\u2028\0'),
    *(text.encode() for text in ["", "nan", "inf", "-1", "1e308", "1e999", "1e-320", "9" * 25, "9" * 5000, "1,600"]),
    *(text.encode() for text in ["true", "x", "from", "to", "node", "trips", "Origin", "capacity", "class", "through"]),
    b"\xff\xfe", b"\x81", b"\xe9", b"PK\x03\x04", b"[" * 2000,
]  # fmt: skip
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzzing = settings(max_examples=EXAMPLES or 30, derandomize=not EXAMPLES)
PLACE = st.integers(0, 10**4)
EDITS = st.lists(
    st.tuples(PLACE, PLACE, st.sampled_from([0, 1, 1, 1, 2, 9, 999]), st.sampled_from(PIECES) | st.binary(max_size=3)),
    min_size=1,
    max_size=4,
)


def damage(folder, edits):
    """Each edit replaces some of a file's words and marks."""
    files = sorted(folder.iterdir())
    for which, where, count, piece in edits:
        path = files[which % len(files)]
        tokens = re.findall(rb"[\w.]+|\W", path.read_bytes())
        at = where % (len(tokens) + 1)
        path.write_bytes(b"".join([*tokens[:at], piece, *tokens[at + count :]]))


@pytest.mark.parametrize("sample", SAMPLES)
@fuzzing
@given(edits=EDITS, to=st.sampled_from(["csv", "tntp", "gmns", "geojson"]))
def test_damaged_text(tmp_path_factory, sample, edits, to):
    folder = tmp_path_factory.mktemp(sample)
    for name, text in SAMPLES[sample].items():
        (folder / name).write_text(text)
    damage(folder, edits)
    findings = roadopt.check(folder)
    assert bool(findings.faults) == (findings.instance is None)
    if findings.instance:
        with warnings.catch_warnings(action="ignore"), suppress(roadopt.InputError):
            roadopt.save(findings.instance, folder / "out", to)
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    """For each reader, a folder that it reads without a fault."""
    city, root = roadopt.load("hou-7"), tmp_path_factory.mktemp("others")
    for name in ("xlsx", "omx", "graphml"):
        (root / name).mkdir()
    city.links.to_excel(root / "xlsx/links.xlsx")
    nx.write_graphml(
        roadopt.load(city.replace(links=city.links.assign(highway="primary"))).to_networkx(), root / "graphml/a.graphml"
    )
    with h5py.File(root / "omx/a.omx", "w") as file:
        file["data/am"], file["lookup/zone"] = [[0, 1], [2, 0]], [1, 2]
    shutil.copytree(Path(__file__).parent / "stored/v1/price", root / "result")
    readers = {
        "xlsx": lambda folder: roadopt.load(folder, city.demand),
        "omx": lambda folder: roadopt.load(city, folder / "a.omx"),
        "graphml": lambda folder: roadopt.load(folder / "a.graphml", city.demand),
        "result": roadopt.load_result,
    }
    assert all(read(root / name) for name, read in readers.items())
    return root, readers


@pytest.mark.parametrize("kind", ["xlsx", "omx", "graphml", "result"])
@fuzzing
@given(edits=EDITS)
def test_other_damaged_files(tmp_path_factory, others, kind, edits):
    root, readers = others
    folder = shutil.copytree(root / kind, tmp_path_factory.mktemp(kind), dirs_exist_ok=True)
    damage(folder, edits)
    try:
        with warnings.catch_warnings(action="ignore"):
            readers[kind](folder)
    except roadopt.InputError as error:
        assert str(error).startswith((str(folder), "demand"))
    shutil.rmtree(folder)
