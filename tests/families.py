"""Seeded families of the games that people write, with independent measures of their answers.

Each family returns a game, which takes the instance as `params`, and a function that draws an
instance and a start from a NumPy generator.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxgnep as gn


def finite_game(actions):
    """Mixed strategies for payoff tensors with entries of size 1 to 1e6."""

    def draw(rng):
        scales = 10 ** rng.uniform(0, 6, len(actions))
        payoffs = [scale * rng.uniform(rng.choice([-1, 0]), 1, actions) for scale in scales]
        return [np.full(count, 1 / count) for count in actions], payoffs

    return gn.games.finite(len(actions)), draw


def regret(x, payoffs):
    """The most that a pure deviation gains, relative to the player's payoffs."""
    worst = 0
    for k, tensor in enumerate(payoffs):
        values = np.moveaxis(tensor, k, 0)
        for mix in reversed([mix for j, mix in enumerate(x) if j != k]):
            values = values @ np.asarray(mix)
        worst = max(worst, (values.max() - values @ np.asarray(x[k])) / np.abs(tensor).max())
    return worst


def economy(consumers, goods, utility, numeraire, production):
    """An Arrow-Debreu economy. One firm may turn the first good into the others, with roots."""

    def supply(x, p):
        if not production:
            return jnp.zeros(goods)
        return jnp.append(-x["firm"].sum(), p["technology"] * jnp.sqrt(x["firm"]))

    def disutility(x, i, p):
        z, share, r = x["consumers"][i], p["shares"][i], p["exponent"][i]
        if utility == "log":
            return -share @ jnp.log(z)
        if utility == "cobb-douglas":
            return -jnp.prod(z**share)
        return -((share @ z**r) ** (1 / r))

    def overspending(x, i, p):
        income = p["endowments"][i] + supply(x, p) / consumers
        return x["prices"] @ (x["consumers"][i] - income)

    def market(x, p):
        return -x["prices"] @ ((x["consumers"] - p["endowments"]).sum(axis=0) - supply(x, p))

    first = np.arange(goods) == 0
    normalised = (
        {"lower": np.where(first, 1.0, 0.0), "upper": np.where(first, 1.0, np.inf)}
        if numeraire
        else {"lower": 0.0, "eq": lambda x, _: x["prices"].sum() - 1}
    )
    players = {
        "consumers": gn.Population(disutility, ineq=overspending, lower=0.0),
        "prices": gn.Player(market, **normalised),
    }
    if production:
        players["firm"] = gn.Player(lambda x, p: -x["prices"] @ supply(x, p), lower=0.0)

    def draw(rng):
        params = {
            "shares": rng.dirichlet(np.full(goods, 2.0), consumers),
            "exponent": rng.choice([-2.0, -1.0, -0.5, 0.3, 0.5, 0.7], consumers),
            "endowments": rng.uniform(0.1, 10, (consumers, goods)),
            "technology": rng.uniform(0.5, 3, goods - 1),
        }
        level = rng.choice([0.0, 1.0, 10.0])
        x0 = {"consumers": np.full((consumers, goods), level), "prices": np.full(goods, level)}
        return x0 | ({"firm": np.full(goods - 1, level)} if production else {}), params

    return gn.Game(players), draw


def excess_demand(prices, p, utility, production):
    """From the closed-form demands and supply, relative to the endowments."""
    prices = np.asarray(prices)
    inputs = (prices[1:] * p["technology"] / (2 * prices[0])) ** 2 * production
    supply = np.append(-inputs.sum(), p["technology"] * np.sqrt(inputs))
    income = (p["endowments"] + supply / len(p["endowments"])) @ prices
    elasticity = 1 / (1 - p["exponent"][:, None]) if utility == "ces" else 1
    bundle = (p["shares"] / prices) ** elasticity
    demand = bundle * (income / (bundle @ prices))[:, None]
    return ((demand - p["endowments"]).sum(axis=0) - supply) / p["endowments"].sum(axis=0)


