"""`minimize` and the searches as they are exported."""

from dynopt.methods.piyavskii.search import piyavskii
from dynopt.methods.random_search import random_search
from dynopt.methods.simplex.nelder_mead import nelder_mead
from dynopt.methods.simplex.noisy_search import noisy_search
from dynopt.methods.tunneling.search import tunneling
from dynopt.solve.minimize import minimize

__all__ = ["minimize", "nelder_mead", "noisy_search", "piyavskii", "random_search", "tunneling"]
