"""How reading grows with size: copies of Berlin-Center side by side, in each format, against `pandas.read_csv`."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from common import SHARED, Table, in_new_process, number

import roadopt

FORMATS = ("csv", "semicolons", "tntp", "gmns")


def tiled(city, copies):
    """A synthetic network. Node n of copy c is n * copies + c, which keeps the zones first."""

    def stack(table, *names):
        parts = [table.assign(**{name: table[name] * copies + copy for name in names}) for copy in range(copies)]
        return pd.concat(parts, ignore_index=True)

    tables = stack(city.links, "from", "to"), stack(city.demand, "origin", "destination"), stack(city.nodes, "node")
    return roadopt.Instance(*tables, name="tiled")


def write(copies, root):
    warnings.simplefilter("ignore")
    city = tiled(roadopt.load(SHARED / "data/tntp/Berlin-Center"), copies)
    for to in FORMATS:
        if to == "semicolons":
            (root / to).mkdir(parents=True)
            for name in ("links", "demand", "nodes"):
                getattr(city, name).to_csv(root / to / f"{name}.csv", sep=";", decimal=",", index=False)
        else:
            roadopt.save(city, root / to, to)
    return len(city.links)


def cpu_seconds(function, repeats=3):
    def once():
        start = time.process_time()
        function()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def read(folder):
    warnings.simplefilter("ignore")
    return cpu_seconds(lambda: roadopt.load(folder))


def read_unchecked(folder):
    return cpu_seconds(lambda: [pd.read_csv(path) for path in folder.glob("*.csv")])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 3, 10])
    sizes = parser.parse_args().copies
    table = Table("format", "links", "MB", "CPU s", "per link, to the smallest", "to read_csv", "peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        roots = {copies: Path(scratch) / str(copies) for copies in sizes}
        links = {copies: in_new_process(write, copies, root)[0] for copies, root in roots.items()}
        baseline = {copies: in_new_process(read_unchecked, root / "csv")[0] for copies, root in roots.items()}
        for to in FORMATS:
            first = None
            for copies, root in roots.items():
                seconds, peak = in_new_process(read, root / to)
                first = first or seconds / copies
                size = sum(path.stat().st_size for path in (root / to).iterdir()) / 1e6
                ratios = number(seconds / copies / first, 2), number(seconds / baseline[copies], 1)
                table.row(to, number(links[copies]), number(size, 1), number(seconds, 2), *ratios, number(peak))


if __name__ == "__main__":
    main()
