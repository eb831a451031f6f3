"""Every public function, class and method describes its arguments, its result and the errors that it raises."""

import ast
import importlib
import inspect
import re
import textwrap
import typing
from functools import cached_property

import pytest
from released import PACKAGES


def is_ours(value):
    return getattr(value, "__module__", "").startswith(PACKAGES)


def public_values():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{package}.{name}", value


def public_members(cls):
    """The methods and properties that a class has from our own code."""
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if not name.startswith("_") and is_ours(owner):
            member = inspect.getattr_static(cls, name)
            if isinstance(member, property | cached_property | classmethod | staticmethod) or inspect.isfunction(
                member
            ):
                yield name, getattr(cls, name)


def section(docstring, *titles):
    return "\n".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?)+)", docstring, re.MULTILINE))


def raised_by(function):
    """The errors that the function's own `raise` statements name."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    calls = [node.exc for node in ast.walk(tree) if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call)]
    names = {ast.unparse(call.func).rpartition(".")[2] for call in calls}
    return {"InputError" if name == "unknown" else name for name in names if name == "unknown" or name[0].isupper()}


def omissions(value):
    """What the docstring of a function, class or property leaves out."""
    docstring = inspect.getdoc(value) or ""
    if not docstring or re.match(r"\w+\(", docstring):  # a dataclass with no docstring gets its signature
        return ["a docstring"]
    if not callable(value) or (inspect.isclass(value) and not is_ours(value.__init__) and issubclass(value, Exception)):
        return []
    signature = inspect.signature(value)
    if inspect.isclass(value):  # a public base class may describe what all its subclasses take
        bases = [base for base in value.__mro__[1:] if base in dict(public_values()).values()]
        docstring = "\n".join(inspect.getdoc(part) for part in (value, *bases))
    described = re.findall(r"^    \**(\w+):", section(docstring, "Args", "Attributes"), re.MULTILINE)
    missing = [name for name in signature.parameters if name not in ("self", *described)]
    if inspect.isclass(value):
        return missing
    if signature.return_annotation not in (None, "None") and not section(docstring, "Returns", "Yields"):
        missing.append("Returns")
    return missing + sorted(error for error in raised_by(value) if error not in section(docstring, "Raises"))


@pytest.mark.parametrize(
    ("path", "value"), list(public_values()), ids=lambda value: value if isinstance(value, str) else ""
)
def test_a_public_name_is_described(path, value):
    found = {path: omissions(value)}
    if inspect.isclass(value):
        found |= {f"{path}.{name}": omissions(member) for name, member in public_members(value)}
    assert {name: missing for name, missing in found.items() if missing} == {}


def test_the_check_finds_what_is_left_out():
    def halve(number: int, exactly: bool) -> int:
        """Halve a number.

        Args:
            number: The number.
        """
        if exactly and number % 2:
            raise ValueError("it is odd")
        return number // 2

    assert omissions(halve) == ["exactly", "Returns", "ValueError"]


def types_in(annotation):
    yield annotation
    for part in typing.get_args(annotation):
        yield from types_in(part)


def test_a_type_that_a_public_function_returns_is_public():
    public = dict(public_values())
    for path, function in public.items():
        if inspect.isfunction(function):
            for returned in types_in(inspect.signature(function).return_annotation):
                if inspect.isclass(returned) and is_ours(returned):
                    assert returned in public.values(), f"{path} returns {returned.__name__}"
