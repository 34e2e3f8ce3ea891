"""Three disjoint collections, each of five suites.

The default mode was designed on `development`, and each change was checked on `validation`.
`test` took no part in either.
"""

from __future__ import annotations

from collections.abc import Callable

from problems.cases import (
    SCALABLE,
    Case,
    constrained,
    failing,
    hidden_max,
    lattice,
    minimax,
    noisy,
    scalable,
    smooth,
    stepped,
    with_integers,
)

SUITES = ("smooth", "minimax", "nonsmooth", "mixed", "rough")
KINKED = list(SCALABLE)
EVERY_OTHER = slice(1, None, 2)


def _hs(numbers: str) -> list[str]:
    return [f"HS{number}" for number in numbers.split()]


HOCK_SCHITTKOWSKI = _hs(
    "14 15 16 18 19 20 21 22 23 30 31 39 40 42 43 60 64 65 72 74 75 78 79 80 83 95 96 97 98 100 101 104 106 107 113 "
    "114 116"
)


def _development() -> dict[str, list[Case]]:
    pieces = (
        "CB2 DEMYMALO KIWCRESC MAKELA1 MIFFLIN1 MINMAXRB POLAK1 SPIRAL ROSENMMX MINMAXBD HALDMADS ELATTAR POLAK2 "
        "POLAK3 MAKELA3 CONGIGMZ"
    ).split()
    spoilt = [*map(smooth, _hs("18 31 43 65 83 100 104 113")), hidden_max("CB2"), hidden_max("ROSENMMX")]
    spoilt += [scalable("lq", 6), scalable("cb3-2", 6)]
    return {
        "smooth": [*map(smooth, HOCK_SCHITTKOWSKI)],
        "minimax": [*map(minimax, pieces)],
        "nonsmooth": [
            *map(hidden_max, pieces[:14]),
            *(scalable(name, 10) for name in ("mxhilb", "lq", "cb3-1", "faces", "mifflin", "crescent-1")),
            *(constrained(scalable(name, 6), k + 1) for k, name in enumerate(KINKED[:6])),
            *(constrained(scalable(name, 10), k + 3) for k, name in enumerate(KINKED[6:])),
        ],
        "mixed": [
            *(lattice(scalable(name, 10)) for name in ("l1hilb", "lq", "cb3-1", "brown", "crescent-1")),
            *(lattice(hidden_max(name)) for name in ("ROSENMMX", "MINMAXBD", "POLAK3")),
            *(lattice(constrained(scalable(name, 6), k + 1)) for k, name in enumerate(KINKED[2:8])),
            with_integers("SYNTHES1", slice(3, None)),
            with_integers("SYNTHES2", slice(6, None)),
            *(with_integers(name, EVERY_OTHER) for name in _hs("43 83 100 113")),
            with_integers("AVGASA", slice(None)),
        ],
        "rough": [*map(noisy, spoilt), *map(failing, spoilt), *map(stepped, spoilt[:6] + spoilt[9:11])],
    }


def _validation() -> dict[str, list[Case]]:
    plain = _hs("1 6 10 12 17 26 29 32 34 36 38 46 56 59 61 63 66 71 73 77 84 93 99 102 108 109 111 117 118")
    plain += "BT2 BT6 BT11 CANTILVR TWOBARS SVANBERG BEALE BOX3 BROWNDEN ENGVAL2 JENSMP KOWOSB ARWHEAD".split()
    pieces = "CB3 GIGOMEZ1 MAKELA2 MADSEN POLAK5 POLAK6 WOMFLET MAKELA4".split()
    spoilt = [*map(smooth, [*_hs("12 29 34 66 76 93 117"), "SVANBERG", "BROWNDEN"]), hidden_max("MADSEN")]
    spoilt += [scalable("mifflin", 5, seed=1), scalable("cb3-1", 4, seed=1)]
    return {
        "smooth": [*map(smooth, plain)],
        "minimax": [*map(minimax, pieces)],
        "nonsmooth": [
            *map(hidden_max, pieces[:7]),
            *(scalable(name, 7, seed=1) for name in KINKED),
            *(constrained(scalable(name, 8, seed=1), (k + 3) % 6 + 1) for k, name in enumerate(KINKED)),
        ],
        "mixed": [
            *(lattice(scalable(name, 8, seed=1)) for name in ("mxhilb", "cb3-2", "faces", "mifflin", "crescent-2")),
            *(lattice(hidden_max(name)) for name in ("POLAK6", "MADSEN", "HALDMADS")),
            *(lattice(constrained(scalable(name, 7, seed=1), k % 6 + 1)) for k, name in enumerate(KINKED[1:])),
            with_integers("SYNTHES3", slice(9, None)),
            *(with_integers(name, EVERY_OTHER) for name in [*_hs("29 76 118 38"), "CANTILVR", "BROWNDEN"]),
            with_integers("AVGASB", slice(None)),
        ],
        "rough": [*map(noisy, spoilt), *map(failing, spoilt), *map(stepped, spoilt)],
    }


def _test() -> dict[str, list[Case]]:
    plain = _hs("5 7 11 24 27 33 35 47 57 62 81 86 103 112")
    plain += "BT5 BT12 BYRDSPHR ZECEVIC4 ROSENBR BARD DENSCHNC HATFLDB".split()
    pieces = "CHACONN1 GIGOMEZ2 GIGOMEZ3 MIFFLIN2 POLAK4 MADSSCHJ".split()
    spoilt = [*map(smooth, [*_hs("11 35 86"), "ZECEVIC4"]), hidden_max("GIGOMEZ2"), scalable("crescent-1", 4, seed=2)]
    return {
        "smooth": [*map(smooth, plain)],
        "minimax": [*map(minimax, pieces)],
        "nonsmooth": [
            *map(hidden_max, pieces),
            *(scalable(name, 5, seed=2) for name in KINKED[::2]),
            *(constrained(scalable(name, 5, seed=2), 6 - k) for k, name in enumerate(KINKED[1::2])),
        ],
        "mixed": [
            *(lattice(scalable(name, 6, seed=2)) for name in KINKED[1::2]),
            *(lattice(constrained(scalable(name, 4, seed=2), k + 2)) for k, name in enumerate(KINKED[::2])),
            *(with_integers(name, EVERY_OTHER) for name in _hs("35 37 44 268")),
        ],
        "rough": [*map(noisy, spoilt), *map(failing, spoilt), *map(stepped, spoilt)],
    }


COLLECTIONS: dict[str, Callable[[], dict[str, list[Case]]]] = {
    "development": _development,
    "validation": _validation,
    "test": _test,
}
