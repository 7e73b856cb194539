"""What a rule for arrays is given."""

from ...rules import context
from ..graph import Graph
from ..views import View

Context = context.StepContext[Graph, View]
Rule = context.Rule
