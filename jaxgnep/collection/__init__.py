"""The 26 games of Facchinei and Kanzow's test collection, as Kanzow and Steck ran them.

```python
import jaxgnep as gn
from jaxgnep import collection

example = collection.load("A.16a")
solution = gn.solve(example.game, example.runs[0].x0)
```
"""

from ._catalogue import NAMES, Example, MissingTables, Run, load

__all__ = ["NAMES", "Example", "MissingTables", "Run", "load"]
