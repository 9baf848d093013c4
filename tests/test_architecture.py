"""Imports point one way, and the check stands apart from the solvers."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import iqcctrl

PACKAGE = Path(iqcctrl.__file__).parent
LAYERS = """
    _limits _precision
    _arguments _value _products _interruptible settings progress realisation systems response
    wide poles conditioning
    blocks multipliers closing loop claim model kyp solvers export certificate witness
    plots._axes plots._frequencies plots._locus plots.inequality plots.sweep plots.__init__
    result reasons prover search inquiry analysis plots.circle plots.popov
    tuning sweeping plants __init__
""".split()  # noqa: SIM905


def layer(module):
    return next(name for name in LAYERS if f"{module}.".startswith(f"{name}."))


def imports(path):
    """Return the layers that a file imports, wherever in the file it does so."""
    package, found = ".".join(path.parent.relative_to(PACKAGE.parent).parts), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {
                layer(f"{source}.{name.name}".removeprefix("iqcctrl.")) for name in node.names
            }
    return found


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = layer(".".join(path.relative_to(PACKAGE).with_suffix("").parts))
        assert imports(path) <= set(LAYERS[: LAYERS.index(own) + 1]), path.name


def test_the_check_shares_only_definitions_with_the_solvers():
    for name in ("check", "arithmetic", "proof", "files"):
        assert not imports(PACKAGE / "certificate" / f"{name}.py") & {
            "model",
            "kyp",
            "solvers",
            "export",
        }
