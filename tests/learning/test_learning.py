"""Training through equilibria."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DUOPOLY, MARKET, assert_close, compilations, duopoly_outputs, load

import jaxgnep as gn


def _loss(x, i, p):
    return x[0][i] * (p["cost"][i] - p["demand"] + x[0].sum())


COURNOT = gn.Game([gn.Population(_loss, lower=0.0)], shared_ineq=lambda x, p: x[0].sum() - 12)
START = [np.ones(3)]


def cournot_outputs(cost, demand):
    """The closed form, where all firms produce."""
    total = np.minimum((3 * demand - cost.sum(axis=-1)) / 4, 12)[..., None]
    return total / 3 + cost.mean(axis=-1, keepdims=True) - cost


def misfit(solution, p):
    return jnp.sum((solution.x[0] - p["seen"]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("optimizer", "steps"), [(optax.lbfgs(), 15), (optax.adam(0.1), 400)])
def test_costs_are_recovered_from_equilibria(optimizer, steps):
    cost, demand = np.array([2.0, 3.0, 4.5]), np.linspace(14, 24, 6)
    data = {"demand": demand, "seen": cournot_outputs(cost, demand)}
    found = gn.fit(COURNOT, START, {"cost": np.ones(3)}, misfit, optimizer, steps=steps, data=data)
    assert_close(found.params["cost"], cost, 1e-4)
    assert found.losses.min() < 1e-8 < found.losses[0] and not found.failures.any()
    assert found.solution.stats.factorizations.max() <= 3  # The solves start warm.


@pytest.mark.slow
def test_a_tax_steers_the_river_basin():
    basin = load("A.13").game
    firms = gn.Population(
        lambda x, i, tax: basin.players[0].objective(x, i, None) + tax[i] * x[0][i], lower=0.0
    )
    game, target = gn.Game([firms], shared_ineq=basin.shared_ineq), np.array([10.0, 12.0, 8.0])
    found = gn.fit(
        game,
        [np.zeros(3)],
        np.array([2.5, 2.0, 2.45]),
        lambda solution, _: jnp.sum((solution.x[0] - target) ** 2),
        optax.lbfgs(),
        steps=40,
        lower=0.0,
    )
    margin = 3 - np.array([0.10, 0.12, 0.15]) - np.array([0.03, 0.11, 0.03]) * target - 0.3
    assert_close([found.solution.x, found.params], [target, margin], 1e-4)


def test_bounds_frozen_leaves_failures_and_progress(capsys):
    caps = np.array([20.0, -1.0, 30.0, np.nan])
    seen = np.asarray(duopoly_outputs(MARKET | {"cap": 20.0}))

    def loss(solution, p):
        return (
            jnp.sum((jnp.array(solution.x) - seen) ** 2)
            + 0 * p["cap"] * p["cost"][0]
            + p["still"] ** 2
        )

    with pytest.warns(RuntimeWarning, match="solves failed"):
        found = gn.fit(
            DUOPOLY,
            [0, 0],
            {"cost": np.array([1.0, 1.0]), "still": 0.5},
            loss,
            optax.sgd(0.4),
            steps=80,
            data={"cap": caps},
            upper={"cost": [3.0, 9.0]},
            frozen={"still": True},
            progress=True,
        )
    assert_close(found.params, {"cost": [3.0, 4.2], "still": 0.5}, 1e-6)
    assert found.failures.tolist() == [2] * 81 and "81/81" in capsys.readouterr().err


def _fit_costs(optimizer, demand, **options):
    data = {"demand": demand, "seen": cournot_outputs(np.array([2.0, 3.0, 4.5]), demand)}
    return gn.fit(COURNOT, START, {"cost": np.ones(3)}, misfit, optimizer, data=data, **options)


def test_a_line_search_recovers_costs_beside_a_failing_observation():
    with pytest.warns(RuntimeWarning, match="16 solves failed"):
        found = _fit_costs(optax.lbfgs(), np.array([14, 19, np.nan, 24]), steps=15, lower=0.5)
    assert_close(found.params["cost"], [2.0, 3.0, 4.5], 1e-4)
    assert found.solution.success.tolist() == [True, True, False, True]


def test_a_line_search_solves_no_point_twice_and_compiles_only_in_its_first_step():
    tried, compiled_by = [], []

    def note(cost):
        tried.append(tuple(np.asarray(cost).tolist()))
        compiled_by.append(len(built))

    def loss(solution, p):
        jax.debug.callback(note, p["cost"])
        return jnp.sum((solution.x[0] - cournot_outputs(np.array([2.0, 3.0, 4.5]), 14.0)) ** 2)

    params, frozen = {"cost": np.full(3, 3.0), "demand": 14.0}, {"demand": True}
    with compilations() as built:
        found = gn.fit(COURNOT, START, params, loss, optax.lbfgs(), steps=6, frozen=frozen)
    assert_close(found.params["cost"], [2.0, 3.0, 4.5], 1e-4)
    assert len(set(tried)) == len(tried)
    assert set(compiled_by[2:]) == {len(built)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(9.0), optax.scale_by_backtracking_linesearch(20))],
)
def test_a_line_search_takes_the_same_steps_under_jit(optimizer):
    def losses():
        return _fit_costs(optimizer, np.linspace(14, 24, 4), steps=4, upper=4.0).losses

    found = losses()
    assert found[-1] < found[0] / 2
    assert_close(found, jax.jit(losses)(), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, gn.ALM()])
def test_the_first_solve_of_a_fit_is_a_cold_one(solver):
    params, start = {"cost": np.array([2.0, 3.0, 30.0]), "demand": 24.0}, [np.zeros(3)]
    cold = gn.solve(COURNOT, start, params, solver=solver)

    def steps(solution, _):
        return solution.stats.factorizations.astype(float)

    with pytest.warns(RuntimeWarning, match="never got a gradient"):  # A count has none.
        found = gn.fit(COURNOT, start, params, steps, optax.sgd(0.1), steps=1, solver=solver)
    assert found.losses[0] == float(cold.stats.factorizations) > found.losses[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frozen": True}, "nothing to train"),
        ({"lower": {"costs": 0}}, "does not have"),
        ({"lower": 2, "upper": 1}, "lower > upper"),
        ({"data": {"a": np.ones(2), "b": np.ones(3)}}, "one leading axis"),
        ({"steps": 0}, "positive integer"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        gn.fit(DUOPOLY, [0, 0], MARKET, misfit, optax.sgd(0.1), **{"steps": 1} | options)


def train(model, predict, inputs, targets, steps):
    optimizer = optax.adam(0.02)

    def error(model):
        return jnp.mean((jax.vmap(lambda row: predict(model, row))(inputs) - targets) ** 2)

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimizer.update(eqx.filter_grad(error)(model), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(steps):
        model, state = step(model, state)
    return model


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")  # For Optax.
def test_a_network_generalises_better_through_the_game():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([rng.uniform(-1, 1, (224, 2)), rng.uniform(-1, 1, 224)])
    cost = 3 + np.tanh(inputs[:, :2] @ rng.normal(size=(2, 3)))
    outputs = cournot_outputs(cost, 19 + 6 * inputs[:, 2])
    network = eqx.nn.MLP(3, 3, 16, 1, jnp.tanh, key=jax.random.key(0))
    layer = gn.EquilibriumLayer(
        COURNOT, START, network, lambda net, row: {"cost": 3 + net(row), "demand": 19 + 6 * row[2]}
    )
    errors = []
    for model, predict in (layer, lambda m, row: m(row).x[0]), (network, lambda m, row: 3 + m(row)):
        trained = train(model, predict, inputs[:24], outputs[:24], 500)
        unseen = jax.vmap(lambda row, m=trained, f=predict: f(m, row))(inputs[24:])
        errors.append(np.mean((unseen - outputs[24:]) ** 2))
    assert errors[0] < errors[1] < np.var(outputs)


def test_objectives_may_call_a_network_in_params():
    player = gn.Player(lambda x, p: jnp.sum(x[0] ** 2 / 2 - p[1] * x[0]) + p[0](x[0]), upper=9.0)
    network = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    layer, features = gn.EquilibriumLayer(gn.Game([player]), [[0, 0]], network), jnp.ones(2)
    assert_close(layer(features).x, features - network.weight[0])
    gradient = eqx.filter_grad(lambda layer: layer(features).x[0][0])(layer)
    assert_close(gradient, [-1.0, 0.0, 0.0])  # The weights and the bias, and nothing else.


def _distance(x, p):
    return (x[0] - p["slope"] * p["feature"]) ** 2


def test_a_layer_pickles_if_its_game_does():
    layer = gn.EquilibriumLayer(gn.Game([gn.Player(_distance)]), [0.0], {"slope": jnp.array(2.0)})
    assert_close(pickle.loads(pickle.dumps(layer))({"feature": 3.0}).x, 6.0)


def test_an_optimiser_that_wraps_the_parameters_is_refused():
    optimizer = optax.lookahead(optax.sgd(0.1), 2, 0.5)
    with pytest.raises(TypeError, match="needs something else, as `optax.lookahead` does"):
        gn.fit(DUOPOLY, [0, 0], MARKET, lambda solution, _: solution.x[0], optimizer, steps=1)
