"""Problems, weights, the finite-horizon closed form with its partials, and steady-state designs.

Import the public names from `lqrjax` itself.
"""
