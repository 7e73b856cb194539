"""Seeded models of other fields, in their owners' units, with answers from NumPy and SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm, null_space
from scipy.optimize import brentq, linprog, lsq_linear, nnls, root

import jaxgnep as gn


class Model(NamedTuple):
    """A game whose equilibrium is unique.

    Attributes:
        game: It takes the instance as `params`.
        draw: `draw(rng)` gives a rough guess and an instance.
        exact: `exact(params)` gives the answer, without the solver.
        read: `read(x)` gives the part of the strategies that `exact` states.
        size: `size(answer)` gives what each entry's error is relative to.
    """

    game: gn.Game
    draw: Callable
    exact: Callable
    read: Callable = lambda x: x[0]
    size: Callable = lambda answer: np.abs(answer).max()

    def error(self, x, answer):
        """The largest relative error of the strategies `x`."""
        return np.max(np.abs(np.asarray(self.read(x)) - answer) / self.size(answer))


def spread(rng, low, high, shape=None):
    """Numbers whose logarithms are uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def zero_of(function, low, high):
    """The root of a scalar function, to rounding."""
    return brentq(function, low, high, xtol=1e-17 * high, rtol=1e-15, maxiter=500)


def clearing_price(excess, high):
    """The least price at which a falling excess is not positive."""
    return 0.0 if excess(0.0) <= 0 else zero_of(excess, 0.0, high)


def take_turns(respond, x):
    """The fixed point of the best responses `respond(x, i)`."""
    for _ in range(2000):
        before = x.copy()
        for i in range(len(x)):
            x[i] = respond(x, i)
        if np.abs(x - before).max() <= 1e-12 * np.abs(x).max():
            return x
    raise AssertionError("The best responses did not settle.")


def positive_minimum(hessian, pull):
    """The minimum of `x @ hessian @ x / 2 - pull @ x` over `x >= 0`."""
    factor = np.linalg.cholesky(hessian)
    return nnls(factor.T, np.linalg.solve(factor, pull))[0]


def power_control(links=6):
    """Each link sends the fewest watts that meet its SINR; gains near 1e-11, noise 1e-13 W."""

    def sinr(power, i, p):
        heard = p["gain"][i] * power
        return heard[i] / (p["noise"] + heard @ (1 - jnp.eye(links)[i]))

    phones = gn.Population(
        lambda x, i, p: x[0][i],
        ineq=lambda x, i, p: p["target"][i] - sinr(x[0], i, p),
        lower=0.0,
        upper=2.0,
    )

    def exact(p):
        own = np.diag(p["gain"])
        cross = p["gain"] - np.diag(own)
        return np.linalg.solve(np.diag(own / p["target"]) - cross, np.full(links, p["noise"]))

    def draw(rng):
        while True:
            gain = spread(rng, 1e-15, 1e-12, (links, links))
            np.fill_diagonal(gain, spread(rng, 1e-12, 1e-8, links))
            params = {"gain": gain, "noise": 1e-13, "target": spread(rng, 2, 20, links)}
            if np.all((exact(params) > 0) & (exact(params) < 2)):
                return [np.full(links, 0.1)], params

    return Model(gn.Game([phones]), draw, exact, size=np.abs)


