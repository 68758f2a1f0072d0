"""A model's equations as formulas. Private, but for `ensemble.conditions` and its result.

`names` and `equations` typeset a model without SymPy. Importing any other module loads it.
"""
