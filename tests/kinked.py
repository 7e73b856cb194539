"""Seeded families of games with kinks, each with a judge that owes nothing to the solver.

Every game has a convex potential. Its slack form is a quadratic or linear program, whose least
value a judge finds with SciPy. A point is right if it is feasible and reaches that value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, linprog

import jaxgnep as gn


class Family(NamedTuple):
    game: gn.Game
    x0: list
    draw: Callable  # From a generator to `params`.
    error: Callable  # Of `x` and `params`, relative to their sizes.


def distance(answer):
    return lambda x, p: np.abs(np.ravel(x) - np.ravel(answer(p))).max() / (1 + np.abs(x).max())


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-14, rtol=1e-15)


# Cournot firms with three cost tiers. Each one's supply at a price is explicit.
FIRMS = 4


def draw_tiers(rng):
    prices = np.cumsum(rng.uniform(1, 5, (FIRMS, 3)), axis=1)
    ends = np.cumsum(rng.uniform(1, 4, (FIRMS, 2)), axis=1)
    return {"prices": prices, "ends": ends, "choke": rng.uniform(15, 35)}


def tiered_outputs(p):
    def supply(total):
        lows = np.pad(p["ends"], [(0, 0), (1, 0)])
        widths = np.diff(lows, append=np.inf)
        return np.clip(p["choke"] - total - p["prices"] - lows, 0, widths).sum(axis=1)

    return supply(root(lambda total: supply(total).sum() - total, 0, 100))


def surcharges(q, prices, ends):
    return prices[0] * q + jnp.diff(prices) @ jnp.maximum(q - ends, 0)


def brackets(q, prices, ends):
    """The same cost, in which each convex kink coincides with a concave one."""
    parts = jnp.minimum(q, ends[0]), jnp.clip(q - ends[0], 0, ends[1] - ends[0])
    return prices @ jnp.stack([*parts, jax.nn.relu(q - ends[1])])


def tiered(cost):
    def loss(x, i, p):
        return cost(x[0][i], p["prices"][i], p["ends"][i]) + x[0][i] * (x[0].sum() - p["choke"])

    game = gn.Game([gn.Population(loss, lower=0.0)])
    return Family(game, [np.zeros(FIRMS)], draw_tiers, distance(tiered_outputs))


# The nearest point, with a kink in the objective or in a constraint.
def draw_goal(rng):
    return {"goal": rng.normal(0, 2, 6), "size": rng.uniform(0.2, 4)}


def nearest(answer, cost=lambda v: 0, limit=None):
    player = gn.Player(
        lambda x, p: jnp.sum((x[0] - p["goal"]) ** 2) / 2 + p["size"] * cost(x[0]),
        ineq=limit and (lambda x, p: limit(x[0]) - p["size"]),
    )
    judge = distance(lambda p: answer(p["goal"], p["size"]))
    return Family(gn.Game([player]), [np.zeros(6)], draw_goal, judge)


def into_the_diamond(goal, size):
    excess = np.abs(goal).sum() - size
    return soft(
        goal, root(lambda t: np.abs(soft(goal, t)).sum() - size, 0, 99) if excess > 0 else 0
    )


def shaved(goal, size):
    return np.minimum(goal, root(lambda t: np.maximum(goal - t, 0).sum() - size, -99, 99))


def shrunk_pairs(goal, size):
    pairs = goal.reshape(3, 2)
    return pairs * np.maximum(1 - size / np.linalg.norm(pairs, axis=1, keepdims=True), 0)


# Homes that buy at one price and sell at a lower one, and pay for their share of the total.
def prosumer(x, i, p):
    own = x[0][i]
    bill = p["buy"] * jnp.maximum(own, 0) - p["sell"] * jnp.maximum(-own, 0)
    return (own - p["needs"][i]) ** 2 / 2 + bill + 0.1 * own * x[0].sum()


def prosumer_trades(p):
    def trades(total):
        return soft(p["needs"] - 0.1 * total - (p["buy"] + p["sell"]) / 2, spread) / 1.1

    spread = (p["buy"] - p["sell"]) / 2
    return trades(root(lambda total: trades(total).sum() - total, -99, 99))


def draw_prosumers(rng):
    sell = rng.uniform(0.5, 2)
    return {"needs": rng.normal(2, 2, 5), "sell": sell, "buy": sell + rng.uniform(0.1, 3)}


# A linear player: the least largest residual of a fit, within a budget on the 1-norm.
def draw_fit(rng):
    return {"a": rng.normal(size=(8, 4)), "b": rng.normal(size=8), "size": rng.uniform(0.1, 2)}


def fit_error(x, p):
    a, ones = np.hstack([p["a"], -p["a"]]), np.ones((8, 1))
    rows = np.block([[a, -ones], [-a, -ones], [np.ones((1, 8)), 0]])
    least = linprog(np.eye(9)[8], rows, np.r_[p["b"], -p["b"], p["size"]]).fun
    return max(np.abs(p["a"] @ x[0] - p["b"]).max() - least, np.abs(x[0]).sum() - p["size"])


FITTER = gn.Player(
    lambda x, p: jnp.abs(p["a"] @ x[0] - p["b"]).max(),
    ineq=lambda x, p: jnp.linalg.norm(x[0], 1) - p["size"],
)


# Markets whose supplies have a floor and a ceiling, and whose demands stop at zero.
def excess_supply(prices, p, xp=jnp):
    supply = xp.clip(p["slope"] * (prices - 2), 0.5, 3)
    return supply + 0.05 * prices - xp.maximum(p["choke"] - prices, 0)


def clearing_prices(p):
    return [root(lambda v, k=k: excess_supply(v, p, np)[k], -99, 99) for k in range(4)]


def draw_markets(rng):
    return {"slope": rng.uniform(0.2, 20, 4), "choke": rng.uniform(1, 12, 4)}


# Firms choose a capacity before the scenario is known, and an output in each. Each minimises the
# conditional value at risk of its loss, in Rockafellar and Uryasev's form.
SCENARIOS, TAIL = 50, 0.2


def scenario_losses(output, total, p, i, xp=jnp):
    cost = p["cost"][i] * output + p["extra"][i] * xp.maximum(output - p["tier"][i], 0)
    return cost - output * (p["choke"] - total)


def risk(x, i, p):
    firms = x[0]
    losses = scenario_losses(firms["output"][i], firms["output"].sum(axis=0), p, i)
    tail = firms["level"][i] + jnp.maximum(losses - firms["level"][i], 0).mean() / TAIL
    return p["rent"][i] * firms["capacity"][i] + (losses.mean() + tail) / 2


def draw_capacities(rng):
    sizes = {"cost": (1, 3), "extra": (1, 4), "tier": (1, 4), "rent": (0.3, 1.5)}
    return {name: rng.uniform(*ends, 3) for name, ends in sizes.items()} | {
        "choke": rng.uniform(10, 25, SCENARIOS)
    }


def capacity_error(x, p):
    """A firm is convex, so its slack form with the losses' tangents bounds its gain: an LP."""
    firms, eye, zeros, errors = x[0], np.eye(SCENARIOS), np.zeros((SCENARIOS, SCENARIOS)), []
    column, total = np.ones((SCENARIOS, 1)), firms["output"].sum(axis=0)
    for i, output in enumerate(firms["output"]):
        slope, constant = p["cost"][i] - p["choke"] + total + output, -(output**2)
        # The unknowns: capacity, level, outputs, outputs above the tier, losses above the level.
        rows = np.block(
            [
                [-column, 0 * column, eye, zeros, zeros],
                [0 * column, 0 * column, eye, -eye, zeros],
                [0 * column, -column, np.diag(slope), p["extra"][i] * eye, -eye],
            ]
        )
        limits = np.r_[0 * output, 0 * output + p["tier"][i], -constant]
        each = np.r_[slope, 0 * output + p["extra"][i], 0 * output + 1 / TAIL] / (2 * SCENARIOS)
        bounds = [(0, 99), (None, None)] + [(0, None)] * (3 * SCENARIOS)
        least = linprog(np.r_[p["rent"][i], 0.5, each], rows, limits, bounds=bounds).fun
        gain = float(risk(x, i, p)) - least - constant.mean() / 2
        errors += [gain / (1 + abs(least)), (output - firms["capacity"][i]).max()]
    return max(errors)


