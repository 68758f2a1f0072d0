"""Random paths: the steppers for Ito equations and for reactions, in the one integration loop."""