def water_filling(users=3, channels=6):
    """Users spread watts over 180 kHz channels for bit/s, under a cap near 1e-13 W at a radar."""
    per_nat = 180e3 / np.log(2)

    def floor(power, i, p):
        return (p["noise"] + (p["cross"][i] * power).sum(axis=0)) / p["gain"][i]

    game = gn.Game(
        [
            gn.Population(
                lambda x, i, p: -180e3 * jnp.log2(1 + x[0][i] / floor(x[0], i, p)).sum(),
                ineq=lambda x, i, p: x[0][i].sum() - p["budget"][i],
                lower=0.0,
            )
        ],
        shared_ineq=lambda x, p: p["leak"] @ x[0].sum(axis=1) - p["cap"],
    )

    def exact(p):
        def powers(price):
            def respond(x, i):
                ground = floor(x, i, p)
                level = ((p["budget"][i] + np.sort(ground).cumsum()) / counts).min()
                if price:
                    level = min(level, per_nat / (price * p["leak"][i]))
                return np.maximum(level - ground, 0)

            return take_turns(respond, np.zeros((users, channels)))

        counts = np.arange(1, channels + 1)
        return powers(clearing_price(lambda y: p["leak"] @ powers(y).sum(axis=1) - p["cap"], 1e22))

    def draw(rng):
        cross = spread(rng, 1e-15, 3e-13, (users, users, channels))
        params = {
            "gain": spread(rng, 1e-12, 1e-10, (users, channels)),
            "cross": cross * (1 - np.eye(users))[:, :, None],
            "noise": 1e-13,
            "budget": rng.uniform(0.1, 1, users),
            "leak": spread(rng, 1e-13, 1e-12, users),
            "cap": spread(rng, 5e-14, 1e-12),
        }
        return [np.outer(params["budget"], np.full(channels, 1 / channels))], params

    return Model(game, draw, exact)


def gas_pipeline(nodes=4):
    """Shippers inject kg/s for $/s along a line whose squared pressures, in Pa, fall with flow."""
    inlet_limit, delivery = 7e6, 4e6

    def loss(x, i, p):
        price = p["choke"] - p["slope"] * x["flow"].sum()
        return (p["cost"][i] - price) * x["flow"][i]

    def weymouth(x, p):
        carried, pressure = jnp.cumsum(x["flow"]), jnp.append(x["pressure"], delivery)
        return pressure[:-1] ** 2 - pressure[1:] ** 2 - p["friction"] * carried * jnp.abs(carried)

    players = {
        "flow": gn.Population(loss, lower=0.0),
        "pressure": gn.Player(lambda x, p: 0.0, lower=1e5, upper=inlet_limit),
    }

    def exact(p):
        carry = np.tri(nodes)
        drop = carry.T @ np.diag(p["friction"]) @ carry

        def flows(price):
            hessian = p["slope"] * (1 + np.eye(nodes)) + 2 * price * drop
            return positive_minimum(hessian, p["choke"] - p["cost"])

        room = inlet_limit**2 - delivery**2
        return flows(clearing_price(lambda y: flows(y) @ drop @ flows(y) - room, 1e-9))

    def draw(rng):
        params = {
            "choke": rng.uniform(0.5, 0.8),
            "slope": spread(rng, 5e-4, 2e-3),
            "cost": rng.uniform(0.1, 0.3, nodes),
            "friction": spread(rng, 5e7, 1e9, nodes),
        }
        return {"flow": np.full(nodes, 50.0), "pressure": np.full(nodes, 5e6)}, params

    return Model(gn.Game(players, shared_eq=weymouth), draw, exact, lambda x: x["flow"])


def water_mains():
    """Flows in m³/s through looped pipes minimise their content in watts; drops are r q|q| Pa."""
    pipes = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (3, 5), (4, 5), (5, 6)]
    inflow = np.array([np.eye(7)[end] - np.eye(7)[start] for start, end in pipes]).T[1:]
    network = gn.Player(
        lambda x, p: p["resistance"] @ jnp.abs(x[0]) ** 3 / 3,
        eq=lambda x, p: inflow @ x[0] - p["demand"],
    )

    def exact(p):
        loops, flow = null_space(inflow), np.linalg.pinv(inflow) @ p["demand"]
        for _ in range(100):  # Hardy Cross's method, on all loops at once.
            slope = p["resistance"] * np.abs(flow)
            flow -= loops @ np.linalg.solve(2 * loops.T * slope @ loops, loops.T @ (slope * flow))
        return flow

    def draw(rng):
        length, bore = rng.uniform(200, 2000, len(pipes)), spread(rng, 0.08, 0.6, len(pipes))
        resistance = 8 * 0.02 * 1000 * length / (np.pi**2 * bore**5)
        params = {"resistance": resistance, "demand": spread(rng, 1e-3, 3e-2, 6)}
        return [np.full(len(pipes), 0.01)], params

    return Model(gn.Game([network]), draw, exact)


