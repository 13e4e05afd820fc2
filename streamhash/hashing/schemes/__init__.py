"""The ways of turning a row into codes. A new one is a module with a `SCHEME`, listed here."""

from typing import Any

from streamhash.hashing.schemes import direct, fast, permutation, sparse, universal, weighted
from streamhash.hashing.schemes.scheme import HasherSettings, Scheme

SCHEMES: dict[str, Scheme[Any, Any]] = {
    scheme.name: scheme
    for scheme in (
        fast.SCHEME,
        universal.SCHEME,
        permutation.SCHEME,
        sparse.SCHEME,
        direct.SCHEME,
        weighted.SCHEME,
    )
}


def scheme_of(settings: HasherSettings) -> Scheme[Any, Any]:
    return SCHEMES[settings.scheme]
