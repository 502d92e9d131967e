"""Every law, over every design. The quick tests take a seeded sample of the pairs."""

import zlib
from functools import lru_cache

import pytest

import osmee
from osmee.common.refusals import REFUSALS
from tests.laws.calls import Asked
from tests.laws.designs import DESIGNS, Case
from tests.laws.laws import LAWS, NoMeaning

#: One pair in so many is among the quick tests, and one design in so many gets the lengthy calls.
QUICK, LENGTHY = 30, 8
# A law compares the warnings of two fits where it needs to.
pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


def pairs():
    for design in DESIGNS:
        for law in LAWS:
            lot = zlib.crc32(f"{design} {law}".encode())
            if law in DESIGNS[design].exempt or (law == "lengthy calls" and lot % LENGTHY):
                continue
            is_quick = lot % QUICK == 0 and law != "lengthy calls"
            yield pytest.param(design, law, marks=[] if is_quick else [pytest.mark.slow])


@lru_cache(maxsize=2)
def asked(design):
    return Asked(Case.of(DESIGNS[design]))


@pytest.mark.parametrize(("design", "law"), [*pairs()])
def test_the_law_holds_or_the_pair_is_refused(design, law):
    fitted = asked(design)
    try:
        departures = [*LAWS[law](fitted)]
    except NoMeaning:
        pytest.skip("the design has nothing that this law could change")
    except osmee.OsmeeError as error:
        assert any(refusal.advice in str(error) for refusal in REFUSALS), error
    else:
        assert departures == []
