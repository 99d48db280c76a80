"""Each part of the package imports only those before it."""

import ast
import importlib.util
import re

from tests.helpers import ROOT


def test_imports_follow_the_table_of_contents():
    table = (ROOT / "docs/development.md").read_text().split("## Layout")[1].split("\n## ")[0]
    order = re.findall(r"`(\w+)/?`", " ".join(re.findall(r"(?m)^\|([^|]*)\|", table)))[1:]
    for path in (ROOT / "jaxcorpcor").rglob("*.py"):
        *package, _ = parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] == "__main__":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                imported = importlib.util.resolve_name(name, ".".join(package)).split(".")[1]
                assert order.index(imported) <= order.index(parts[1]), (path, name)
                assert parts[1] != "io" or imported in ("io", "_core"), (path, name)
