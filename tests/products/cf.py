"""The IOOS compliance checker, for the products' tests."""

from compliance_checker.cf.cf_1_8 import CF1_8Check
from compliance_checker.suite import CheckSuite


def cf_failures(path):
    """Every message, of any priority, of the check against CF 1.8."""
    suite = CheckSuite()
    suite.checkers = {"cf:1.8": CF1_8Check}
    with suite.load_dataset(str(path)) as dataset:
        groups, errors = suite.run_all(dataset, ["cf:1.8"])["cf:1.8"]
    return [*errors, *(message for group in groups if group.value[0] < group.value[1] for message in group.msgs)]
