"""Limits on the source that ruff and mypy do not check."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from processes import ROOT
from weylwalk.client.keys import JobKeys
from weylwalk.model.job import Evolution

TREES = {
    path: ast.parse(path.read_text()) for top in ("client", "worker") for path in (ROOT / top).rglob("*.py")
}


def nodes(*kinds):
    return [
        (path.name, node)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    ]


def test_no_function_takes_more_than_eight_positional_arguments():
    functions = nodes(ast.FunctionDef)
    assert (
        functions
        and [(name, f.name) for name, f in functions if len(f.args.posonlyargs + f.args.args) > 8] == []
    )


def test_every_dependency_is_imported():
    modules = {alias.name for _, node in nodes(ast.Import) for alias in node.names}
    modules |= {node.module for _, node in nodes(ast.ImportFrom)}
    tops = {module.split(".")[0] for module in modules} - sys.stdlib_module_names
    providers = packages_distributions()
    used = {name.lower().replace("_", "-") for top in tops for name in providers.get(top, ())}
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.match(r"[\w-]+", line)[0] for line in declared} - used == set()


def test_the_named_arguments_are_the_keys_of_a_job():
    assert {*JobKeys.__annotations__, "initial"} == set(Evolution.model_fields)
