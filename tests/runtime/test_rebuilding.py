"""What is solved is what the user has now, and a game that traces alike compiles nothing."""

import collections
import dataclasses
import datetime
import gc
import weakref
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, compilations

import jaxgnep as gn
from jaxgnep._model.objects import state_of
from jaxgnep._runtime import compiler, reading
from jaxgnep._runtime.task import Task

GOAL = 0.0


def to_the_global(x, _):
    return (x[0] - GOAL) ** 2


class ToTheGlobal(eqx.Module):
    factor: np.ndarray

    def __call__(self, x, _):
        return (x[0] - self.factor * GOAL) ** 2


def nearest(target, **options):
    """A game whose answer is `target()`."""
    return gn.Game([gn.Player(lambda x, _: jnp.sum((x[0] - target()) ** 2))], **options)


@pytest.mark.parametrize("objective", [to_the_global, ToTheGlobal(np.ones(()))])
def test_a_new_game_reads_its_globals_afresh(objective, monkeypatch):
    for goal in 1.0, 5.0, 7:
        monkeypatch.setitem(globals(), "GOAL", goal)
        game = gn.Game([gn.Player(objective)])
        assert_close(gn.solve(game, [0.0]).x, goal)


@pytest.mark.filterwarnings("ignore:These never got a gradient")
def test_so_does_every_entry_point(monkeypatch):
    def loss(solution, _):
        return solution.x[0]

    optimizer = optax.sgd(0.1)
    for goal in 1.0, 5.0:
        monkeypatch.setitem(globals(), "GOAL", goal)
        game = gn.Game([gn.Player(to_the_global)])
        assert_close(gn.solve_batch(game, [0.0], np.zeros(3)).x, [goal] * 3)
        assert_close(gn.best_response(game, [0.0], player=0).strategy, goal)
        assert_close(gn.fit(game, [0.0], 0.0, loss, optimizer, steps=1).losses[0], goal)


def test_an_existing_game_is_read_again_after_clear_caches(monkeypatch):
    game = gn.Game([gn.Player(to_the_global)])
    gn.solve(game, [0.0])
    monkeypatch.setitem(globals(), "GOAL", 3.0)
    jax.clear_caches()
    assert_close(gn.solve(game, [0.0]).x, 3.0)


def test_a_module_s_arrays_and_an_edited_list_of_players_are_seen(monkeypatch):
    monkeypatch.setitem(globals(), "GOAL", 1.0)
    game = gn.Game([gn.Player(objective := ToTheGlobal(np.ones(())))])
    gn.solve(game, [0.0])
    objective.factor[...] = 4
    assert_close(gn.solve(game, [0.0]).x, 4.0)
    game.players[0] = gn.Player(lambda x, _: (x[0] - 6.0) ** 2)
    assert_close(gn.solve(game, [0.0]).x, 6.0)


def decayed(c):
    return jax.lax.scan(lambda s, _: (c * s, None), 1.0, length=2)[0]


def counted(c):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + c), (0, 0.0))[1]


TARGETS = {
    "float": (lambda c: c, lambda c: c),
    "array": (lambda c: np.full(300, c).mean() + jnp.mean(np.full(300, c)), lambda c: 2 * c),
    "exponent": (lambda c: jnp.asarray(3.0) ** c, lambda c: 3**c),
    "jit": (lambda c: jax.jit(lambda: jnp.exp(c))(), np.exp),
    "checkpoint": (lambda c: jax.checkpoint(lambda: jnp.exp(c))(), np.exp),
    "scan": (decayed, lambda c: c * c),
    "while": (counted, lambda c: 2 * c),
    "cond": (lambda c: jax.lax.cond(jnp.sin(c) > 0, lambda: c, lambda: 2 * c), lambda c: c),
    "custom rules": (lambda c: jax.nn.relu(jax.nn.softplus(c)), lambda c: np.logaddexp(c, 0)),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_other_floats_compile_nothing(kind):
    target, expected = TARGETS[kind]
    gn.solve(nearest(lambda: target(1.0)), [0.0])
    with compilations() as built:
        found = [gn.solve(nearest(lambda c=c: target(c)), [0.0]).x for c in (2.0, 0.5)]
    assert not built
    assert_close(found, [expected(2.0), expected(0.5)])


def crowd(c):
    return gn.AggregativeGame(lambda own, total, i, _: (own - c) @ (own - c)), [np.zeros((2, 2))]


def cart(c):
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + c * u,
        lambda s, u, t, _: (u[0][0] - 9) ** 2,
        initial_state=np.array([c]),
        control_bounds=(None, lambda _: c),
    )
    return gn.TrajectoryGame([player]), [np.zeros((2, 1))]


