"""Point loads, and the variances and posteriors of Matérn fields."""

from ..fields import observed_field
from ..trial import Family

FAMILIES: list[Family] = [observed_field]
