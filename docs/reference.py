"""An MkDocs hook: adds an entry to reference.md for each export of the package."""

import inspect
import json

import reactorkit as rk

# By the start of the module that defines a name. The first match decides.
SECTIONS = {
    "Models": ("core.model", "networks", "diagnostics"),
    "Solvers": ("core.nlp",),
    "Simulation and analysis": ("core", "utils.ramp"),
    "Plant data and fitting": ("tables", "estimation.fitting", "estimation.unknowns"),
    "State estimation": ("estimation",),
    "Controllers": ("controllers",),
    "Closed loops and campaigns": ("loops", "campaigns"),
    "Dynamic optimisation": ("optimization",),
    "Saved results and errors": ("saved", "errors"),
    "Built-in models": ("models",),
    "Modal control of the delayed recycle": ("cases",),
}
# What a class inherits from a base that is not exported would otherwise have no entry.
INHERITED = ["step", "reset", "prepare", "replay", "check", "save", "settings", "packages", "outliers", "states"]


def entry(name, member):
    options = {"heading": name, "toc_label": name}
    if inspect.isclass(member):
        options["merge_init_into_class"] = "Args:" in member.__doc__  # a result is not made by the user
        options["inherited_members"] = [] if issubclass(member, rk.Model) else INHERITED
    return f"::: {member.__module__}.{member.__name__}\n    options: {json.dumps(options)}"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    entries = {title: [] for title in SECTIONS}
    for prefix, package in (("", rk), ("models.", rk.models), ("recycle.", rk.recycle)):
        for name in sorted(package.__all__, key=str.lower):
            if not inspect.ismodule(member := getattr(package, name)):
                place = member.__module__.removeprefix("reactorkit.")
                title = next(title for title, starts in SECTIONS.items() if place.startswith(starts))
                entries[title].append(entry(prefix + name, member))
    return "\n\n".join([markdown, *(part for title in entries for part in (f"## {title}", *entries[title]))])
