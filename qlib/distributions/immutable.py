"""The base of every law and schedule: it cannot be changed, and it can be copied and pickled."""

import io
import pickle
import sys
from functools import cached_property
from typing import Any, Self

import cloudpickle

from qlib.errors import ModelError


class Immutable:
    """An object whose attributes can be set once, while it is made."""

    #: The attribute that holds something of the user's, such as a lambda, which pickle may refuse.
    _foreign = ""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, less those that can be worked out again."""
        return {
            name: _ByValue(value, self) if name == self._foreign else value
            for name, value in self.__dict__.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __copy__(self) -> Self:
        return self


class _ByValue(cloudpickle.Pickler):
    """Pickles as ``thing`` does under cloudpickle, which can save a function's code."""

    def __init__(self, thing: object, owner: Immutable) -> None:
        self._saved = io.BytesIO()
        super().__init__(self._saved)
        try:
            self.dump(thing)
        except Exception as error:
            raise ModelError(
                f"{owner!r} cannot be pickled, or sent to another process: {error}. Give a "
                "function that holds no such object, or use workers= in place of processes."
            ) from None

    def reducer_override(self, thing: Any) -> Any:
        # Left to itself, any scipy.stats.Normal comes back as the standard one.
        if type(thing) is getattr(sys.modules.get("scipy.stats"), "Normal", None):
            return object.__new__, (type(thing),), thing.__dict__
        return super().reducer_override(thing)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._saved.getvalue(),)
