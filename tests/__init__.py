"""A package, so that no installed package of the same name hides these tests from `python -m tests.invariants`."""
