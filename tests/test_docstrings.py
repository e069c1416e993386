"""Each public name's docstring: its arguments, its example, and its place in the reference."""

import ast
import doctest
import inspect
import itertools
import re
import shutil
import sys
from pathlib import Path

import pytest

import jaxnerv
import jaxnerv.video

ROOT = Path(__file__).parents[1]
MODULES = [jaxnerv, jaxnerv.video, *(getattr(jaxnerv, x) for x in jaxnerv.__all__)]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in filter(inspect.ismodule, MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
    and (module is jaxnerv or name not in jaxnerv.__all__)
}


def docstring_of(name):
    """A constant's is the string that follows it in the source."""
    value, word = PUBLIC[name], name.rpartition(".")[2]
    if not word.isupper():
        return inspect.cleandoc(value.__doc__)
    for key, module in list(sys.modules.items()):
        if key.startswith("jaxnerv.") and vars(module).get(word) is value:
            for first, second in itertools.pairwise(ast.parse(inspect.getsource(module)).body):
                if re.match(rf"{word}\b", ast.unparse(first)) and isinstance(second, ast.Expr):
                    return inspect.cleandoc(second.value.value)
    return ""


def test_the_reference_has_every_public_name():
    pages = "".join(x.read_text("utf-8") for x in ROOT.glob("docs/api/*.md"))
    assert len(PUBLIC) > 70
    assert PUBLIC.keys() - set(re.findall(r"(?m)^::: (\S+)", pages)) == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_and_explains_each_argument(name):
    text = docstring_of(name)
    assert re.search(r"^Examples:\n(.*\n)*    >>> ", text, re.M)
    if inspect.isfunction(PUBLIC[name]):
        text += docstring_of("jaxnerv.denoise") * ("those of `denoise`" in " ".join(text.split()))
        explained = re.findall(r"(?m)^    \**(\w+): ", text)
        assert inspect.signature(PUBLIC[name]).parameters.keys() - set(explained) == set()


@pytest.mark.manual
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/torch_import/checkpoints/hnerv_quant_vid.pth", "quant_vid.pth")
    imports, names = (ROOT / "docs" / "python.md").read_text("utf-8"), {"__name__": "__main__"}
    exec(re.search(r"```python\n(.*?)```", imports, re.S)[1], names)
    example = doctest.DocTestParser().get_doctest(docstring_of(name), names, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
