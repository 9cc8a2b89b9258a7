"""From files as people have them to clean, checked Arrow tables.

`strict` reads a format that it is told. `lenient` guesses what the user has not said, and calls it.

A data set's tables are found by `discovery.find_parts` and read by `reading.read_part`, which
returns problems and notices as values, and never logs. Any other table, such as a log, is read by
the roles of its columns, with `lenient.columns.read_columns`.
"""
