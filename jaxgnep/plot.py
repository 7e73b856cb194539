"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. They need Matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PyTree

from . import Game, Player, Population, Solution, Trajectory, solve

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('jaxgnep.plot needs Matplotlib: pip install ".[plot]"') from error

__all__ = ["basins", "best_responses", "convergence", "sweep", "trajectories"]

Limits = tuple[tuple[float, float], tuple[float, float]]


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The residuals of each iterate. Zeros are left out.

    Args:
        solution: That of one solve with `history=True`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from jaxgnep import plot
        >>> ax = plot.convergence(gn.solve(game, x0, params, history=True))
    """
    history = solution.history
    if history is None or history.length.ndim:
        raise ValueError("`convergence` needs the solution of one solve with history=True.")
    ax, length = _axes(ax), int(history.length)
    for name in ("feasibility", "optimality", "complementarity"):
        values = np.asarray(getattr(history.residuals, name))[:length]
        ax.semilogy(np.where(values > 0, values, np.nan), marker=".", label=name)
    phases = np.asarray(history.phase)[:length]
    for count, k in enumerate(
        np.flatnonzero(phases > 0) if phases.min(initial=0) < phases.max() else []
    ):
        label = None if count else "augmented Lagrangian step"
        ax.axvspan(k - 0.5, k + 0.5, color="0.92", linewidth=0, zorder=0, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, "iterate", "residual")


def best_responses(
    game: Game,
    x0: PyTree,
    params: PyTree = None,
    *,
    limits: Limits,
    equilibria: Sequence[Solution] = (),
    resolution: int = 400,
    ax: Axes | None = None,
) -> Axes:
    """The feasible set and both best-response curves of two players with one variable each.

    The responses are found on a grid, so they are global ones there. Equalities are not drawn.

    Args:
        game: The `Game`.
        x0: A start, which gives only the shapes.
        params: As in `solve`.
        limits: A range for each of the two variables.
        equilibria: Solutions to mark.
        resolution: The number of grid points along each side.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from jaxgnep import plot
        >>> ax = plot.best_responses(game, x0, params, limits=((0, 9), (0, 9)))
    """
    unravel, names = _plane(x0)
    first, second = (np.linspace(*pair, resolution) for pair in limits)
    evaluate = jax.vmap(jax.vmap(lambda v: _costs(game, unravel(v), jax.device_put(params))))
    costs = np.asarray(jax.jit(evaluate)(np.stack(np.meshgrid(first, second), axis=-1)))
    ax = _axes(ax)
    ax.contourf(first, second, np.isfinite(costs).all(axis=2), [0.5, 1.5], colors="0.88")
    ax.fill([], [], color="0.88", label="feasible set")
    for k, (own, other) in enumerate([(first, second), (second, first)]):
        table = costs[:, :, 0] if k == 0 else costs[:, :, 1].T
        best = np.where(np.isfinite(table).any(axis=1), own[table.argmin(axis=1)], np.nan)
        best[1:][np.abs(np.diff(best)) > np.ptp(own) / 10] = np.nan  # A jump is not a line.
        style: Any = {"linestyle": ["-", "--"][k], "linewidth": 2, "label": f"best {names[k]}"}
        ax.plot(*((best, other) if k == 0 else (other, best)), **style)
    if len(equilibria):
        points = np.array([ravel_pytree(solution.x)[0] for solution in equilibria])
        ax.plot(*points.T, "ko", label="equilibria")
    return _finish(ax, *names)


def basins(
    game: Game,
    x0: PyTree,
    params: PyTree = None,
    *,
    limits: Limits,
    resolution: int = 60,
    solver: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Where each start on a grid leads, for a game with two variables.

    Solutions within a cell of each other share a colour, and failed solves are black.

    Args:
        game: The `Game`.
        x0: A start, which gives only the shapes.
        params: As in `solve`.
        limits: A range for each of the two variables.
        resolution: The number of starts along each side.
        solver: As in `solve`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from jaxgnep import plot
        >>> ax = plot.basins(game, x0, params, limits=((0, 9), (0, 9)), resolution=10)
    """
    unravel, names = _plane(x0)
    first, second = (np.linspace(*pair, resolution) for pair in limits)

    def end(start: ArrayLike) -> Any:
        solution = solve(game, unravel(start), params, solver=solver)
        return jnp.where(solution.success, ravel_pytree(solution.x)[0], jnp.nan)

    ends = np.asarray(jax.vmap(end)(np.stack(np.meshgrid(first, second), -1).reshape(-1, 2)))
    cell, labels, found = np.ptp(limits, axis=1) / resolution, np.zeros(len(ends), int), []
    while (waiting := np.flatnonzero((labels == 0) & np.isfinite(ends[:, 0]))).size:
        found.append(ends[waiting[0]])
        labels[waiting[np.all(np.abs(ends[waiting] - found[-1]) <= cell, axis=1)]] = len(found)
    colours = ["black", *(f"C{k % 10}" for k in range(len(found)))]
    ax, image = _axes(ax), labels.reshape(resolution, resolution)
    ax.pcolormesh(
        first, second, image, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(found) + 0.5
    )
    ax.plot(
        *np.reshape(found, (-1, 2)).T, "o", color="white", markeredgecolor="k", label="solutions"
    )
    if not labels.all():
        ax.add_patch(plt.Rectangle(tuple(np.min(limits, axis=1)), 0, 0, color="k", label="failed"))
    return _finish(ax, *(f"start of {name}" for name in names))


