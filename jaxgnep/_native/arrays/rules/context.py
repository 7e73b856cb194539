"""What a rule for arrays is given."""

from collections.abc import Callable

from ...rules import context
from ..graph import Graph
from ..views import View

Context = context.StepContext[Graph, View]
Rule = Callable[..., View | list[View]]
