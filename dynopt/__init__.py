"""dynopt: optimisation methods as dynamical systems.

    formula -> Problem -> landscape -> System -> simulate -> analyse, plot

Each name is imported on first use, which keeps `import dynopt` and the command line quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("FormulaError", "InputError", "LimitError"),
    "problem": ("Problem",),
    "landscapes.base": ("Landscape",),
    "landscapes.coupling": ("coupled", "parallel_space", "symmetric"),
    "landscapes.double_penalty": ("double_penalty",),
    "landscapes.penalty": ("penalize",),
    "systems.base": ("System",),
    "systems.flow": ("Flow",),
    "systems.map": ("Map",),
    "systems.results": ("Ensemble", "Trajectory"),
    "systems.status": ("Status",),
    "engines.ensemble": ("ensemble",),
    "engines.simulate": ("simulate",),
    "methods.discretize": ("discretize",),
    "methods.gradient_descent": ("gradient_descent",),
    "methods.gradient_flow": ("gradient_flow",),
    "methods.heavy_ball": ("heavy_ball",),
    "methods.momentum": ("momentum",),
    "methods.nelder_mead": ("nelder_mead",),
    "methods.nesterov": ("nesterov",),
    "methods.nesterov_flow": ("nesterov_flow",),
    "methods.newton_flow": ("newton_flow",),
    "methods.noisy_search": ("noisy_search", "replications_needed"),
    "methods.piyavskii": ("piyavskii",),
    "methods.random_search": ("draws_needed", "hit_probability", "mean_wait", "random_search"),
    "methods.saddle_flow": ("saddle_flow",),
    "methods.tunneling": ("tunneling",),
    "analysis.basins": ("basins",),
    "analysis.compare": ("compare",),
    "analysis.continuation": ("continuation",),
    "analysis.equilibria": ("equilibria",),
    "analysis.lyapunov": ("lyapunov",),
    "analysis.modes": ("mode_matrices",),
    "analysis.stability": ("stability",),
    "analysis.storage": ("load", "save", "to_csv"),
    "analysis.sweep": ("sweep",),
    "analysis.symbolic": ("characteristic_polynomial", "closed_form_eigenvalues", "stability_conditions"),
    "analysis.tune": ("tune",),
    "solve.minimize": ("maximize", "minimize"),
    "solve.scipy_method": ("scipy_method",),
    "plotting.animate": ("animate",),
    "plotting.plot": ("plot",),
    "cli.model_file": ("load_model",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dynopt' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"dynopt.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
