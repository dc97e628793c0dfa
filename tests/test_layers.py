"""The layering of the package."""

import ast
import re
from pathlib import Path

import pytest

import jaxms

PACKAGE = Path(jaxms.__file__).parent
LAYERS = [
    *("process", "errors", "spec", "files", "docstrings", "datasets", "parsing"),
    *("backend", "numerics", "hmm", "inputs", "parameters", "transitions"),
    *("posterior", "contract", "families", "sampler", "engine", "analysis", "tables", "storage", "report"),
    *("fit", "comparison", "sampling", "studies", "cli", "__main__", "__init__"),
]
MAY_HINT = (
    *("backend/", "hmm/", "numerics/linalg", "numerics/random", "sampler/jumps", "transitions/logistic_step"),
    *("families/parts/lagged_pass", "families/parts/lagged_products"),
)
NAMING = ast.Import | ast.ImportFrom | ast.Attribute
MODULES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_layers(tree):
    """Wherever the import stands: in a function, or for the type checker alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, layer, *_ in (f"{name}.__init__".split(".") for name in names):
            if package == "jaxms":
                yield layer if layer in LAYERS else "__init__"


def test_each_part_imports_only_from_those_before_it():
    for path, tree in MODULES.items():
        for layer in imported_layers(tree):
            assert LAYERS.index(layer) <= LAYERS.index(layer_of(path)), f"{path} imports {layer}"


@pytest.mark.parametrize(
    "source", ["def f():\n from jaxms.fit import Fit", "import jaxms.fit", "if x:\n from jaxms import fit"]
)
def test_hidden_imports_are_seen(source):
    assert list(imported_layers(ast.parse(source))) == ["fit"]


def test_statistical_code_gives_no_hints_to_xla():
    """The accelerator decides what to store. Only the kernels listed here may tell it."""
    for path, tree in MODULES.items():
        name = path.relative_to(PACKAGE).with_suffix("").as_posix()
        if not name.startswith(MAY_HINT):
            code = "\n".join(ast.unparse(node) for node in ast.walk(tree) if isinstance(node, NAMING))
            assert not re.search(r"backend(\.| import .*)(hints|accelerator)|optimization_barrier", code), name


@pytest.mark.filterwarnings("ignore::jaxms.errors.ConvergenceWarning")  # the stored fit is too short to converge
def test_only_a_fit_reads_its_private_attributes():
    private = set(vars(jaxms.load(Path(__file__).parent / "formats" / "fit_1.nc"))) | set(vars(jaxms.Fit))
    private = {name for name in private if name.startswith("_") and not name.startswith("__")}
    for path, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr in private:
                assert ast.unparse(node.value) == "self", f"{path}:{node.lineno} reads {node.attr}"
