"""The same cases under a git revision and under the working tree, in turns.

python benchmarks/release.py [CASE ...] [--revision REVISION] [--threads N]

A case is named by its beginning, such as `select` or `select-20`. Each is repeated for a few seconds, and its least
time counts. A ratio above 1 means that the working tree is slower.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import Table, number
from release_cases import CASES

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "a2adefb"
# A first turn can include compilation, so only a long case has no second one.
LEAST_SECONDS, ONE_TURN_SECONDS, MOST_TURNS = 12, 15, 15


def git(*arguments):
    return subprocess.check_output(["git", "-C", ROOT, *arguments])


def export(revision, folder):
    """The files of a revision, or without one those of the working tree."""
    folder.mkdir(parents=True)
    if revision:
        subprocess.run(["tar", "-x", "-C", folder], input=git("archive", revision), check=True)
        return
    for name in git("ls-files", "-z", "--cached", "--others", "--exclude-standard").decode().split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)


@contextlib.contextmanager
def installed(revision, folder, threads):
    """A function that measures a case in a process which has that version, and this Python's other packages."""
    source, target = folder / "source", folder / "installed"
    export(revision, source)
    subprocess.run([sys.executable, "-m", "pip", "install", "-qq", "--no-deps", "--target", target, source], check=True)
    command = [sys.executable, Path(__file__).with_name("release_cases.py"), str(threads)]
    settings = os.environ | {"PYTHONPATH": str(target), "OPENBLAS_NUM_THREADS": str(threads)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=settings, text=True) as process:

        def reply():
            return json.loads(process.stdout.readline() or sys.exit(f"{revision or 'The working tree'} failed."))

        def measure(name):
            print(name, file=process.stdin, flush=True)
            return reply()

        if not Path(imported := reply()).is_relative_to(target):
            sys.exit(f"{imported} was imported in place of the copy in {target}.")
        yield measure


def in_turns(name, versions):
    """Each version's least times, and its objective. Short cases get several turns, since their times vary most."""
    turns = []
    while len(turns) < MOST_TURNS:
        turns.append([measure(name) for measure in versions])
        seconds = sum(min(run["wall"] for run in turn) for turn in turns)
        if seconds > (LEAST_SECONDS if len(turns) > 1 else ONE_TURN_SECONDS):
            break
    return [
        runs[-1] | {clock: min(run[clock] for run in runs) for clock in ("wall", "cpu")}
        for runs in zip(*turns, strict=True)
    ]


def compare(names, revision, threads):
    with (
        tempfile.TemporaryDirectory() as folder,
        installed(revision, Path(folder, "old"), threads) as old,
        installed(None, Path(folder, "new"), threads) as new,
    ):
        columns = f"seconds, {revision}", "seconds, now", "ratio", "CPU ratio", f"objective, {revision}"
        table = Table("case", *columns, "objective, now")
        for name in names:
            before, now = in_turns(name, (old, new))
            table.row(
                name,
                *(number(run["wall"], 2) for run in (before, now)),
                *(number(now[clock] / before[clock], 2) for clock in ("wall", "cpu")),
                *(f"{run['objective']:,.9g}" for run in (before, now)),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The cases are {', '.join(CASES)}.")
    parser.add_argument("cases", nargs="*", default=[""])
    parser.add_argument("--revision", default=RELEASE)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := [start for start in arguments.cases if not any(name.startswith(start) for name in CASES)]:
        parser.error(f"no case begins with {', '.join(unknown)}")
    compare([name for name in CASES if name.startswith(tuple(arguments.cases))], arguments.revision, arguments.threads)
