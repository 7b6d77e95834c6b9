"""Excitons and optical spectra from the Bethe-Salpeter equation in a Gaussian basis.

`run` does a calculation and returns a `Result`. `bands` stops at the band structure. `load` opens either again.
"""

from importlib import import_module as _import_module

from aiida_gbse.callable_package import make_callable as _make_callable

__version__ = "0.2.0"

# A name is imported when it is first used, so that the commands start at once. Type checkers read __init__.pyi.
_HOMES = {
    "run": "api.running",
    "load": "api.loading",
    "Result": "api.result",
    "BandsResult": "api.bands_result",
    "Table": "api.tables",
    "Settings": "settings",
    "GbseError": "errors",
    "GbseWarning": "errors",
}
__all__ = [*_HOMES, "bands"]
# Python binds this name to the subpackage `bands` whenever that is imported, so the subpackage must be the function.
_make_callable(f"{__name__}.bands", f"{__name__}.api.running:bands")


def __getattr__(name: str) -> object:
    if name == "errors":
        return _import_module(f"{__name__}.errors")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "errors", "__version__"]
