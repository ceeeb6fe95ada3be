"""Two published surveys, and generated populations whose true means are known."""

from ._generated import make_business_survey, make_nested_error
from ._households import make_household_survey
from ._published import load_corn, load_milk

__all__ = [
    "load_corn",
    "load_milk",
    "make_business_survey",
    "make_household_survey",
    "make_nested_error",
]
