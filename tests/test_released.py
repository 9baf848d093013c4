"""A program written against a released version keeps working."""

import inspect
from functools import reduce
from importlib import import_module
from pathlib import Path

import iqcctrl as iqc

LINES = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()[1:]


def parameters(function):
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else "=" + repr(each.default).replace(" ", "")
        if not each.name.startswith("_"):
            yield "*" * (each.kind >= each.KEYWORD_ONLY) + each.name + default


def test_released_names_import_from_where_they_did_with_the_same_arguments():
    for line in LINES:
        place, *released = line.split()
        module, path = place.split(":")
        found = reduce(getattr, path.split("."), import_module(module))
        if released:
            current = list(parameters(found))
            leading = [name for name in released if not name.startswith("*")]
            assert current[: len(leading)] == leading, line
            assert all(name in current or name[1:] in current for name in released), line
            assert all("=" in name for name in set(current) - set(released)), line


def test_released_names_stay_at_the_top():
    internal = {"Sweep", "Failure", "Tuning", "BuiltIn", "Builder", "Hints", "Setting", "Interval"}
    names = {line.split()[0].split(":")[1].split(".")[0] for line in LINES} - internal
    names = {name for name in names if not name.endswith(("Response", "BoundMultiplier"))}
    assert len(names) > 40 and names <= {*iqc.__all__, *iqc.plants.__all__}
