"""The residual by which the benchmarks judge every solver."""

import numpy as np
from flat import flatten, judge

import jaxgnep as gn


def test_an_own_constraint_pushes_only_its_player_and_a_shared_one_all():
    def enough(x, _):
        return 1 - x[0] - x[1]

    def first(x, _):
        return x[0] ** 2

    second, start = gn.Player(lambda x, _: (x[1] - 0.25) ** 2), [np.zeros(()), np.zeros(())]
    own = judge(flatten(gn.Game([gn.Player(first, ineq=enough), second]), start))
    shared = judge(flatten(gn.Game([gn.Player(first), second], shared_ineq=enough), start))
    assert own([0.75, 0.25], None) < 1e-12 and own([0.375, 0.625], None) > 0.1
    assert shared([0.375, 0.625], None) < 1e-12 and shared([0.75, 0.25], None) > 0.1
