"""Brings a gallery into line with folders and bucket prefixes, and reads only the files that have changed.

`index` and imports share the rule for ids (`ids.py`), the step for one file (`files.py`), the step for files that took
each other's names (`renames.py`), the step for subtitles and speech (`sidecars.py`) and pruning (`pruning.py`). They
differ in how they list: `indexing.py` lists each folder whole, and an import job stores its listing in pages.
`watching.py` tells `index --watch` when to sync.
"""
