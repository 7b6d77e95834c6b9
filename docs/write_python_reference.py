"""Print docs/reference/python.md, from the docstrings of `aiida_gbse`'s public names. `make reference` saves it."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator

from write_reference import table

import aiida_gbse
from aiida_gbse import errors

_OPENING = """\
# The Python API

`make reference` writes this page from the docstrings. [Excitons from Python](../tutorials/python.md) shows the API at
work. Its names are attributes of `aiida_gbse`. `Settings` holds [the settings](keys.md#settings), checked and frozen.
"""
_HEADINGS = {"Args": ("argument", "meaning"), "Attributes": ("attribute", "meaning"), "Raises": ("raises", "when")}


def described(thing: object) -> Iterator[str]:
    """The paragraphs of a docstring, with a table for each of its lists."""
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if heading not in _HEADINGS:
            yield paragraph + "\n"
            continue
        entries = (" ".join(entry.split()).split(": ", 1) for entry in re.split(r"\n(?=\S)", textwrap.dedent(body)))
        yield table(_HEADINGS[heading], ((f"`{name}`", meaning) for name, meaning in entries))


def function_section(heading: str, name: str, function: Callable) -> Iterator[str]:
    parameters = [one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values()]
    signature = inspect.Signature([one for one in parameters if one.name != "self"])
    yield f"{heading}\n\n```python\n{name}{signature}\n```\n"
    yield from described(function)


def sections() -> Iterator[str]:
    yield _OPENING
    for name in "run", "bands", "load":
        yield from function_section(f"## `{name}`", f"aiida_gbse.{name}", getattr(aiida_gbse, name))
    yield "## `Result`\n"
    yield from described(aiida_gbse.Result)
    yield from function_section("### `Result.plot`", "result.plot", aiida_gbse.Result.plot)
    yield "## `BandsResult`\n"
    yield from described(aiida_gbse.BandsResult)
    yield from function_section("### `BandsResult.plot`", "result.plot", aiida_gbse.BandsResult.plot)
    yield "## `Table`\n"
    yield from described(aiida_gbse.Table)
    yield "## Exceptions\n\nThese are in `aiida_gbse.errors`. The first two are attributes of `aiida_gbse` as well.\n"
    classes = [one for one in vars(errors).values() if isinstance(one, type) and issubclass(one, Exception)]
    rows = ((f"`{one.__name__}`", f"`{one.__mro__[1].__name__}`", inspect.getdoc(one)) for one in classes)
    yield table(["class", "is a", "meaning"], rows)


if __name__ == "__main__":
    print("\n".join(sections()), end="")
