"""Every public name has a real signature and a docstring that covers it, and the examples in those run."""

import doctest
import inspect
import pydoc
import re
from pathlib import Path

import pytest

import reactorkit as rk

EXPORTS = {
    name: getattr(package, name)
    for package in (rk, rk.models, rk.recycle)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
WITH_EXAMPLES = sorted(name for name, export in EXPORTS.items() if ">>>" in export.__doc__)


def members(kind):
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = getattr(kind, name)
        is_code = inspect.isroutine(member) or isinstance(member, property)
        if is_code and not name.startswith("_") and owner.__module__.startswith("reactorkit"):
            yield name, member


def undescribed(function, docstring):
    arguments = inspect.signature(function).parameters.keys() - {"self"}
    return sorted(name for name in arguments if not re.search(rf"^ +\**{name}: \S", docstring, re.MULTILINE))


def test_every_argument_and_result_is_described():
    gaps = {}
    for name, export in EXPORTS.items():
        parts = {name: export}
        if inspect.isclass(export):
            parts = {f"{name}.{key}": member for key, member in members(export)}
            is_returned = "Attributes:" in export.__doc__ and "Args:" not in export.__doc__
            if inspect.isfunction(export.__init__) and not is_returned:
                gaps[name] = undescribed(export.__init__, export.__doc__)
        for key, part in parts.items():
            docstring = inspect.getdoc(part)
            gaps[key] = [] if docstring else ["docstring"]
            if docstring and callable(part):
                gaps[key] += undescribed(part, docstring)
                gives = inspect.signature(part).return_annotation is not None and not hasattr(part, "__wrapped__")
                gaps[key] += ["Returns"] * (gives and "Returns" not in docstring)
    assert len(gaps) > 300
    assert {name: gap for name, gap in gaps.items() if gap} == {}


@pytest.mark.parametrize("name", ["Model", "MPC", "PID", "EKF", "MHE", "ScenarioTree", "TrickleBed"])
def test_help_shows_the_real_signature(name):
    export = EXPORTS[name]
    arguments = list(inspect.signature(export.__init__).parameters)[1:]
    assert list(inspect.signature(export).parameters) == arguments
    assert "**" not in pydoc.plain(pydoc.render_doc(export)).splitlines()[3]


def test_the_main_names_have_examples():
    main = {
        "Model",
        "simulate",
        "steady_state",
        "fit",
        "read_table",
        "MPC",
        "EKF",
        "closed_loop",
        "optimize",
        "compare",
    }
    assert main | {"compare", "check", "load"} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(EXPORTS[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_package_points_to_no_page_that_the_wheel_lacks():
    sources = Path(rk.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "docs/" in path.read_text("utf-8")] == []
