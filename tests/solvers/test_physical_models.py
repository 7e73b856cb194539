"""The default solver on models in physical units, from ordinary starts, with no tuning."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from physical import MODELS

import jaxgnep as gn
from jaxgnep._transforms.threads import enable_x64

DRAWS = 12
# The hardest of the first hundred draws, beyond those.
HARD_SEEDS = {"bandwidth": [89], "execution": [98], "power_control": [66], "rendezvous": [70, 76]}
STARTS = {"zeros": np.zeros_like, "ones": np.ones_like, "guess": np.asarray}
SLOW_TO_COMPILE = ("groundwater", "rendezvous", "supply_chain", "thermostats")

pytestmark = [
    pytest.mark.filterwarnings("ignore:The solve failed"),
    pytest.mark.xdist_group("physical"),
]


@cache
def instance(name, seed):
    guess, params = MODELS[name].draw(np.random.default_rng(seed))
    return guess, params, MODELS[name].exact(params)


@cache
def solutions(name, start):
    found = {}
    for seed in [*range(DRAWS), *HARD_SEEDS.get(name, [])]:
        guess, params, _ = instance(name, seed)
        found[seed] = gn.solve(MODELS[name].game, jax.tree.map(STARTS[start], guess), params)
    return found


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def above(limit, by_seed):
    return {seed: float(value) for seed, value in by_seed.items() if not value <= limit}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(
    "name", [slow(name) if name in SLOW_TO_COMPILE else name for name in MODELS]
)
class TestFromOrdinaryStarts:
    def test_a_success_is_the_equilibrium(self, name, start):
        errors = {
            seed: MODELS[name].error(solution.x, instance(name, seed)[2])
            for seed, solution in solutions(name, start).items()
            if solution.success
        }
        assert not above(1e-6, errors)

    def test_every_draw_is_solved_in_200_factorizations(self, name, start):
        counts = {
            seed: solution.stats.factorizations if solution.success else np.inf
            for seed, solution in solutions(name, start).items()
        }
        assert not above(200, counts)


@pytest.mark.parametrize("start", ["zeros", "guess"])
def test_float32_follows_a_faint_curvature_down_to_the_gradients_rounding(start):
    def roundings(seed):
        guess, params, answer = instance("execution", seed)
        x0 = jax.tree.map(STARTS[start], guess)
        with enable_x64(False):
            solution = gn.solve(MODELS["execution"].game, x0, params, throw=True)
        assert solution.x[0].dtype == np.float32
        # The trade that moves a marginal cost by the last bit of the price.
        shares = np.spacing(np.float32(params["price"])) / (
            2 * (params["temporary"] + params["permanent"])
        )
        return np.abs(np.asarray(solution.x[0]) - answer).max() / shares

    assert not above(10, {seed: roundings(seed) for seed in range(60)})


def gradient_errors(name):
    """For each seed, the error of an elasticity along a random relative change of `params`."""
    model = MODELS[name]

    @jax.jit
    @jax.grad
    def gradient(params, guess, weights):
        return jnp.sum(weights * model.read(gn.solve(model.game, guess, params).x))

    def error(seed):
        guess, params, answer = instance(name, seed)
        rng = np.random.default_rng([seed, 1])
        weights = rng.normal(size=answer.shape) / model.size(answer)
        change = {key: value * rng.normal(size=np.shape(value)) for key, value in params.items()}
        ahead, behind = (
            model.exact({key: params[key] + step * change[key] for key in params})
            for step in (1e-6, -1e-6)
        )
        expected = np.sum(weights * (ahead - behind)) / 2e-6
        found = gradient(params, guess, weights)
        actual = sum(np.sum(found[key] * change[key]) for key in params)
        return abs(actual - expected) / max(1, abs(expected))

    return {seed: error(seed) for seed in range(DRAWS)}


@pytest.mark.parametrize("name", ["bandwidth", slow("combustion"), slow("gas_pipeline")])
def test_gradients_match_differences_of_the_reference(name):
    assert not above(1e-4, gradient_errors(name))
