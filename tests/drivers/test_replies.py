"""An error that was read from an instrument's queue is never lost."""

from types import SimpleNamespace

import pytest

from labrtn.drivers.bus import PostponedError
from labrtn.drivers.replies import ErrorQueue


def test_a_postponed_reading_keeps_the_errors_so_far_and_the_late_one():
    replies, awaited = ['+100,"first"', None, '+101,"late"', '+0,"No Error."', '+0,"No Error."'], []

    def query(_, parse):  # as a Link does, it gives a late reply to the parser that waited for it
        while awaited:
            awaited.pop()(replies.pop(0))
        if (reply := replies.pop(0)) is None:
            awaited.append(parse)
            raise PostponedError
        return parse(reply)

    queue = ErrorQueue(SimpleNamespace(query=query), "ERRX?", 30)
    with pytest.raises(PostponedError):
        queue.drain()
    assert queue.drain() == {100: "first", 101: "late"}
    assert queue.drain() == {}