def network(c):
    reads = np.eye(3)
    player = gn.Player(lambda x, _: jnp.sum((reads @ x[0] - c) ** 2))
    return gn.Game([player], sparse=True), [np.zeros(3)]


@pytest.mark.parametrize("build", [crowd, cart, pytest.param(network, marks=pytest.mark.slow)])
def test_every_kind_of_game(build):
    gn.solve(*build(1.0))
    with compilations() as built:
        found = gn.solve(*build(2.0))
    assert not built
    assert_close(jax.tree.leaves(found.x)[-1], np.full(build(2.0)[1][0].shape, 2.0), 1e-6)


def test_a_batch_and_a_gradient_through_the_closure():
    def answer(c):
        return gn.solve(nearest(lambda: c**2), [0.0]).x[0]

    def batch(c):
        return gn.solve_batch(nearest(lambda: c), [0.0], np.zeros(3)).x

    jax.grad(answer)(1.0), batch(1.0)
    with compilations() as built:
        found = jax.grad(answer)(3.0), batch(2.0)
    assert not built
    assert_close(found, [6, 2, 2, 2])


def test_other_integers_keys_and_rules_are_other_programs():
    table, tasks = jnp.array([3.0, 4.0]), []
    for k in 0, 1:
        assert_close(gn.solve(nearest(lambda k=k: table[np.array([k])]), [0.0]).x, 3 + k)
        key = jax.random.key(k)
        game, drawn = nearest(lambda key=key: jax.random.uniform(key)), jax.random.uniform(key)
        tasks.append(Task.of(game, [0.0], None))
        assert_close(tasks[-1].game.players[0].objective([drawn], None), 0.0)
    assert jax.tree.structure(tasks[0]) != jax.tree.structure(tasks[1])


@pytest.mark.parametrize("is_reverse", [False, True])
def test_functions_that_differ_only_in_a_derivative_rule(is_reverse):
    for slope in 1.0, 3.0:
        same = (jax.custom_vjp if is_reverse else jax.custom_jvp)(lambda x: x)
        if is_reverse:
            same.defvjp(lambda x: (x, None), lambda _, t, slope=slope: (slope * t,))
        else:
            same.defjvps(lambda t, *_, slope=slope: slope * t)
        game = gn.Game([gn.Player(lambda x, _, same=same: x[0] ** 2 / 2 - same(x[0]))])
        assert_close(gn.solve(game, [0.0]).x, slope)


def test_changing_one_game_s_indices_in_place_does_not_reach_another():
    def game(index):
        return gn.Game([gn.Player(lambda x, p: jnp.sum((x[0] - p[index]) ** 2))])

    first = game(index := np.array([0, 2]))
    gn.monotonicity(first, [0.0], np.arange(3.0))
    index[0] = 2
    assert_close(gn.solve(game(np.array([0, 2])), [0.0], np.arange(3.0)).x, 1.0)


@pytest.mark.slow
def test_a_sparse_game_keeps_the_zeros_that_it_closes_over():
    links = np.eye(120, k=1)

    def cost(x, _):
        return 0.5 * jnp.sum(links * (x[0][:, None] - x[0][None]) ** 2) + jnp.sum((x[0] - 1) ** 2)

    game = gn.Game([gn.Player(cost)], sparse=True)  # A dense pattern would warn.
    assert_close(gn.solve(game, [np.zeros(120)]).x, np.ones(120))


def test_rebuilding_keeps_nothing():
    data = np.ones(5)
    game = nearest(lambda data=data: data.sum() + jnp.sum(data))
    gn.solve(game, [0.0])
    gone = [weakref.ref(each) for each in (game, game.players[0].objective, data)]
    known = id(game)
    del game, data
    gc.collect()
    assert not any(each() is not None for each in gone) and reading._games.get(known) is None


def test_the_cache_of_programs_is_bounded(monkeypatch):
    class Key:
        pass

    monkeypatch.setattr(compiler, "MOST_PROGRAMS", 2)
    double = compiler.compiled(lambda _, x: 2 * x)
    keys = [Key() for _ in range(4)]
    assert [double(key, np.ones(())) for key in keys] == [2] * 4
    keys = list(map(weakref.ref, keys))
    gc.collect()
    assert [key() is None for key in keys] == [True, True, False, False]


class Holder:
    def __init__(self, goal):
        self.goal = goal


class Slotted:
    __slots__ = ("goal",)

    def __init__(self, goal):
        self.goal = goal


class Computed:
    outside = []

    def __init__(self, goal):
        self.goal = goal

    goal = property(lambda self: self.outside[-1], lambda self, goal: self.outside.append(goal))


