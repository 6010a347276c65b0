"""Write the triple momentum method in a few lines, and compare it with the built-in methods.

    python examples/own_method.py

The method is that of Van Scoy, Freeman and Lynch. Writes own-method.png to the current folder.
"""

import dynopt as dy

triple_momentum = dy.method(
    "triple_momentum",
    map={"x": "x + v'", "v": "beta*v - (1 + rho)/L*grad(x + gamma*v)"},
    define={"rho": "1 - sqrt(mu/L)", "beta": "rho^2/(2 - rho)", "gamma": "beta/(1 + rho)"},
    params={"mu": None, "L": None},
)

problem = dy.Problem("x^2/2 + 50*y^2")
mine = triple_momentum(problem, mu=1, L=100)
print(f"Its spectral radius is {dy.stability(mine, at=[0, 0]).spectral_radius:.4f}, which is 1 − √(μ/L).")

systems = [dy.gradient_descent(problem, step=2 / 101), dy.nesterov(problem, step=0.01, beta=9 / 11), mine]
comparison = dy.compare(systems, [1, 1])
print(comparison)
dy.plot(comparison).figure.savefig("own-method.png")
