"""Descent on a small network sharpens the loss until the step can bear no more, and then hovers there.

python examples/edge_of_stability.py [picture.png]

After Cohen, Kaur, Li, Kolter and Talwalkar, "Gradient descent on neural networks typically occurs at the edge
of stability".
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dynopt as dy

# One hidden layer of 30 units learns a Chebyshev polynomial from 20 points.
x = np.linspace(-1, 1, 20)
network = dy.Problem(
    "mean((tanh(x*u + b) @ v - y)^2)/2",
    shapes={"u": 30, "b": 30, "v": 30},
    data={"x": x[:, None], "y": 8 * x**4 - 8 * x**2 + 1},
)
rng = np.random.default_rng(0)
start = {"u": rng.uniform(-1, 1, 30), "b": rng.uniform(-1, 1, 30), "v": rng.uniform(-0.2, 0.2, 30)}

methods = {
    "gradient descent": dy.gradient_descent(network, step=0.2),
    "momentum": dy.momentum(network, step=0.25, beta=0.5),
}
figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex="col", layout="constrained")
for (name, method), column in zip(methods.items(), axes.T, strict=True):
    found = dy.sharpness(dy.simulate(method, start, until=3000))
    first, late, limit = found.values[0], np.median(found.values[-50:]), found.limit[-1]
    print(f"{name}: the sharpness goes from {first:.1f} to {late:.1f}, and its limit is {limit:.1f}")
    dy.plot(found, ax=column)
    column[0].set_title(name)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=120)
else:
    plt.show()
