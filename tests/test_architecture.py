"""Imports point one way, the check stands apart from the solvers, and claims are only asked."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import iqcctrl
from iqcctrl.claims.base import catalogue, is_built_in

PACKAGE = Path(iqcctrl.__file__).parent
LAYERS = """
    _support lti blocks multipliers lft claims check loop solvers certificate witness report result
    analysis design plots counterexamples sensitivity tuning sweeping plants __init__
""".split()  # noqa: SIM905


def layer(module):
    return next(name for name in LAYERS if f"{module}.".startswith(f"{name}."))


def imports(path, lazy=True):
    """Return the layers that a file imports; unless `lazy`, only as it is itself imported."""
    package, found = ".".join(path.parent.relative_to(PACKAGE.parent).parts), set()
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree) if lazy else tree.body:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {
                layer(f"{source}.{name.name}".removeprefix("iqcctrl.")) for name in node.names
            }
    return found


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = layer(".".join(path.relative_to(PACKAGE).with_suffix("").parts))
        allowed = set(LAYERS[: LAYERS.index(own) + 1])
        assert imports(path, lazy=False) <= allowed, path.name
        # A result's plot methods hand over to the plots when they are called.
        assert imports(path) <= allowed | ({"plots"} if own == "result" else set()), path.name


def files_imported_by(path):
    """Yield the files that `path` imports as it is itself imported."""

    def file(module):
        place = PACKAGE.parent.joinpath(*module.split("."))
        return place / "__init__.py" if place.is_dir() else place.with_suffix(".py")

    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for name in node.names:
                yield own if (own := file(f"{source}.{name.name}")).exists() else file(source)


def test_no_import_runs_in_a_circle():
    graph = {path: set(files_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_check_imports_only_definitions():
    """By the order of the layers, that keeps out solvers, searches and simulation."""
    assert LAYERS[: LAYERS.index("check")] == [
        *("_support", "lti", "blocks", "multipliers", "lft", "claims")
    ]
    # A polytope finds its centre by least squares.
    banned = r"clarabel|picos|cvxopt|scipy\.(optimize(?! import nnls)|integrate)|scalar_search"
    found, waiting = set(), list((PACKAGE / "check").rglob("*.py"))
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += files_imported_by(path)
            assert not re.search(rf"^\s*(from|import) .*({banned})", path.read_text("utf-8"), re.M)


def test_the_check_of_a_counterexample_shares_nothing_with_its_searches():
    for path in (PACKAGE / "counterexamples" / "check").glob("*.py"):
        assert not imports(path) & {"solvers", "witness", "analysis"}, path.name
        assert not re.search(r"import.*searches|searches.*import", path.read_text("utf-8"))


def test_few_public_modules_lie_at_the_root():
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 5


def test_no_file_outside_the_claims_tests_for_a_kind_of_claim():
    kinds = {kind: claim.__name__ for kind, claim in catalogue().items() if is_built_in(claim)}
    for path in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "claims").glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not set(re.findall(r"\w+", ast.unparse(node))) & set(kinds.values()), path
            if isinstance(node, ast.Compare):
                assert not re.search(r"(claim\.kind|\.question) (==|!=|in) ", ast.unparse(node)), (
                    path
                )
