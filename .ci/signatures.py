"""Shows MkDocs the `__init__` that Equinox writes for a module, which is not in the source."""

import inspect
import pkgutil

import equinox as eqx
import griffe


class EquinoxSignatures(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if "__init__" in cls.members or not cls.docstring or "\nArgs:" not in cls.docstring.value:
            return
        if not issubclass(live := pkgutil.resolve_name(cls.path), eqx.Module):
            return
        parameters = (
            griffe.Parameter(
                each.name,
                annotation=inspect.formatannotation(each.annotation).replace("typing.", ""),
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(live.__init__).parameters.values()
        )
        function = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", function)
