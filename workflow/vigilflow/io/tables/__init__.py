"""Tables as people save them: of samples, of features and of events.

One parser reads them all, in four steps: `lines`, `layout`, `rows` and `number_parser`.
"""