def emissions(countries=6):
    """Countries emit 1e9 tonnes under a cap, and pay 1e12 dollars for abatement and damage."""

    def cost(x, i, p):
        abated = 1 - x[0][i] / p["baseline"][i]
        abatement = p["backstop"][i] * p["baseline"][i] * abated**2.6 / 2.6
        return abatement + p["damage"][i] * x[0].sum() ** 2

    game = gn.Game(
        [gn.Population(cost, lower=0.0, upper=lambda p: p["baseline"])],
        shared_ineq=lambda x, p: x[0].sum() - p["cap"],
    )

    def exact(p):
        def tonnes(total, price):
            abated = ((2 * p["damage"] * total + price) / p["backstop"]) ** (1 / 1.6)
            return p["baseline"] * np.maximum(1 - abated, 0)

        total = min(p["cap"], zero_of(lambda e: tonnes(e, 0).sum() - e, 0, p["baseline"].sum()))
        return tonnes(total, clearing_price(lambda y: tonnes(total, y).sum() - total, 1e3))

    def draw(rng):
        baseline = spread(rng, 5e7, 1.2e10, countries)
        params = {
            "baseline": baseline,
            "backstop": rng.uniform(200, 700, countries),
            "damage": spread(rng, 1e-11, 5e-10, countries),
            "cap": rng.uniform(0.2, 1) * baseline.sum(),
        }
        return [baseline], params

    return Model(game, draw, exact)


def groundwater(districts=3, years=60):
    """Districts pump 1e8 m³ a year for discounted dollars, and all pay for the deeper lift."""

    def district(k):
        def loss(drawn, pumped, t, p):
            water, lift = pumped[k][0], p["depth"] + sum(drawn)[0] / p["storage"]
            crops = p["value"][k] * water * (1 - water / (2 * p["need"][k]))
            return (p["energy"] * lift * water - crops) / (1 + p["interest"]) ** t.astype(
                water.dtype
            )

        return gn.TrajectoryPlayer(
            lambda drawn, pumped, t, p: drawn + pumped - p["recharge"][k],
            loss,
            initial_state=[0.0],
            control_bounds=(0.0, None),
        )

    def exact(p):
        worth = (1 + p["interest"]) ** -np.arange(years)
        deepening = p["energy"] / p["storage"] * worth[:, None] * np.tri(years)

        def respond(x, i):
            hessian = np.diag(worth * p["value"][i] / p["need"][i]) + deepening + deepening.T
            others = x.sum(axis=0) - x[i] - p["recharge"].sum()
            margin = worth * (p["value"][i] - p["energy"] * p["depth"]) - deepening @ others
            return positive_minimum(hessian, margin)

        return take_turns(respond, np.zeros((districts, years)))

    def draw(rng):
        need = spread(rng, 2e7, 5e8, districts)
        params = {
            "need": need,
            "recharge": 0.1 * need,
            "value": rng.uniform(0.05, 0.3, districts),
            "energy": 6e-4,
            "depth": rng.uniform(10, 50),
            "storage": spread(rng, 5e7, 5e8),
            "interest": rng.uniform(0.03, 0.15),
        }
        return [np.full((years, 1), amount) for amount in need], params

    game = gn.TrajectoryGame([district(k) for k in range(districts)])
    return Model(game, draw, exact, lambda x: jnp.stack([own.controls[:, 0] for own in x]))


def contest(rivals=5):
    """Rivals spend dollars for a share of the chance at a prize near 1e7; weak ones stay out."""
    lobbies = gn.Population(
        lambda x, i, p: x[0][i] - p["prize"][i] * x[0][i] / x[0].sum(), lower=0.0
    )

    def exact(p):
        total = (np.arange(rivals) / np.sort(1 / p["prize"]).cumsum()).max()
        return total * np.maximum(1 - total / p["prize"], 0)

    def draw(rng):
        prize = spread(rng, 3e6, 3e7, rivals)
        return [prize / 10], {"prize": prize}

    return Model(gn.Game([lobbies]), draw, exact)


