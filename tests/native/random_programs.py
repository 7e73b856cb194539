"""Seeded random programs on vectors of whole numbers, so that no order of summation matters."""

import random

import jax.numpy as jnp
import numpy as np
from jax import lax

_PRIME = 101  # Results are reduced by it. They stay exact, and an error does not fade.


class RandomProgram:
    """A function of vectors that all have the same size. Calling it replays the seed."""

    def __init__(self, seed, steps=6, depth=3, control=0.45):
        """`control` is the chance that a step is a branch or a loop."""
        self.seed, self.steps, self.depth, self.control = seed, steps, depth, control
        self.size = (1, 2, 3, 5, 9, 12, 20)[seed % 7]
        self.dtype = np.dtype(("float64", "int32", "float32")[seed % 3])

    def arguments(self, *batch):
        """The last member has entries that are not finite."""
        rng = np.random.default_rng(self.seed)
        arrays = rng.integers(-50, 50, (3, *batch, self.size)).astype(self.dtype)
        if self.dtype.kind == "f":
            arrays.reshape(3, -1)[:2, -1] = np.nan, -np.inf
        return list(arrays)

    def __call__(self, *vectors):
        return self._block(self.seed, list(vectors), self.depth, 4, self.steps)

    def _block(self, seed, pool, depth, count, steps=None):
        """Its results are mostly recent values, but also old ones, which it only hands on."""
        rng, pool = random.Random(seed), list(pool)
        for _ in range(rng.randrange(4) if steps is None else steps):
            if depth and rng.random() < self.control:
                build = rng.choice([self._cond, self._cond, self._while, self._scan])
                pool += build(rng, pool, depth - 1)
            else:
                pool.append(self._plain(rng, *(_pick(rng, pool) for _ in range(3))))
        return [_pick(rng, pool) for _ in range(count)]

    def _plain(self, rng, a, b, c):
        n, numbers = self.size, np.random.default_rng(rng.getrandbits(32))
        k, places = rng.randrange(n), numbers.integers(0, n, n)
        constant = numbers.integers(-1, 3, n).astype(self.dtype)
        mode = rng.choice(["clip", "drop"])
        options = [
            lambda: a + b,
            lambda: a - b[::-1],
            lambda: a * b + c,
            lambda: a * constant + 1,
            lambda: jnp.asarray(constant),
            lambda: jnp.maximum(a, b) - jnp.minimum(c, 3),
            lambda: jnp.where(a > b, c, -a),
            lambda: jnp.where(constant > 0, a, b),
            lambda: jnp.roll(a, k),
            lambda: jnp.concatenate([a[:k] + 1, b[k:]]),
            lambda: a[places],
            lambda: a + b[k],
            lambda: a - b.sum(dtype=self.dtype),
            lambda: a + b.max(),
            lambda: jnp.cumsum(a, dtype=self.dtype),
            lambda: jnp.sort(a),
            lambda: lax.rem(jnp.outer(a, b), self.dtype.type(_PRIME)) @ c,
            lambda: numbers.integers(-1, 2, (n, n)).astype(self.dtype) @ a,
            lambda: a.at[_whole(b) % (n + 2)].get(mode=mode, fill_value=7),
            lambda: a.at[_whole(b) % (n + 2)].add(c, mode=mode),
            lambda: a.at[places].add(b),
            lambda: a.at[jnp.argmax(b)].set(c[k]),
            lambda: lax.dynamic_update_slice(a, b[: k + 1], [_whole(c[0]) % n]),
        ]
        index = rng.randrange(len(options))
        result = options[index]()
        only_moves = index in (4, 7, 8, 10)  # Their cells stay those of their operands.
        return result if only_moves else lax.rem(result, self.dtype.type(_PRIME))

    def _cond(self, rng, pool, depth):
        count, seeds = rng.randint(1, 3), [rng.random() for _ in range(rng.choice([2, 2, 3, 4]))]
        index = _whole(_pick(rng, pool)[rng.randrange(self.size)]) % len(seeds)
        branches = [lambda seed=seed: self._block(seed, pool, depth, count) for seed in seeds]
        return lax.switch(index, branches)

    def _pass(self, rng, pool, depth):
        """The first carry of a loop, and its body. Some of the carry stays, or changes places."""
        first, seed = [_pick(rng, pool) for _ in range(rng.randint(1, 3))], rng.random()
        sources = [
            rng.choice([None, None, k, rng.randrange(len(first))]) for k in range(len(first))
        ]

        def body(carry, *others):
            *new, extra = self._block(seed, [*pool, *others, *carry], depth, len(first) + 1)
            return [new[k] if s is None else carry[s] for k, s in enumerate(sources)], extra

        return first, body

    def _while(self, rng, pool, depth):
        first, body = self._pass(rng, pool, depth)
        passes, may_stop = _whole(_pick(rng, pool)[0]) % 4, rng.random() < 0.3

        def goes_on(state):
            return (state[0] < passes) & ((state[1][0][0] < 30) if may_stop else True)

        return lax.while_loop(goes_on, lambda s: (s[0] + 1, body(s[1])[0]), (np.int32(0), first))[1]

    def _scan(self, rng, pool, depth):
        first, body = self._pass(rng, pool, depth)
        length = rng.choice([1, 2, 17, 18])  # The long ones stay loops.
        rows = jnp.stack([_pick(rng, pool) for _ in range(3)])[np.arange(length) % 3]
        carry, stacked = lax.scan(body, first, rows, reverse=rng.random() < 0.5)
        total = lax.rem(stacked.sum(0, dtype=self.dtype), self.dtype.type(_PRIME))
        return rng.sample([*carry, stacked[rng.randrange(length)], total], len(carry) + 2)


def _pick(rng, pool):
    return pool[-1 - min(int(rng.expovariate(0.35)), len(pool) - 1)]


def _whole(a):
    return a.astype(jnp.int32)
