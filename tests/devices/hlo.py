"""Reads the loops of a compiled module."""

import math
import re

_COMPUTATION = re.compile(r"^(?:ENTRY )?(%[\w.-]+) \(.*?^}", re.MULTILINE | re.DOTALL)
_COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-[a-z]+)(?:-start)?\("
)


def loops(module):
    """The text of everything that runs inside a `while`."""
    computations = {match[1]: match[0] for match in _COMPUTATION.finditer(module)}
    pending, found = re.findall(r"\b(?:body|condition)=(%[\w.-]+)", module), {}
    assert pending
    while pending:
        name = pending.pop()
        if name in computations and name not in found:
            found[name] = computations[name]
            pending += re.findall(r"%[\w.-]+", found[name])
    return "\n".join(found.values())


def shapes(text):
    found = set(re.findall(r"\b(?:pred|[fsu]\d+)\[([\d,]*)\]", text))
    return [[int(length) for length in shape.split(",") if length] for shape in found]


def axis_lengths(text):
    """Of the arrays that are not empty."""
    return {length for shape in shapes(text) if all(shape) for length in shape}


def collectives(text):
    """The kind of each, and the size of its largest array."""
    return [(kind, max(map(math.prod, shapes(types)))) for types, kind in _COLLECTIVE.findall(text)]
