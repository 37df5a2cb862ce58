"""What the layers in pyproject.toml do not hold."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import ftls_gpu

PACKAGE = Path(ftls_gpu.__file__).parent


def test_no_files_import_each_other_even_through_others():
    files = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                imports[name] |= {base, *(f"{base}.{alias.name}" for alias in node.names)} & files.keys()
    assert sum(map(len, imports.values())) > len(files)
    graphlib.TopologicalSorter(imports).prepare()