def singular_polynomial(players):
    """A strictly monotone game whose Jacobian is singular at its solution, `centre`."""

    def cost(x, i, p):
        d = x[0] - p["centre"]
        return p["size"][i] * d[i] ** 4 + d[i] * (p["skew"][i] @ d)

    def draw(rng):
        a, b = rng.normal(size=(2, players))
        params = {
            "centre": rng.uniform(-3, 3, players),
            "size": rng.uniform(0.5, 2, players),
            "skew": np.outer(a, b) - np.outer(b, a),
        }
        return [rng.uniform(-10, 10, players)], params

    return gn.Game([gn.Population(cost)]), draw


def rippled(players, size):
    """A potential game in which every player's cost has several local minima."""

    def cost(x, i, p):
        own = x[0][i]
        wells = jnp.sum((own**2 - p["wells"][i] ** 2) ** 2 / 10 + jnp.cos(3 * own + p["phase"][i]))
        return wells + 0.3 * own @ (x[0].sum(axis=0) - own) + 0.5 * own[0] * own[-1]

    def draw(rng):
        shape = (players, size)
        params = {"wells": rng.uniform(1, 2, shape), "phase": rng.uniform(0, 6, shape)}
        return [rng.uniform(-4, 4, shape)], params

    return gn.Game([gn.Population(cost)], shared_ineq=lambda x, _: x[0].sum() - 1), draw


def linear_sharing(players, size, variational):
    """Linear objectives over shared resources, with repeated rows and fixed variables.

    The starts lie far outside the shared set, where every player's feasible set is empty.
    """

    def limits(x, p):
        rows = p["use"] @ x[0].ravel() - p["stock"]
        return rows, 2 * rows, rows.sum() - 1

    firms = gn.Population(
        lambda x, i, p: -p["value"][i] @ x[0][i], lower=0.0, upper=lambda p: p["upper"]
    )

    def draw(rng):
        shape = (players, size)
        params = {
            "value": rng.uniform(0.5, 5, shape),
            "use": rng.uniform(0.1, 2, (3, players * size)),
            "stock": rng.uniform(2, 10, 3),
            "upper": rng.choice([0.0, 1.0, 20.0, np.inf], shape),
        }
        return [rng.uniform(5, 10, shape)], params

    return gn.Game([firms], shared_ineq=limits, variational=variational), draw


def linear_regret(x, p):
    """The largest violation, or gain from a player's linear programme."""
    x, use = np.asarray(x), p["use"].reshape(3, *p["value"].shape)
    slack = p["stock"] - p["use"] @ x.ravel()
    worst = max(-slack.min(), (x - p["upper"]).max(), -x.min())
    for i, own in enumerate(x):
        room = np.maximum(slack, 0) + use[:, i] @ own
        best = linprog(-p["value"][i], use[:, i], room, bounds=[(0, u) for u in p["upper"][i]])
        worst = max(worst, -best.fun - p["value"][i] @ own)
    return worst


def lane_change_by_hand():
    """`gn.games.lane_change` as a plain game over the controls. `params` holds the starts."""

    def states(controls, start):
        velocity = start[None, 2:] + 0.1 * jnp.cumsum(controls, axis=0)
        position = start[None, :2] + jnp.cumsum(0.1 * velocity - 0.005 * controls, axis=0)
        return jnp.concatenate([position, velocity], axis=1)

    def cost(x, i, starts):
        s = states(x[0][i], starts[i])
        speed = (s[:, 2] ** 2 + (s[:, 3] - 2) ** 2) / 2
        return jnp.mean((s[:, 0] - 1) ** 2 + speed + 0.1 * jnp.sum(x[0][i] ** 2, axis=1))

    def road(x, i, starts):
        s = states(x[0][i], starts[i])
        return jnp.array([[0.0, 0, -10, 0]]) - s, s - jnp.array([[4.0, 50, 10, 10]])

    def apart(x, starts):
        gap = states(x[0][0], starts[0]) - states(x[0][1], starts[1])
        return 4 - jnp.sum(gap[:, :2] ** 2, axis=1)

    return gn.Game([gn.Population(cost, ineq=road, lower=-5.0, upper=3.0)], shared_ineq=apart)


def merit_order(plants=50):
    """Plants of one size, each with its own unit cost, share the duty to meet a demand."""
    owners = gn.Population(
        lambda x, i, p: p["cost"][i] * x[0][i],
        lower=0.0,
        upper=lambda p: jnp.full(plants, p["size"]),
    )

    def draw(rng):
        size = 10 ** rng.uniform(-4, 8)
        demand = size * rng.uniform(1, plants - 1)
        return [np.zeros(plants)], {
            "cost": rng.uniform(10, 90, plants),
            "size": size,
            "demand": demand,
        }

    return gn.Game([owners], shared_ineq=lambda x, p: p["demand"] - x[0].sum()), draw


