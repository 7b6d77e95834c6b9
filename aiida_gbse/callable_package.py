"""A subpackage that can be called, for a public function that has the subpackage's name."""

from collections.abc import Callable
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


def make_callable(package: str, function: str) -> None:
    """Let `package` stand for the `function` at "module:name", which is imported only when it is first used."""

    class CallablePackage(ModuleType):
        def __call__(self, *arguments: Any, **keywords: Any) -> Any:
            return resolve_name(function)(*arguments, **keywords)

        def __reduce__(self) -> tuple[Callable[[str], ModuleType], tuple[str]]:
            # A pool of processes pickles the function that it is given.
            return import_module, (package,)

        @property
        def __signature__(self) -> Any:
            from inspect import signature

            return signature(resolve_name(function))

        @property
        def __doc__(self) -> str | None:  # type: ignore[override]
            return resolve_name(function).__doc__

    import_module(package).__class__ = CallablePackage
