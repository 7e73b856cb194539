"""Any game, restated in other units."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgnep as gn


def in_units(game, x0, params=None):
    """The game with units as its `params`, and a function that draws them.

    Every variable and constraint gets its own. So does every objective, except that it would
    choose among variational equilibria.
    """
    x0, params = [jnp.asarray(x, float) for x in x0], jax.tree.map(jnp.asarray, params)
    shapes = {}

    def convert(function, name, index=()):
        if function is None:
            return None
        shapes[name] = jax.eval_shape(function, x0, *index, params)

        def converted(x, *rest):
            *i, units = rest
            value = function([a * unit for a, unit in zip(x, units["x"], strict=True)], *i, params)
            return jax.tree.map(lambda a, unit: a / unit, value, units[name])

        return converted

    def player(k, old):
        index = (0,) * isinstance(old, gn.Population)

        def bound(value):
            return None if value is None else lambda units: np.float64(value) / units["x"][k]

        return type(old)(
            convert(old.objective, "objective" if game.variational else f"objective {k}", index),
            ineq=convert(old.ineq, f"ineq {k}", index),
            eq=convert(old.eq, f"eq {k}", index),
            lower=bound(old.lower),
            upper=bound(old.upper),
        )

    converted = gn.Game(
        [player(k, old) for k, old in enumerate(game.players)],
        shared_ineq=convert(game.shared_ineq, "shared_ineq"),
        shared_eq=convert(game.shared_eq, "shared_eq"),
        variational=game.variational,
    )

    def draw(rng, decades):
        def unit(leaf):
            return 10 ** rng.uniform(-decades, decades, leaf.shape)

        return jax.tree.map(unit, shapes | {"x": x0})

    return converted, draw