def sweep(
    game: Game,
    x0: PyTree,
    params_of: Callable[[ArrayLike], PyTree],
    values: ArrayLike,
    *,
    quantity: Callable[[Solution], PyTree] | None = None,
    xlabel: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """The equilibrium against one parameter. A failed solve leaves a gap.

    Args:
        game: The `Game`.
        x0: The start of every solve.
        params_of: `params_of(value)` returns the `params` for one value.
        values: Those along the horizontal axis.
        quantity: `quantity(solution)` returns what to draw. By default, every entry of `x`.
        xlabel: The name of the values.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from jaxgnep import plot
        >>> ax = plot.sweep(game, x0, lambda cap: params | {"cap": cap}, np.linspace(1, 12, 23))
    """

    def at(value: ArrayLike) -> PyTree:
        solution = solve(game, x0, params_of(value))
        shown = solution.x if quantity is None else quantity(solution)
        return jax.tree.map(lambda leaf: jnp.where(solution.success, leaf, jnp.nan), shown)

    ax, curves = _axes(ax), jax.vmap(at)(jnp.asarray(values, float))
    names = _names(jax.tree.map(lambda leaf: leaf[0], curves), "x" if quantity is None else "")
    for name, curve in zip(
        names, jax.vmap(lambda row: ravel_pytree(row)[0])(curves).T, strict=True
    ):
        ax.plot(values, curve, label=name if len(names) <= 10 else None)
    return _finish(ax, xlabel, "equilibrium")


def trajectories(x: PyTree, *, entries: tuple[int, int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Each player's path, with a dot for each stage and a square for the first.

    Args:
        x: A `Solution` or a `Rollout` of a `TrajectoryGame`, or its `x`.
        entries: The two entries of a state to draw against each other.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from jaxgnep import plot
        >>> ax = plot.trajectories(gn.solve(*gn.games.merging(5)))
    """
    x = getattr(x, "x", x)
    players = dict(x) if isinstance(x, Mapping) else dict(enumerate(x))
    if not all(isinstance(each, Trajectory) for each in players.values()):
        raise TypeError("`trajectories` needs a Trajectory for each player.")
    ax = _axes(ax)
    for key, trajectory in players.items():
        paths = np.asarray(trajectory.states)[..., entries]
        for index in np.ndindex(paths.shape[:-2]):
            label = f"player {key}" + "".join(f", member {i}" for i in index)
            (line,) = ax.plot(*paths[index].T, marker=".", label=label)
            ax.plot(*paths[index][0], "s", color=line.get_color())
    return _finish(ax, *(f"state[{entry}]" for entry in entries))


def _costs(game: Game, x: PyTree, params: PyTree) -> jax.Array:
    """Each of the two players' costs, infinite where it is infeasible."""
    costs = []
    for key in sorted(game.players) if isinstance(game.players, dict) else range(len(game.players)):
        player, (own,) = game.players[key], jax.tree.leaves(x[key])
        if not isinstance(player, Player | Population):
            raise TypeError(
                f"Best responses are drawn for a Player or a Population, but player {key!r} is "
                f"of the kind {type(player).__name__}."
            )
        lower, upper = (
            ravel_pytree(default if bound is None else bound(params) if callable(bound) else bound)[
                0
            ]
            for bound, default in [(player.lower, -np.inf), (player.upper, np.inf)]
        )
        outside = jnp.maximum(lower - own.ravel(), own.ravel() - upper)
        for i in range(own.size):
            arguments = (x, i, params) if isinstance(player, Population) else (x, params)
            rows = [
                player.ineq and player.ineq(*arguments),
                game.shared_ineq and game.shared_ineq(x, params),
            ]
            cost = player.objective(*arguments)
            holds = jnp.all(ravel_pytree([rows, outside[i]])[0] <= 0) & ~jnp.isnan(cost)
            costs.append(jnp.where(holds, cost, jnp.inf))
    return jnp.stack(costs)


def _plane(x0: PyTree) -> tuple[Callable[[Any], PyTree], list[str]]:
    def as_array(entry: Any) -> Any:
        return jnp.asarray(entry, float)

    x0 = (
        {k: as_array(v) for k, v in x0.items()} if isinstance(x0, dict) else list(map(as_array, x0))
    )
    vector, unravel = ravel_pytree(x0)
    if vector.size != 2:
        raise ValueError(f"This plot needs a game with two variables, not {vector.size}.")
    return unravel, _names(x0, "x")


def _names(tree: PyTree, root: str) -> list[str]:
    return [
        root + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
