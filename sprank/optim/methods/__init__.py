"""The methods. A new one is added to `AnyMethod`, and its name to the option `method`."""

from typing import Annotated, get_args

from pydantic import Field

from sprank.errors import InputError
from sprank.messages import bad_settings, see_flags
from sprank.optim.methods.adam import Adam
from sprank.optim.methods.fast import Algorithm3
from sprank.optim.methods.gf1 import Algorithm1
from sprank.optim.methods.gf2 import Algorithm2
from sprank.optim.methods.lbfgs import Lbfgs
from sprank.optim.options import Options

AnyMethod = Annotated[
    Algorithm1 | Algorithm2 | Algorithm3 | Lbfgs | Adam, Field(discriminator="name")
]
METHODS: dict[str, AnyMethod] = {kind().name: kind() for kind in get_args(get_args(AnyMethod)[0])}


def method_for(options: Options) -> AnyMethod:
    """The method that the options name, with the current constants, if it can obey them all."""
    if not (method := METHODS.get(options.method)):
        raise InputError(f"There is no method {options.method!r}. Use {', '.join(METHODS)}.")
    if unused := [name for name in method.ignores if name in options.changes_from(Options())]:
        raise _refusal(f"the method {method.name} has no use for {unused[0]}", unused[0])
    if (options.regularize or options.failure_prob) and not options.accuracy:
        raise _refusal("regularize and failure_prob need an accuracy to aim at", "accuracy")
    if options.lipschitz and options.strong_convexity > options.lipschitz:
        raise _refusal("strong_convexity cannot exceed lipschitz", "strong_convexity")
    return method


def _refusal(why: str, name: str) -> InputError:
    return InputError(f"{bad_settings()}: {why}.{see_flags(name)}")
