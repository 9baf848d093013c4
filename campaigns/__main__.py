"""Run every campaign, or one of them with its own arguments. A false answer fails the command.

Usage: python -m campaigns [name [argument ...]]
"""

import pkgutil
import subprocess
import sys

import campaigns

NAMES = [each.name for each in pkgutil.iter_modules(campaigns.__path__) if each.name[0] != "_"]


def main(name=None, *arguments):
    if name is not None and name not in NAMES:
        return f"{__doc__}\nThe names are: {', '.join(NAMES)}"
    failed = []
    for each in [name] if name else NAMES:
        print(f"Campaign {each}", flush=True)
        if subprocess.run([sys.executable, "-m", f"campaigns.{each}", *arguments]).returncode:
            failed.append(each)
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
