"""Pose graphs and their answers, in the files of other tools.

`files` has the entry points, and chooses the format. Each format has a module, except that g2o has
one for reading and two for writing. `records` holds what the text formats share.
"""
