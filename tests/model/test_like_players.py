"""Separate `Player`s of one form compile as a population, and no others do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved

import jaxgnep as gn
from jaxgnep._model import grouping
from jaxgnep._model.lowering import condensed, lower_dense
from jaxgnep._program.flat import Program
from jaxgnep._runtime.task import Task

N = 9
COSTS = np.linspace(1, 3, N)


def entries(game, x0, params=None):
    task = Task.of(game, x0, params)
    return len(condensed(task.game, task.x0)[0].players)


def cournot(costs):
    """With the price 100 less the total."""
    return 100 - costs - (100 - costs).sum() / (len(costs) + 1)


def firms(loss, count=N, **options):
    return [gn.Player(lambda x, p, k=k: loss(x, p, k), **options) for k in range(count)]


def revenue(x, k):
    return (100 - sum(x)) * x[k]


def others(x, k):
    return (100 - x[k] - sum(each for j, each in enumerate(x) if j != k)) * x[k]


STATEMENTS = {
    "closed over": (lambda x, p, k: COSTS[k] * x[k] - revenue(x, k), None),
    "indexed": (lambda x, p, k: p[k] * x[k] - others(x, k), COSTS),
    "listed": (lambda x, p, k: p[k]["cost"] * x[k] - revenue(x, k), [{"cost": c} for c in COSTS]),
    "masked": (
        lambda x, p, k: jnp.where(np.arange(N) == k, p * jnp.stack(x), 0).sum() - revenue(x, k),
        COSTS,
    ),
    "in a loop": (
        lambda x, p, k: jax.lax.fori_loop(
            0, 2, lambda _, t: t + COSTS[k] * x[k] / 2, -revenue(x, k)
        ),
        None,
    ),
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_each_member_keeps_its_own_data(name):
    loss, params = STATEMENTS[name]
    task = Task.of(gn.Game(firms(loss)), [0.0] * N, params)
    short, x0 = condensed(task.game, task.x0)
    assert len(short.players) == 1
    problem, x = lower_dense(short, x0, task.params)[0], jnp.arange(1.0, N + 1)
    found = jax.jit(lambda: problem.evaluate(x, jnp.zeros(0)).gradient)()
    assert_close(found, COSTS - 100 + x.sum() + x, 1e-12)


def test_solving_verifying_and_differentiating():
    game = gn.Game(
        {
            f"firm {k}": gn.Player(
                lambda x, p, k=k: (p[k] - 100 + sum(x.values())) * x[f"firm {k}"], lower=0.0
            )
            for k in range(N)
        }
    )
    x0 = dict.fromkeys(game.players, 0.0)
    assert entries(game, x0, COSTS) == 1
    slopes, found = jax.jit(
        jax.grad(lambda p: ((s := gn.solve(game, x0, p)).x["firm 2"], s), has_aux=True)
    )(COSTS)
    assert_close(found.x, cournot(COSTS))
    assert_close(slopes, 1 / (N + 1) - np.eye(N)[2])
    verdict = gn.verify(game, found.x | {"firm 4": found.x["firm 4"] + 1}, COSTS, search=0)
    assert_close(verdict.gains, np.where(np.arange(N) == 4, 1, 0.25), 1e-6)
    assert_close(verdict.responses["firm 4"], cournot(COSTS)[4], 1e-6)


def mixed(**options):
    """Between two other players, with pytrees, constraints, bounds and a kink."""

    def town(k):
        def loss(x, p):
            near = x[k]["a"] - x[k % N + 1]["a"] / 4 - x[0]
            return (
                jnp.sum((near - p["wish"][k - 1]) ** 2)
                + (x[k]["b"] - k) ** 2
                + jnp.abs(x[k]["b"] - 4.2)
            )

        return gn.Player(
            loss,
            ineq=lambda x, p: {"room": x[k]["a"].sum() - k / 2},
            lower=-1.0,
            upper={"a": None, "b": 6.0 + k / 10} if k % 2 else None,
        )

    first = gn.Operator(lambda x, p: 5 * x[0] - x[3]["b"])
    last = gn.Population(lambda x, i, p: (x[-1][i] - x[1]["b"]) ** 2)
    game = gn.Game(
        [first, *map(town, range(1, N + 1)), last],
        shared_ineq=lambda x, p: sum(each["b"] for each in x[1:-1]) + x[-1].sum() - 40,
        **options,
    )
    x0 = [0.0, *[{"a": np.zeros(2), "b": 0.0}] * N, np.zeros(2)]
    return game, x0, {"wish": np.random.default_rng(0).normal(size=(N, 2))}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": [1, *COSTS, np.array([2.0, 3])]},
        {"sparse": True},
        {"variational": False},
    ],
    ids=min,
)
def test_the_answer_is_that_of_separate_players(options, monkeypatch):
    assert entries(*mixed(**options)) == 3
    found = solved(*mixed(**options))
    monkeypatch.setattr(grouping, "_FEWEST", 99)
    jax.clear_caches()
    expected = solved(*mixed(**options))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_close((found.x, found.multipliers), (expected.x, expected.multipliers), 1e-6)


@pytest.mark.parametrize(
    "odd",
    [
        lambda x, k: (x[k] - 1) ** 3,
        lambda x, k: (x[k] + 1) ** 2,
        lambda x, k: (1 - x[k]) ** 2,
        lambda x, k: (jax.lax.stop_gradient(x[k]) - 1) ** 2,
    ],
)
def test_a_player_with_another_program_stays_apart(odd):
    game = gn.Game(firms(lambda x, p, k: odd(x, k) if k == N - 1 else (x[k] - 1) ** 2))
    assert entries(game, [0.0] * N) == 2


def test_a_message_names_the_player_as_the_user_does():
    players = [*firms(lambda x, p, k: x[k] ** 2), gn.Player(lambda x, _: jnp.stack(x))]
    with pytest.raises(ValueError, match=f"player {N}"):
        gn.solve(gn.Game(players), [0.0] * (N + 1))


def test_the_solver_s_loop_does_not_grow_with_the_players():
    def size(count):
        game = gn.Game(firms(lambda x, p, k: (x[k] - x[k - 1] / 2 - p[k]) ** 2, count))
        jaxpr = jax.make_jaxpr(lambda p: gn.solve(game, [0.0] * count, p).x)(np.ones(count))
        return sum(step.name == "mul" for _, step in Program.of(jaxpr).walk())

    assert size(30) <= size(10)
