"""Files in and out. Start at `series`.

    text -> kinds (a reader for each) -> columns -> numerals, timecolumn -> spool -> chronology

Bytes become a table of cells, the chosen columns numbers on disk, and those are split by sensor and
put in order. `frames` lays the estimates out, `output` has them written, and `plot` draws them.
"""