def bandwidth(branches=3, flows=3):
    """Flows share access links and a core of 1e8 to 1e10 bit/s, with alpha-fair utilities."""

    def disutility(x, i, p):
        return -p["weight"][i] * x[0][i] ** (1 - p["alpha"]) / (1 - p["alpha"])

    def overload(x, p):
        return x[0].reshape(branches, flows).sum(axis=1) - p["access"], x[0].sum() - p["core"]

    def exact(p):
        share = p["weight"].reshape(branches, flows) ** (1 / p["alpha"])
        full = p["access"] / share.sum(axis=1)
        level = zero_of(lambda y: np.minimum(y, full) @ share.sum(axis=1) - p["core"], 0, 1e12)
        return (np.minimum(level, full)[:, None] * share).ravel()

    def draw(rng):
        access = spread(rng, 1e8, 1e10, branches)
        params = {
            "weight": spread(rng, 1, 10, branches * flows),
            "alpha": rng.choice([0.5, 2.0, 3.0]),
            "access": access,
            "core": rng.uniform(0.4, 0.95) * access.sum(),
        }
        return [np.full(branches * flows, 1e7)], params

    game = gn.Game([gn.Population(disutility, lower=0.0)], shared_ineq=overload)
    return Model(game, draw, exact, size=np.abs)


def queues(users=3, servers=5):
    """Users split 1e5 packets/s among M/M/1 servers, for the least mean delay in seconds."""
    senders = gn.Population(
        lambda x, i, p: jnp.sum(x[0][i] / (p["service"] - x[0].sum(axis=0))) / p["demand"][i],
        eq=lambda x, i, p: x[0][i].sum() - p["demand"][i],
        lower=0.0,
    )
    game = gn.Game([senders], shared_ineq=lambda x, p: x[0].sum(axis=0) - 0.99 * p["service"])

    def exact(p):
        def respond(x, i):
            free = p["service"] - x.sum(axis=0) + x[i]
            best = np.sort(free)[::-1]
            level = ((best.cumsum() - p["demand"][i]) / np.sqrt(best).cumsum()).max()
            return np.maximum(free - level * np.sqrt(free), 0)

        rates = take_turns(respond, np.zeros((users, servers)))
        assert np.all(rates.sum(axis=0) < 0.99 * p["service"])
        return rates

    def draw(rng):
        service = spread(rng, 5e4, 1e6, servers)
        demand = rng.uniform(0.3, 0.9) * service.sum() * rng.dirichlet(np.full(users, 3.0))
        even = np.outer(demand, np.full(servers, 1 / servers))
        return [even], {"service": service, "demand": demand}

    return Model(game, draw, exact)


