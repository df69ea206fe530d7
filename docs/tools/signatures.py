"""An extension of Griffe, so that the reference shows each signature as a user would write it."""

import inspect

import griffe

import torchqn


class PublicSignatures(griffe.Extension):
    """Shows each default by its value, and hides the keywords that exist only to be refused."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in torchqn.__all__:
            documented = pkg[name].final_target
            if documented.is_module:  # Griffe lets a file hide the function of the same name
                documented = documented[name]
                pkg.set_member(name, griffe.Alias(name, documented))
            if documented.is_class:
                documented = documented.all_members.get("__init__")
            if documented is not None:
                _tidy(documented.parameters, inspect.signature(getattr(torchqn, name)))


def _tidy(parameters: griffe.Parameters, signature: inspect.Signature) -> None:
    for parameter in list(parameters):
        if parameter.name == "unknown":
            del parameters[parameter.name]
        elif isinstance(parameter.default, griffe.ExprName):
            value = signature.parameters[parameter.name].default
            parameter.default = value.__name__ if isinstance(value, type) else repr(value)
