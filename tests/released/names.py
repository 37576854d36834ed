"""A description of the public interface, which can be compared between versions."""

import dataclasses
import inspect
from importlib import import_module

MODULES = ["qrlearn", "qrlearn.nonparametric", "qrlearn.parametric", "qrlearn.semiparametric"]


def arguments(function):
    """List each argument as "name kind", with "=" after the name if it is optional."""
    return [
        f"{p.name}{'' if p.default is p.empty else '='} {p.kind.name.lower()}"
        for p in inspect.signature(function).parameters.values()
    ]


def describe(member):
    return arguments(member) if callable(member) and not inspect.ismodule(member) else None


def own_members(cls):
    """List the public members that qrlearn defines, and not a library's base class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("qrlearn")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def is_result(cls):
    """Results are returned and never built by users, so their constructors are not public."""
    return not (hasattr(cls, "fit") or hasattr(cls, "split") or dataclasses.is_dataclass(cls))


def public_names():
    """Map each dotted name to its arguments, or to None if it is not called."""
    found, waiting = {}, list(MODULES)
    while waiting:
        module = import_module(path := waiting.pop())
        for name in module.__all__:
            member, dotted = getattr(module, name), f"{path}.{name}"
            is_class = inspect.isclass(member)
            found[dotted] = None if is_class and is_result(member) else describe(member)
            if inspect.ismodule(member):
                waiting.append(dotted)
            elif is_class and path not in MODULES[1:]:
                for inner in own_members(member):
                    found[f"{dotted}.{inner}"] = describe(getattr(member, inner))
    return found


def attributes(instance):
    return sorted(name for name in vars(instance) if not name.startswith("_"))
