"""Text files with one record on each line, as g2o, TORO, iSAM, GTSAM and PyFG write them.

A file goes through these modules in turn:

- `document` sorts its lines by the tags that `tags` lists.
- `fields` turns the lines of each tag into arrays.
- `measurements` and `uncertainty` turn those into poses and information matrices.
"""
