"""The tuners, their limits and structures, batches, and trainable weights.

Import the public names from `lqrjax` itself.
"""
