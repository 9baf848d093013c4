"""Run the README's examples on the lowest Python and dependencies that pyproject.toml allows."""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest(requirement: str) -> tuple[str, str]:
    """Return the name and the lower bound in a requirement."""
    found = re.match(r"([\w.-]*)\s*>=\s*([\d.]+)", requirement)
    if not found:
        sys.exit(f"pyproject.toml: give {requirement!r} a lower bound, as in 'name>=1.2'")
    return found[1], found[2]


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    readme = (ROOT / "README.md").read_text("utf-8")
    pins = ["==".join(lowest(requirement)) for requirement in project["dependencies"]]
    scripts = sorted(set(re.findall(r"examples/\w+\.py", readme)))
    blocks = re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)
    if not blocks:
        sys.exit("README.md has no Python example")
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, check=True)

        # The lowest versions have no wheels for later Pythons.
        run("python" + lowest(project["requires-python"])[1], "-m", "venv", "venv")
        python = Path(folder, "venv", "bin", "python")
        run(python, "-m", "pip", "install", "-q", ROOT, *pins)
        run(python, "-c", "\n".join(blocks))
        for script in scripts:
            run(python, ROOT / script)
    print("The README's examples run on", *pins)


if __name__ == "__main__":
    main()