def dispatch(p):
    rank = np.argsort(np.argsort(p["cost"]))
    return np.clip(p["demand"] - rank * p["size"], 0, p["size"])


def transport(sources=5, markets=8, balanced=False):
    """Each source ships at least cost. If `balanced`, all are equalities and one is redundant."""

    def supply(x, i, p):
        return x[0][i].sum() - p["supply"][i]

    def demand(x, p):
        return p["demand"] - x[0].sum(axis=0)

    kind = "eq" if balanced else "ineq"
    shippers = gn.Population(lambda x, i, p: p["cost"][i] @ x[0][i], lower=0.0, **{kind: supply})

    def draw(rng):
        demand = rng.uniform(2e3, 3e4, markets)
        supply = rng.dirichlet(np.full(sources, 5.0)) * demand.sum() * (1 if balanced else 1.2)
        cost = rng.uniform(1, 20, (sources, markets))
        return [np.zeros(cost.shape)], {"cost": cost, "supply": supply, "demand": demand}

    return gn.Game([shippers], **{f"shared_{kind}": demand}), draw


def least_transport_cost(p):
    sources, markets = p["cost"].shape
    rows = np.vstack(
        [np.kron(np.eye(sources), np.ones(markets)), -np.tile(np.eye(markets), sources)]
    )
    return linprog(p["cost"].ravel(), rows, np.append(p["supply"], -p["demand"])).fun


def bimatrix(size):
    def draw(rng):
        return [np.full(size, 1 / size)] * 2, list(rng.uniform(-100, 100, (2, size, size)))

    return gn.games.finite(2), draw


def cantilever():
    """The lightest truss of six bars whose tip sinks by at most 50, from a start of zeros.

    Its equalities are bilinear, and the bars must be 20 to 2,000 times their least area. It is
    statically determinate, so the third result gives the areas for a load in closed form.
    """
    nodes = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0.0]])  # The first two are on a wall.
    ends = np.eye(5)[[2, 3, 2, 3, 4, 4]] - np.eye(5)[[0, 1, 1, 2, 2, 3]]
    lengths, tip = np.linalg.norm(ends @ nodes, axis=1), np.eye(6)[5]
    stretch = (ends[:, 2:, None] * (ends @ nodes / lengths[:, None])[:, None]).reshape(6, 6)
    forces = np.abs(np.linalg.solve(stretch.T, tip))

    def imbalance(x, load):
        return stretch.T @ (x[0]["areas"] / lengths * (stretch @ x[0]["shifts"])) + load * tip

    lower = {"areas": 0.5, "shifts": np.tile([-np.inf, -50], 3)}
    builder = gn.Player(lambda x, _: lengths @ x[0]["areas"], eq=imbalance, lower=lower)

    def draw(rng):
        return [{"areas": np.zeros(6), "shifts": np.zeros(6)}], 50 * 100 ** rng.random()

    return gn.Game([builder]), draw, lambda load: load * forces * (forces @ lengths) / 50


QUADRATIC, START = gn.games.linear_quadratic([2, 2, 2]), np.zeros((3, 2))


def planted(seed, size=1.0):
    """A strongly monotone game, built around its solution and multipliers."""
    rng = np.random.default_rng(seed)
    root, skew, rows = rng.normal(size=(6, 6)), rng.normal(size=(6, 6)), rng.normal(size=(4, 6))
    skew = 3 * (skew - skew.T) * np.kron(1 - np.eye(3), np.ones((2, 2)))
    matrix = root @ root.T + 0.1 * np.eye(6) + skew
    x, active, bound = size * rng.normal(size=6), rng.random(4) < 0.5, rng.random(6) < 0.3
    forces = rows.T @ (active * rng.uniform(0, 5, 4)) - bound * rng.uniform(0, 5, 6)
    limits, lower = rows @ x + size * ~active, np.where(bound, x, -np.inf)
    return x, gn.games.LinearQuadratic(
        matrix, -matrix @ x - size * forces, rows, limits, lower=lower
    )
