"""Recursion whose depth needs no call stack."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

T = TypeVar("T")


def recurse(function: Callable[..., Generator[Any, T, T]], *arguments: Any) -> T:
    """What `function` returns. To call itself, it yields the arguments and is sent the result."""
    stack = [function(*arguments)]
    answer: Any = None
    while stack:
        try:
            stack.append(function(*stack[-1].send(answer)))
            answer = None
        except StopIteration as finished:
            stack.pop()
            answer = finished.value
    return answer
