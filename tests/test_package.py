"""Rules for the package as a whole: its layers, its dependencies and its public surface."""

import ast
import importlib
import importlib.util
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A layer may import those before it.
LAYERS = [
    "_core",
    "data",
    "special",
    "stats",
    "nn",
    "optim",
    "distributions",
    "copulas",
    "matrices",
    "montecarlo",
    "mcmc",
    "processes",
    "graphs",
    "distributed",
    "integrations",
]
RUNTIME_PACKAGES = {"torchsamp", "torch", "numpy", "tqdm", *sys.stdlib_module_names}
# Only the function or adapter that converts to one of these may import it.
OPTIONAL_PACKAGES = {"networkx", "pyro", "transformers"}

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.glob("torchsamp/**/*.py"))
}
PUBLIC_MODULES = [name for name in SOURCES if "._" not in name]

each_public_module = pytest.mark.parametrize("name", PUBLIC_MODULES)


def outside_functions(node):
    """Like `ast.walk`, without entering functions."""
    yield node
    if not isinstance(node, ast.FunctionDef):
        for child in ast.iter_child_nodes(node):
            yield from outside_functions(child)


def imports(name, walk=ast.walk):
    """Everything a module imports, by default inside functions too, as lists of name parts."""
    path = SOURCES[name]
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*origin.split("."), alias.name] for alias in node.names)


def is_offered(module, value):
    """Whether a module offers a value to users, rather than importing it for its own use."""
    origin = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    if origin is None:
        return not isinstance(value, bool)  # A constant, unless it is typing's TYPE_CHECKING.
    is_package = hasattr(module, "__path__")
    return origin.startswith("torchsamp") if is_package else origin == module.__name__


def test_imports_follow_the_layer_order():
    for name in SOURCES.keys() - {"torchsamp"}:
        layer = name.split(".")[1]
        assert layer in LAYERS, f"{name} belongs to no layer"
        allowed = LAYERS[: LAYERS.index(layer) + 1]
        for package, *inner in imports(name):
            # A bare `import torchsamp` would reach every layer.
            if package == "torchsamp":
                assert "".join(inner[:1]) in allowed, f"{name} imports torchsamp.{'.'.join(inner)}"


@pytest.mark.parametrize(
    ("walk", "allowed"),
    [(outside_functions, RUNTIME_PACKAGES), (ast.walk, RUNTIME_PACKAGES | OPTIONAL_PACKAGES)],
    ids=["on import", "inside functions"],
)
def test_only_runtime_dependencies_are_imported(walk, allowed):
    found = {(name, parts[0]) for name in SOURCES for parts in imports(name, walk)}
    assert {(name, package) for name, package in found if package not in allowed} == set()


@each_public_module
def test_public_names_are_deliberate(name):
    module = importlib.import_module(name)
    offered = {key for key, value in vars(module).items() if is_offered(module, value)}
    files = {child.rpartition(".")[2] for child in SOURCES if child.rpartition(".")[0] == name}
    public = {key for key in offered | files if not key.startswith("_")}
    assert public - set(getattr(module, "__all__", ())) == set()


@each_public_module
def test_public_names_are_documented(name):
    module = importlib.import_module(name)
    undocumented = [] if module.__doc__ else [name]
    for key in getattr(module, "__all__", ()):
        value = getattr(module, key)
        # Named tuples and dataclasses are given their signature as a docstring.
        if not value.__doc__ or value.__doc__.startswith(f"{key}("):
            undocumented.append(key)
        if inspect.isclass(value):
            undocumented += [
                f"{key}.{method}"
                for method, function in inspect.getmembers(value, inspect.isfunction)
                if not method.startswith("_")
                and function.__module__.startswith("torchsamp")
                and not inspect.getdoc(function)
            ]
    assert undocumented == []


IMPORT_CHECK = """
import operator, os, pickle, random, sys
import numpy, torch

def state():
    return {
        "default dtype": torch.get_default_dtype(),
        "default device": torch.get_default_device(),
        "threads": (torch.get_num_threads(), torch.get_num_interop_threads()),
        "grad mode": (torch.is_grad_enabled(), torch.is_anomaly_enabled()),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "matmul precision": torch.get_float32_matmul_precision(),
        "cudnn": (torch.backends.cudnn.benchmark, torch.backends.cudnn.deterministic),
        "cuda initialised": torch.cuda.is_initialized(),
        "sparse checks": torch.sparse.check_sparse_tensor_invariants.is_enabled(),
        "denormals": (torch.tensor(1e-39) * 1).item(),
        "print options": repr(torch.linspace(0, 1, 2000)),
        "validate_args": torch.distributions.Distribution._validate_args,
        "torch stream": torch.get_rng_state().tolist(),
        "numpy stream": pickle.dumps(numpy.random.get_state()),
        "python stream": random.getstate(),
        "environment": dict(os.environ),
    }

before = state()
import torchsamp
for name in sys.argv[1:]:
    operator.attrgetter(name)(torchsamp)
changed = [key for key, value in state().items() if value != before[key]]
assert not changed, f"importing torchsamp changed {changed}"
print(*sys.modules)
"""


def test_import_reaches_every_module_and_changes_no_global_state():
    names = [name.removeprefix("torchsamp.") for name in PUBLIC_MODULES if name != "torchsamp"]
    child = subprocess.run(
        [sys.executable, "-c", IMPORT_CHECK, *names], cwd=ROOT, capture_output=True, text=True
    )
    assert child.returncode == 0, child.stderr
    assert OPTIONAL_PACKAGES.isdisjoint(child.stdout.split())


def test_no_union_is_evaluated_in_a_call():
    """torch 2.9 cannot compile ``A | B``, whether in isinstance or annotating a nested function."""

    def has_union(node):
        return node is not None and any(isinstance(each, ast.BitOr) for each in ast.walk(node))

    found = set()
    for path in SOURCES.values():
        source = path.read_text(encoding="utf-8")
        is_lazy = "from __future__ import annotations" in source
        functions = (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.FunctionDef))
        for node in (n for each in functions for line in each.body for n in ast.walk(line)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                evaluated = [node.args[1]]
            elif isinstance(node, ast.FunctionDef) and not is_lazy:
                evaluated = [node.args, node.returns]
            else:
                continue
            if any(map(has_union, evaluated)):
                found.add(f"{path.name}:{node.lineno}")
    assert found == set()