def combustion():
    """Hydrogen and air minimise their Gibbs energy in joules; moles span twelve decades."""
    # H2, O2, N2, H2O, OH, NO, H, O and N, with rounded data in J/mol and J/(mol K).
    atoms = np.array(
        [[2, 0, 0, 2, 1, 0, 1, 0, 0], [0, 2, 0, 1, 1, 1, 0, 1, 0], [0, 0, 2, 0, 0, 1, 0, 0, 1]],
        float,
    )
    enthalpy = 1e3 * np.array([0, 0, 0, -242, 39, 90, 218, 249, 473])
    entropy = np.array([131.0, 205, 192, 189, 184, 211, 115, 161, 153])

    def potential(p):
        pure = (enthalpy - p["kelvin"] * entropy) / (8.314 * p["kelvin"])
        return pure + jnp.log(p["pascals"] / 1e5)

    mixture = gn.Player(
        lambda x, p: 8.314 * p["kelvin"] * x[0] @ (potential(p) + jnp.log(x[0] / x[0].sum())),
        eq=lambda x, p: atoms @ x[0] - p["elements"],
        lower=0.0,
    )

    def exact(p):
        pure = np.asarray(potential(p))

        def balance(y):  # The elements' potentials, and the logarithm of all the moles.
            fractions = np.exp(y[:3] @ atoms - pure)
            return np.log(
                np.append(atoms @ fractions / p["elements"] * np.exp(y[3]), sum(fractions))
            )

        major = [int(p["elements"][0] < 2 * p["elements"][1]), 2, 3]
        guess = np.append(np.linalg.solve(atoms.T[major], pure[major] - 1), 1.0)
        y = root(balance, guess, method="lm", tol=1e-15).x
        assert np.abs(balance(y)).max() < 1e-12
        return np.exp(y[:3] @ atoms - pure + y[3])

    def draw(rng):
        feed = np.array([rng.uniform(1, 3), 1, 3.76, 0, 0, 0, 0, 0, 0])
        params = {
            "kelvin": rng.uniform(1500, 3000),
            "pascals": spread(rng, 1e5, 5e6),
            "elements": atoms @ feed,
        }
        return [feed], params

    return Model(gn.Game([mixture]), draw, exact, size=np.abs)


def execution(funds=3, periods=10):
    """Funds trade 1e6 shares at about 50 dollars, and move the price by 1e-8 for each share."""

    def cost(x, i, p):
        flow, left = x[0].sum(axis=0), p["order"][i] - jnp.cumsum(x[0][i])
        price = p["price"] + p["permanent"] * jnp.cumsum(flow) + p["temporary"] * flow
        return price @ x[0][i] + p["risk"][i] * left @ left

    traders = gn.Population(cost, eq=lambda x, i, p: x[0][i].sum() - p["order"][i])

    def exact(p):
        done = np.tri(periods)
        impact = p["permanent"] * done + p["temporary"] * np.eye(periods)
        slopes = np.kron(np.ones((funds, funds)), impact) + np.kron(np.eye(funds), impact.T)
        slopes += np.kron(np.diag(2 * p["risk"]), done.T @ done)
        urgency = np.outer(2 * p["risk"] * p["order"], done.sum(axis=0)).ravel()
        swaps = np.kron(np.eye(funds), null_space(np.ones((1, periods))))
        even = np.repeat(p["order"] / periods, periods)
        shift = np.linalg.solve(swaps.T @ slopes @ swaps, swaps.T @ (urgency - slopes @ even))
        return (even + swaps @ shift).reshape(funds, periods)

    def draw(rng):
        params = {
            "order": rng.choice([-1, 1], funds) * spread(rng, 1e4, 5e6, funds),
            "price": rng.uniform(20, 200),
            "permanent": spread(rng, 3e-9, 3e-8),
            "temporary": spread(rng, 1e-8, 3e-7),
            "risk": spread(rng, 1e-10, 1e-7, funds),
        }
        return [np.outer(params["order"], np.full(periods, 1 / periods))], params

    return Model(gn.Game([traders]), draw, exact)


def oil_market(producers=6):
    """Producers sell 1e7 barrels a day, for dollars, to a demand of constant elasticity."""

    def price(total, p):
        return 80 * (total / p["demand"]) ** (-1 / p["elasticity"])

    firms = gn.Population(
        lambda x, i, p: (p["cost"][i] - price(x[0].sum(), p)) * x[0][i],
        lower=0.0,
        upper=lambda p: p["capacity"],
    )

    def exact(p):
        def barrels(total):
            wish = p["elasticity"] * total * (1 - p["cost"] / price(total, p))
            return np.clip(wish, 0, p["capacity"])

        return barrels(zero_of(lambda q: barrels(q).sum() - q, 1e3, 1e9))

    def draw(rng):
        params = {
            "demand": rng.uniform(2e7, 6e7),
            "elasticity": rng.uniform(1.1, 2.5),
            "cost": rng.uniform(10, 90, producers),
            "capacity": spread(rng, 2e6, 4e7, producers),
        }
        return [params["capacity"] / 2], params

    return Model(gn.Game([firms]), draw, exact)


