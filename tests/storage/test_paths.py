from importlib import import_module

from pymc_scorematch.storage.paths import HOMES


def test_each_stored_name_is_defined_where_the_table_says():
    for home, names in HOMES.items():
        module = import_module(f"pymc_scorematch.{home}")
        assert {getattr(module, name).__module__ for name in names} == {module.__name__}
