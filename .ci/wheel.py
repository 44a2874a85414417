"""Install the wheel and the git URL outside the checkout, and run every command with the install folder read-only.

Run it with a Python that has the dependencies.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from roadopt.registry import EXAMPLES

ROOT = Path(__file__).resolve().parents[1]
# Root writes anywhere unless it gives up that right.
AS_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []


def pip(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), "--no-deps", "--quiet"], check=True)


def try_commands(target: Path, scratch: Path, commands: dict[str, str]) -> None:
    files = sorted(target.rglob("*"))
    assert target / "roadopt/py.typed" in files
    subprocess.run(["chmod", "-R", "a-w", target], check=True)
    environment = os.environ | {"PYTHONPATH": str(target), "XDG_CACHE_HOME": str(scratch / "cache")}

    def run(*words: object) -> str:
        done = subprocess.run(
            [*AS_USER, *map(str, words)], cwd=scratch, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{words}: {done.stderr}"
        return done.stdout

    assert run(sys.executable, "-c", "import roadopt; print(roadopt.__file__)").startswith(str(target))
    for name, arguments in commands.items():
        print(f"{target.name}: roadopt {name} {arguments}", flush=True)
        output = run(target / "bin/roadopt", name, *shlex.split(arguments))
        assert output and "crashed" not in output, output
    assert sorted(target.rglob("*")) == files


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "study.toml").write_text('problem = "assign"\ninstances = ["hou-7"]\n')
        pip("wheel", ROOT, "--wheel-dir", scratch)
        pip("install", *scratch.glob("*.whl"), "--target", scratch / "wheel")
        try_commands(scratch / "wheel", scratch, EXAMPLES)
        if (ROOT / ".git").exists():
            pip("install", f"git+{ROOT.as_uri()}", "--target", scratch / "git")
            try_commands(scratch / "git", scratch, EXAMPLES if "--all" in sys.argv else {"check": EXAMPLES["check"]})