def advertising(brands=3, media=4):
    """Brands spend 1e6 dollars on media whose response saturates, and rivals' spending dilutes."""

    def reach(spend, i, p):
        return p["market"][i] / (1 + (spend.sum(axis=0) - spend[i]) / p["clutter"])

    def loss(x, i, p):
        return x[0][i].sum() - reach(x[0], i, p) @ (1 - jnp.exp(-x[0][i] / p["saturation"]))

    firms = gn.Population(loss, ineq=lambda x, i, p: x[0][i].sum() - p["budget"][i], lower=0.0)

    def exact(p):
        def respond(x, i):
            def spend(price):
                first_dollar = reach(x, i, p) / p["saturation"]
                return p["saturation"] * np.maximum(np.log(first_dollar / (1 + price)), 0)

            return spend(clearing_price(lambda y: spend(y).sum() - p["budget"][i], 1e4))

        return take_turns(respond, np.zeros((brands, media)))

    def draw(rng):
        params = {
            "market": spread(rng, 1e6, 1e8, (brands, media)),
            "saturation": spread(rng, 3e4, 3e6, media),
            "clutter": 2e7,
            "budget": spread(rng, 1e6, 3e7, brands),
        }
        return [np.outer(params["budget"], np.full(media, 1 / media))], params

    return Model(gn.Game([firms]), draw, exact)


def thermostats(homes=200, hours=4):
    """Homes buy 1e7 joules an hour at 3e-8 $/J to stay near 294 K, on one feeder."""
    coldest, warmest = 288.0, 298.0

    def cost(own, total, i, p):
        bill = (p["tariff"] + p["slope"] * total) @ own["joules"]
        return bill + p["fuss"][i] * jnp.sum((own["kelvin"] - p["wish"][i]) ** 2)

    game = gn.AggregativeGame(
        cost,
        contribution=lambda own, i, p: own["joules"],
        eq=lambda own, i, p: p["loss"][i] * (own["kelvin"] - p["outside"]) - own["joules"],
        lower={"joules": 0.0, "kelvin": coldest},
        upper={"joules": 1e8, "kelvin": warmest},
        shared_ineq=lambda total, p: total - p["feeder"],
    )

    def exact(p):
        def hour(outside):
            def joules(price):
                stiffness = 2 * p["fuss"] / p["loss"] ** 2
                wanted = p["loss"] * (p["wish"] - outside)
                best = (stiffness * wanted - price) / (stiffness + p["slope"])
                return np.clip(best, *np.outer([coldest - outside, warmest - outside], p["loss"]))

            free = zero_of(lambda y: p["tariff"] + p["slope"] * joules(y).sum() - y, 0, 1e-4)
            return joules(max(free, clearing_price(lambda y: joules(y).sum() - p["feeder"], 1e-4)))

        return np.stack([hour(outside) for outside in p["outside"]], axis=1)

    def draw(rng):
        loss, outside = 3600 * rng.uniform(80, 400, homes), rng.uniform(263, 283, hours)
        params = {
            "loss": loss,
            "outside": outside,
            "wish": rng.uniform(292, 296, homes),
            "fuss": spread(rng, 3e-3, 0.1, homes),
            "tariff": 3e-8,
            "slope": spread(rng, 1e-18, 1e-17),
            "feeder": loss.sum() * (rng.uniform(289, 294) - outside.min()),
        }
        shape = (homes, hours)
        return [{"joules": np.full(shape, 1e7), "kelvin": np.full(shape, 293.0)}], params

    return Model(game, draw, exact, lambda x: x[0]["joules"])


