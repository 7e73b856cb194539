"""Outcomes as totals, and totals as a table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .scoring import Outcome


class Score(NamedTuple):
    games: int
    right: int
    false: int
    factorizations: int
    most: int

    @staticmethod
    def of(outcomes: Sequence[Outcome]) -> "Score":
        _, right, false, work = zip(*outcomes, strict=True)
        return Score(len(outcomes), sum(right), sum(false), sum(work), max(work))

    def cells(self) -> list[str]:
        work = f"{self.factorizations / self.games:.1f}, {self.most}"
        return [f"{self.right} of {self.games}", str(self.false), work]


def table(scores: Mapping[str, Score], released: Mapping[str, Score], commit: str) -> str:
    """A release's figure follows in brackets where it differs."""
    lines = [[f"Family (at {commit})", "Right", "False", "Factorizations: mean, most"], ["---"] * 4]
    for name, score in scores.items():
        pairs = zip(score.cells(), released.get(name, score).cells(), strict=True)
        lines.append([name, *(new if new == old else f"{new} ({old})" for new, old in pairs)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
