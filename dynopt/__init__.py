"""dynopt: optimisation methods as dynamical systems.

    formula -> Problem -> landscape -> System -> simulate -> analyse, plot

The public names are listed in `__init__.pyi`. Each is imported on first use, which keeps `import dynopt`
and the command line quick.
"""

__version__ = "0.1.0"


def _homes() -> dict[str, str]:
    from pkgutil import get_data

    stub = (get_data(__name__, "__init__.pyi") or b"").decode()
    imports = (line.split() for line in stub.splitlines() if line.startswith("from "))
    return {name: module for _, module, _, name, *_ in imports}


_HOMES = _homes()
__all__ = sorted(_HOMES)


def _names_in(package: str) -> list[str]:
    """The public names that live in one of dynopt's own packages."""
    return [name for name in __all__ if _HOMES[name].startswith(f"{package}.")]


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'dynopt' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
