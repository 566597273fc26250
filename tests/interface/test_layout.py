"""Imports run one way."""

import ast
from pathlib import Path

import qutip_sqwp as sqwp

PACKAGE = Path(sqwp.__file__).parent
# A part may import from itself and from the parts before it.
ORDER = """defaults errors _types _checks _numerics _qutip _saved
    resolution light packets states model sources network forms
    output integrators solvers trajectories analysis control estimation linear
    markov diagnostics plot
    _migrations""".split()  # noqa: SIM905


def test_each_module_imports_only_from_earlier_parts():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        imported = {
            (node.module or alias.name).split(".")[0]
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level == len(parts)
            for alias in node.names
        }
        assert imported <= set(ORDER[: ORDER.index(parts[0])]), path