@dataclasses.dataclass
class Record:
    goal: object


TO_THE_OBJECT = gn.Game([gn.Player(lambda x, p: jnp.sum((x[0] - p.goal) ** 2))])


@pytest.mark.parametrize(
    "make",
    [
        Holder,
        Slotted,
        Computed,
        Record,
        lambda goal: SimpleNamespace(goal=goal),
        lambda goal: type("Settings", (), {"goal": goal}),
    ],
)
def test_a_plain_object_is_read_at_each_call(make):
    params = make(1.0)
    assert_close(gn.solve(TO_THE_OBJECT, [0.0], params).x, 1.0)
    with compilations() as built:
        params.goal = 5.0
        found = [gn.solve(TO_THE_OBJECT, [0.0], each).x for each in (params, params)]
        found.append(gn.solve(TO_THE_OBJECT, [0.0], make(2.0)).x)
    assert not built
    assert_close(found, [5, 5, 2])


def test_it_is_traced_again_only_if_it_has_changed_and_its_values_stay_concrete():
    traces = []

    def cost(x, p):
        traces.append(None)
        return sum((x[0] - goal) ** 2 for goal in p["inner"].goal["all"] if goal > 0)

    game, params = gn.Game([gn.Player(cost)]), {"inner": Holder({"all": np.array([-1.0, 2.0])})}
    assert_close([gn.solve(game, [0.0], params).x for _ in range(3)], [2] * 3)
    assert len(traces) == 1
    params["inner"].goal["all"][0] = 4
    assert_close(gn.solve(game, [0.0], params).x, 3.0)


def test_an_object_in_other_entry_points():
    game = gn.Game([gn.Player(lambda x, p: (x[0] - p["own"].goal - p["shift"]) ** 2)])
    player = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u,
        lambda s, u, t, p: (u[0][0] - p.goal) ** 2,
        initial_state=np.zeros(1),
    )
    own, optimizer = Record(0.0), optax.sgd(0.0)
    planner = gn.Planner(gn.TrajectoryGame([player]), [np.zeros((2, 1))], own)

    def loss(solution, _):
        return solution.x[0]

    for own.goal in 1.0, 5.0:
        found = gn.solve_batch(game, [0.0], {"own": own, "shift": np.arange(2.0)})
        assert_close(found.x, [own.goal, own.goal + 1])
        assert_close(planner.step([np.zeros(1)]).controls, own.goal)
        fitted = gn.fit(game, [0.0], {"own": own, "shift": 0.0}, loss, optimizer, steps=1)
        assert_close(fitted.losses[0], own.goal)
        assert fitted.params["own"] is own
    assert_close(jax.grad(lambda g: gn.solve(TO_THE_OBJECT, [0.0], Holder(g)).x[0])(2.0), 1.0)


@pytest.mark.slow
def test_an_error_of_equinox_keeps_its_type():
    game = gn.Game([gn.Player(lambda x, p: (x[0] - eqx.error_if(p, p < 0, "too low")) ** 2)])
    with pytest.raises(eqx.EquinoxRuntimeError, match="too low"):
        gn.solve(game, [0.0], -1.0)


def test_a_sparse_game_s_module_keeps_its_indices():
    class Cost(eqx.Module):
        order: np.ndarray
        goals: np.ndarray

        def __call__(self, x, _):
            return jnp.sum((x[0][self.order] - self.goals) ** 2)

    game = gn.Game([gn.Player(Cost(np.array([1, 0]), np.array([3.0, 4.0])))], sparse=True)
    read = Task.of(game, [np.zeros(2)], None).game.players[0].objective
    assert_close(read([np.array([4.0, 5.0])], None), 4.0)


def test_which_states_can_be_compared():
    same = [
        np.float32,
        datetime.date(2000, 1, 1),
        slice,
        Holder(collections.namedtuple("A", "a")(1)),
    ]
    same.append(parent := Holder(None))
    parent.goal = [Holder(parent) for _ in range(1000)]
    assert all(state_of(each) == state_of(each) for each in same)
    for each in np, Holder(collections.deque()), Holder(np.array([[], None], object)):
        assert state_of(each) != state_of(each)


def test_an_object_is_not_taken_for_another_that_once_held_the_same():
    """These functions are the library's own, and so see the object itself."""
    game = gn.games.linear_quadratic([1])
    first, second = (
        SimpleNamespace(**gn.games.LinearQuadratic(np.eye(1), -np.ones(1))._asdict()) for _ in "ab"
    )
    gn.monotonicity(game, [[0.0]], first)
    first.c = np.array([-5.0])
    assert_close([gn.solve(game, [[0.0]], each).x for each in (first, second)], [5, 1])
