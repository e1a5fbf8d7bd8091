"""Pose graphs and their answers, in the files of other tools. `files.py` has the entry points.

A file of g2o's family goes through these modules in turn:

- `document` sorts its lines by the tags that `records` lists.
- `fields` turns the lines of each tag into arrays.
- `measurements` and `uncertainty` turn those into poses and information matrices.
- `g2o` numbers the nodes, and joins everything into one `PoseGraph`.

`g2o_writer` and `g2o_records` write that family. Each other format has one module.
"""
