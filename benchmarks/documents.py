"""Problem files as plain arrays, read without mmjax so that they can judge it."""

import gzip
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

Document = dict[str, Any]


class Terms(NamedTuple):
    """A signomial program. Row 0 is the objective, then come the inequalities and equalities."""

    coefficients: np.ndarray  # the last axis runs over terms, and any before it over a batch
    exponents: sp.csr_array
    rows: np.ndarray  # of each term, in ascending order
    num_inequalities: int
    lower: np.ndarray
    upper: np.ndarray

    @property
    def row_sums(self) -> sp.csr_array:
        """The matrix that adds up the terms of each row."""
        count = len(self.rows)
        return sp.csr_array((np.ones(count), (self.rows, np.arange(count))))


def read(path: Path) -> Document:
    data = path.read_bytes()
    return json.loads(gzip.decompress(data) if path.suffix == ".gz" else data)


def name_of(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".json")


def find(places: Iterable[Path]) -> list[Path]:
    """The given files, and the problem files anywhere below the given folders."""
    paths = []
    for place in places:
        if not place.exists():
            raise FileNotFoundError(f"There is no file or folder {place}.")
        below = [*place.rglob("*.json"), *place.rglob("*.json.gz")]
        paths += sorted(below) if place.is_dir() else [place]
    return paths


def find_named(folder: Path, name: str) -> Path:
    for path in find([folder]):
        if name_of(path) == name:
            return path
    raise FileNotFoundError(f"There is no problem named {name} below {folder}.")


def num_variables(document: Document) -> int:
    return len(document["lower"])


def bounds(document: Document) -> tuple[np.ndarray, np.ndarray]:
    lower = [value or 0.0 for value in document["lower"]]
    upper = [np.inf if value is None else value for value in document["upper"]]
    return np.array(lower, float), np.array(upper, float)


def sparse_matrix(entry: Document) -> sp.csr_array:
    places = np.array(entry["rows"], int), np.array(entry["cols"], int)
    return sp.csr_array((np.array(entry["values"], float), places), shape=tuple(entry["shape"]))


def terms_of(document: Document) -> Terms:
    signomials = [document["objective"], *document["inequalities"], *document["equalities"]]
    terms = [term for signomial in signomials for term in signomial]
    entries = [(place, *power) for place, (_, powers) in enumerate(terms) for power in powers]
    places, variables, powers = np.array(entries, float).reshape(-1, 3).T
    exponents = sp.csr_array(
        (powers, (places.astype(int), variables.astype(int))),
        shape=(len(terms), num_variables(document)),
    )
    return Terms(
        np.array([coefficient for coefficient, _ in terms], float),
        exponents,
        np.repeat(np.arange(len(signomials)), [len(signomial) for signomial in signomials]),
        len(document["inequalities"]),
        *bounds(document),
    )


def has_optimum(document: Document) -> bool:
    return document["reference"]["status"] == "optimal"


def group_of(document: Document, path: Path) -> str:
    """The heading that a problem is counted under."""
    if not has_optimum(document):
        return "infeasible or unbounded"
    if document["kind"] == "qp":
        return "convex QPs" if document["b"] or document["d"] else "box QPs"
    return "GPs" if document["kind"] == "gp" else f"SPs in {path.resolve().parent.name}"