def rendezvous(stages=30):
    """Two satellites of 500 kg close 1e3 m in orbit, with thrusters of under a newton."""
    rate, seconds = 1.1e-3, 120.0
    hill = np.zeros((6, 6))  # Radial and along-track position, velocity and acceleration.
    hill[:4, 2:] = np.eye(4)
    hill[2, 0], hill[2, 3], hill[3, 2] = 3 * rate**2, 2 * rate, -2 * rate
    drift, push = np.split(expm(seconds * hill)[:4], [4], axis=1)
    docking = np.array([1.0, 1.0, 1e3, 1e3])

    def satellite(k):
        return gn.TrajectoryPlayer(
            lambda state, thrust, t, p: drift @ state + push @ thrust / p["mass"][k],
            lambda states, thrusts, t, p: p["fuel"][k] * jnp.sum(thrusts[k] ** 2),
            terminal_cost=lambda states, p: jnp.sum((docking * (states[0] - states[1])) ** 2),
            initial_state=lambda p: p["state"][k],
            control_bounds=(lambda p: -p["thrust"][k], lambda p: p["thrust"][k]),
        )

    def exact(p):
        powers = [np.linalg.matrix_power(drift, t) for t in range(stages, -1, -1)]
        effect = docking[:, None] * np.hstack([power @ push for power in powers[1:]])
        miss = docking * (powers[0] @ (p["state"][0] - p["state"][1]))
        closing = np.hstack([effect / p["mass"][0], -effect / p["mass"][1]])
        rows = np.vstack([closing, np.diag(np.repeat(np.sqrt(p["fuel"]), 2 * stages))])
        limit, target = np.repeat(p["thrust"], 2 * stages), np.append(-miss, np.zeros(4 * stages))
        best = lsq_linear(rows, target, (-limit, limit), "bvls", tol=1e-15, max_iter=2000)
        return best.x.reshape(2, stages, 2)

    def draw(rng):
        params = {
            "state": rng.normal(size=(2, 4)) * [300, 2000, 0.2, 0.2],
            "mass": rng.uniform(200, 800, 2),
            "thrust": spread(rng, 0.1, 1, 2),
            "fuel": spread(rng, 1, 100, 2),
        }
        return [np.full((stages, 2), 0.01)] * 2, params

    game = gn.TrajectoryGame([satellite(0), satellite(1)])
    return Model(game, draw, exact, lambda x: jnp.stack([own.controls for own in x]))


def supply_chain(firms=2, plants=3, cities=4):
    """Firms ship 1e5 tonnes at dollars a tonne on shared lanes; one balance each is redundant."""

    def balances(x, i, p):
        return x[0][i].sum(axis=1) - p["supply"][i], x[0][i].sum(axis=0) - p["demand"][i]

    shippers = gn.Population(
        lambda x, i, p: jnp.sum(p["freight"][i] * x[0][i]), eq=balances, lower=0.0
    )
    game = gn.Game([shippers], shared_ineq=lambda x, p: x[0].sum(axis=0) - p["lane"])

    def exact(p):
        sent = np.kron(np.eye(plants), np.ones(cities))
        received = np.kron(np.ones(plants), np.eye(cities))
        best = linprog(
            p["freight"].ravel(),
            np.tile(np.eye(plants * cities), firms),
            p["lane"].ravel(),
            np.kron(np.eye(firms), np.vstack([sent, received])),
            np.hstack([p["supply"], p["demand"]]).ravel(),
        )
        return best.x.reshape(firms, plants, cities)

    def draw(rng):
        plan = np.round(spread(rng, 1e3, 5e5, (firms, plants, cities)))
        params = {
            "freight": rng.uniform(5, 120, plan.shape),
            "supply": plan.sum(axis=2),
            "demand": plan.sum(axis=1),
            "lane": plan.sum(axis=0) * rng.uniform(1.1, 3, (plants, cities)),
        }
        return [np.full(plan.shape, 1e5)], params

    return Model(game, draw, exact)


MODELS = {
    model.__name__: model()
    for model in (
        power_control,
        water_filling,
        gas_pipeline,
        water_mains,
        emissions,
        groundwater,
        contest,
        bandwidth,
        queues,
        combustion,
        execution,
        oil_market,
        advertising,
        thermostats,
        rendezvous,
        supply_chain,
    )
}