CAPACITIES = gn.Population(
    risk,
    ineq=lambda x, i, _: x[0]["output"][i] - x[0]["capacity"][i],
    lower={"capacity": 0.0, "level": None, "output": 0.0},
)

FAMILIES = {
    "tiers": tiered(surcharges),
    "brackets": tiered(brackets),
    "transaction costs": nearest(soft, cost=lambda v: jnp.abs(v).sum()),
    "budget": nearest(into_the_diamond, limit=lambda v: jnp.abs(v).sum()),
    "peak charge": nearest(shaved, cost=jnp.max),
    "norms": nearest(shrunk_pairs, cost=lambda v: jnp.linalg.norm(v.reshape(3, 2), axis=1).sum()),
    "prosumers": Family(
        gn.Game([gn.Population(prosumer)]), [np.zeros(5)], draw_prosumers, distance(prosumer_trades)
    ),
    "minimax": Family(gn.Game([FITTER]), [np.zeros(4)], draw_fit, fit_error),
    "operator": Family(
        gn.Game([gn.Operator(lambda x, p: excess_supply(x[0], p))]),
        [np.zeros(4)],
        draw_markets,
        distance(clearing_prices),
    ),
    "value at risk": Family(
        gn.Game([CAPACITIES]),
        [{"capacity": np.ones(3), "level": np.zeros(3), "output": np.ones((3, SCENARIOS))}],
        draw_capacities,
        capacity_error,
    ),
}


def outcomes(family, count, dtype=np.float64):
    """The solutions of so many seeded games, and the judge's errors."""
    rng = np.random.default_rng(0)
    drawn = [family.draw(rng) for _ in range(count)]
    params = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *drawn)
    x0 = jax.tree.map(lambda leaf: leaf.astype(dtype), family.x0)
    found = jax.device_get(gn.solve_batch(family.game, x0, params))

    def error(k):
        x, p = jax.tree.map(lambda leaf: np.float64(leaf[k]), (found.x, params))
        return family.error(x, p)

    return found, np.array([error(k) for k in range(count)])
