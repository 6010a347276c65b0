"""Choose a shop's reorder point and order size, when the cost is known only by simulating it."""

import numpy as np

import dynopt as dy

DAYS, LEAD_TIME, MEAN_DEMAND = 60, 2, 10.0
ORDERING, HOLDING, LOST_SALE = 40.0, 0.2, 4.0


def daily_cost(policy: np.ndarray, rng: np.random.Generator) -> float:
    """One simulated season. An order goes out when the stock held and on order falls to the reorder point."""
    reorder_point, order_size = policy.tolist()
    stock, cost = reorder_point + order_size, 0.0
    arriving = [0.0] * LEAD_TIME
    for demand in rng.gamma(4, MEAN_DEMAND / 4, DAYS).tolist():
        stock += arriving.pop(0)
        cost += LOST_SALE * max(0.0, demand - stock)
        stock = max(0.0, stock - demand)
        ordered = stock + sum(arriving) <= reorder_point
        arriving.append(order_size * ordered)
        cost += ORDERING * ordered + HOLDING * stock
    return cost / DAYS


def main() -> None:
    bounds = {"reorder_point": (0, 80), "order_size": (10, 150)}
    problem = dy.Problem(daily_cost, variables=list(bounds), bounds=bounds, noisy=True)
    run = dy.simulate(dy.noisy_search(problem, delta=0.2, confidence=0.95), seed=0)
    wilson = (2 * ORDERING * MEAN_DEMAND / HOLDING) ** 0.5
    low, high = run.state.interval
    print(f"Reorder at {run.x[0]:.1f} units, and order {run.x[1]:.1f}.")
    print(f"That costs {run.fun:.2f} a day (95% interval {low:.2f} to {high:.2f}).")
    print(f"It took {run.nfev:,} seasons, {run.state.result.replications:,} of them for that interval.")
    print(f"Wilson's formula, which ignores chance, would order {wilson:.1f}.")


if __name__ == "__main__":
    main()
