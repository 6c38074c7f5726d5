import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import manifoldreg

PACKAGE = Path(manifoldreg.__file__).parent
BASE = {"errors", "limits", "parameters", "ranks", "stamps", "storage", "summary"}
BELOW_COHORT = {"geometry", "tables", "recordings", "cleaning", "jobs"}
MAY_IMPORT = {
    "geometry": set(),
    "tables": set(),
    "jobs": set(),
    "models": {"geometry"},
    "recordings": {"tables"},
    "cleaning": {"geometry", "recordings"},
    "cohort": BELOW_COHORT,
    "study": {"geometry", "models", "tables", "recordings", "jobs", "cohort", "__version__"},
    "source": BELOW_COHORT | {"cohort"},
    "simulation": {"geometry", "cleaning", "cohort", "source"},
    "plotting": {"geometry", "recordings", "source", "simulation"},
    "reports": {
        "geometry",
        "models",
        "tables",
        "recordings",
        "cleaning",
        "cohort",
        "study",
        "plotting",
    },
    "cli": {"jobs", "plotting", "reports", "__version__"},
}


def test_every_part_has_its_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    modules = set()
    # plotting/reports.py only offers the reports' functions under their released names.
    for path in set((PACKAGE / layer).rglob("*.py")) - {PACKAGE / "plotting" / "reports.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                modules |= {prefix + alias.name for alias in node.names}
    ours = {module.split(".")[1] for module in modules if module.startswith("manifoldreg.")}
    assert ours and ours <= BASE | MAY_IMPORT[layer] | {layer}
    if layer in ("geometry", "models", "tables", "jobs", "study"):
        assert not {module.split(".")[0] for module in modules} & {"mne", "matplotlib"}


def test_every_imported_library_is_declared_with_a_lower_bound():
    project = tomllib.loads((PACKAGE.parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["cluster"]
    declared = {re.fullmatch(r"([a-z-]+)>=.+", requirement)[1] for requirement in requirements}
    imported = set()
    for path in [*PACKAGE.rglob("*.py"), *PACKAGE.parents[1].glob("notebooks/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    distributions = packages_distributions()
    for module in imported - sys.stdlib_module_names - {"manifoldreg"}:
        assert distributions[module][0].lower().replace("_", "-") in declared, module
