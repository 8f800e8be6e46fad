"""What docs/architecture.md says of the code."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "adsaga"
LAYERS = ["_objective", "_data", "_engine", "_solvers", "_transports", "_estimators", "_cli"]
#: The solvers that only run when they are asked for.
NOT_DEFAULT = {"adaptive", "finite_sum", "geometry", "monitor", "outer_loops", "paper", "step_sizes"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for level, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            higher = tuple(f"adsaga.{name}" for name in LAYERS[level + 1 :])
            assert not [name for name in imports(path) if name.startswith(higher)], path


def test_the_benchmarks_have_no_circle_of_imports():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("bench/*/*.py")
    }
    graph = {name: set(imports(path)) & set(paths) for name, path in paths.items()}
    assert len(list(TopologicalSorter(graph).static_order())) > 30


def test_only_the_penalty_reads_its_strengths():
    readers = [path.name for path in PACKAGE.rglob("*.py") if re.search(r"\.l[12]\b", path.read_text())]
    assert readers == ["penalty.py"]


def test_at_most_fifty_named_numbers_steer_a_default_fit():
    """Beside the cost model, they are all constants of a module. 0, 1, 2 and a half are arithmetic."""
    paths = [path for path in PACKAGE.glob("_solvers/**/*.py") if path.stem not in NOT_DEFAULT]
    paths += [
        PACKAGE / f"_engine/{name}.py" for name in ("driver", "policy", "recovery", "solver", "stopping")
    ]
    named = 0
    for path in [*paths, PACKAGE / "_engine/tuning.py"]:
        for statement in ast.parse(path.read_text()).body:
            numbers = [
                node.value
                for node in ast.walk(statement)
                if isinstance(node, ast.Constant) and type(node.value) in (int, float)
            ]
            if isinstance(statement, ast.Assign):
                named += len(re.findall(r"[A-Z_]{3,}", ast.unparse(statement.targets[0]))) * bool(numbers)
            else:
                assert set(numbers) <= {0, 1, 2, 0.5}, (path.name, statement.name)
    others = ["_data/layout.py", "_data/moments.py", "_objective/certificate.py", "_transports/threads.py"]
    named += sum(len(re.findall(r"^_[A-Z_]+ = \d", (PACKAGE / name).read_text(), re.M)) for name in others)
    named += sum(
        len(re.findall(r"^cdef double [A-Z_]+ =|^    (?:CHANCE|TELLING)_", path.read_text(), re.M))
        for path in PACKAGE.glob("_kernels/*.pxi")
    )
    assert 30 < named <= 50
