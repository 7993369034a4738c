import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = {"interface": "circopula"} | {
    folder: f"circopula.{folder}" for folder in ("distributions", "models", "case_studies")
}


def imports(path, package, modules):
    """All of them: in functions, under TYPE_CHECKING and in stubs too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{home}.{alias.name}") in modules else home


def test_no_source_files_import_each_other_however_indirectly():
    files = {}
    for folder, top in PACKAGES.items():
        for path in [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).rglob("*.pyi")]:
            package = ".".join([top, *path.parent.relative_to(ROOT / folder).parts])
            files[path] = package, f"{package}.{path.stem}".removesuffix(".__init__")
    modules, graph = {module for _, module in files.values()}, TopologicalSorter()
    for path, (package, module) in files.items():
        graph.add(module, *modules.intersection(imports(path, package, modules)))
    order = list(graph.static_order())  # a CycleError names the files
    assert order.index("circopula.reading.tables.table") < order.index("circopula")


def test_no_module_is_imported_by_a_string():
    """The contracts on the layers could not see it."""
    by_string = re.compile(r"import_module|__import__|pkgutil")
    paths = [path for folder in PACKAGES for path in (ROOT / folder).rglob("*.py")]
    assert [path for path in paths if by_string.search(path.read_text("utf-8"))] == []


def relies_on_the_locale(call):
    """Whether a call reads or writes text in whatever encoding the system prefers."""
    name = getattr(call.func, "attr", getattr(call.func, "id", None))
    keywords = {keyword.arg for keyword in call.keywords}
    if "encoding" in keywords:
        return False
    if name in ("read_text", "write_text"):
        return len(call.args) <= (name == "write_text")
    if name == "open" and ast.unparse(call.func).split(".")[0] not in ("gzip", "Image"):
        texts = [arg.value for arg in call.args if isinstance(arg, ast.Constant)]
        return not any("b" in text for text in texts if len(text) < 4)
    return "text" in keywords and "subprocess" in ast.unparse(call.func)


def test_tests_and_benchmarks_suit_windows():
    faults = []
    for path in [*ROOT.glob("tests/**/*.py"), *ROOT.glob("benchmarks/*.py")]:
        assert "resource" not in imports(path, "", ()), path
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and relies_on_the_locale(node):
                faults.append((path, node.lineno))
    assert faults == []
