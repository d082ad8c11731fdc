"""The user's choices for the statistics, as `labrtn stats`, `labrtn report` and `labrtn watch` take them."""

from dataclasses import dataclass

from labrtn.errors import InputError
from labrtn.stats.bti import Use


@dataclass(frozen=True, kw_only=True)
class Options:
    """Which traces the statistics may use, and the limits that they refer to.

    Attributes:
        limit: The tables give the traps per million above this amplitude. For volts, the default is 25 mV.
        shift: The threshold shift that ends a device's life, in volts.
        percentile: The percentage of devices that must stay below `shift` during the lifetime.
        untrusted: Whether to use untrusted traces too.
        flagged: Whether to use devices that have a flagged trace too.
        review: Whether to apply the corrections by hand.
        select: Conditions that a trace must meet, as `--select` takes them.
    """

    limit: float | None = None
    shift: float = Use.shift
    percentile: float = 99.9
    untrusted: bool = False
    flagged: bool = False
    review: bool = True
    select: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.shift > 0 or not (self.limit is None or self.limit > 0):
            raise InputError("the shift and the limit must be positive")
        if not 0 < self.percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {self.percentile:g}")
