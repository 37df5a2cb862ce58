"""Users' files to tables, and tables back to files.

`formats` chooses a reader by a file's first bytes, and each reader returns a `table.Table`. Text and workbooks share
the code in `cells`. `limits` states how much a file may ask for, and `writing` saves results.
"""
