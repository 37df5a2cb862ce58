"""Users' files to tables.

`formats` chooses a reader by a file's first bytes, and each reader returns a `table.Table`.
"""
