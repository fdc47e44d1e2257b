import math

from reactorkit.campaigns.records import Record
from reactorkit.campaigns.timeouts import Timeouts
from reactorkit.campaigns.worker import Task

QUICK, SLOW = Task("pid", 0, {}, []), Task("tree", 0, {}, [])


def test_by_default_each_controller_is_judged_by_its_own_finished_runs():
    timeouts = Timeouts(None, print)
    timeouts.note(QUICK, Record(controller="pid", run=0), 0.1)
    timeouts.note(SLOW, Record(controller="tree", run=0, failure="at once"), 0.1)
    assert (timeouts.allowed(QUICK), timeouts.allowed(SLOW)) == (600, 12 * 3600)
    for seconds in 100, 50:
        timeouts.note(SLOW, Record(controller="tree", run=0), seconds)
    assert timeouts.allowed(SLOW) == 2000
    assert Timeouts(math.inf, print).allowed(SLOW) == math.inf
